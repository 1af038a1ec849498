"""Cokriging is one ensemble Kalman update of the kriged field by the readings d:

    x = mean(x) + cov(x, h) (cov(h, h) + R)⁻¹ (d − mean(h)),

where x is the parameters or the states, h the predicted readings and R their error covariance.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import scipy.linalg
from pydantic import Field
from scipy.sparse import csr_array

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.settings import Settings
from fem_pickle.inversion.descent.gaussian_map import EXACT, error_variances
from fem_pickle.inversion.estimators.members import (
    ObservationMatrix,
    all_at_once,
    member_states,
    require,
    require_members,
)
from fem_pickle.inversion.estimators.pickle.settings import Pickle, choose_sizes
from fem_pickle.inversion.posterior.fit import Fit, fit_of_latent, fit_off_centre
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.inversion.store import Record
from fem_pickle.models.interface import HasEnsemble
from fem_pickle.numerics.partition import Partition
from fem_pickle.numerics.simd import LANES


class Cokriging(Settings):
    """Cokriging is the paper's ensemble Kalman update. It does not reproduce the samples of u.

    Attributes:
        ensemble: Members behind the covariances; by default as many as PICKLE takes.
    """

    ensemble: Annotated[int, Field(ge=2)] | None = None


def members_for(problem: InverseProblem, settings: Cokriging) -> int:
    """Return the ensemble's size, or raise `InputError` if it is too small."""
    is_costly = require(problem.model.all_at_once(), HasEnsemble, "cokriging").is_costly
    default = choose_sizes(len(problem.cells), len(problem.readings), Pickle(), is_costly).members
    default = max(default, 2 * len(problem.readings))
    require_members(settings.ensemble or default, len(problem.readings), "cokriging.ensemble")
    return settings.ensemble or default


def estimate(
    problem: InverseProblem, context: RunContext, prior: ConditionedPrior, settings: Cokriging
) -> Fit:
    """Return the updated means and stds.

    The observation operator is linearised about the prior mean, in the parameters and the states.
    """
    members, readings = members_for(problem, settings), problem.readings
    given, problem = problem, all_at_once(problem)
    model, typical = require(problem.model, HasEnsemble, "cokriging"), prior.typical(problem)
    read = model.observe(typical.states, prior.link(prior.gaussian.mean))
    by_latent = read.by_values[readings.rows] * prior.link.derivative(prior.gaussian.mean)
    parts = [
        _Part(
            problem.partition,
            prior.gaussian.mean[None],
            ObservationMatrix(by_latent.tocsr(), 0 * readings.states, 1),
        ),
        _states_part(problem, typical.states, read.by_state[readings.rows], problem is given),
    ]
    with context.journal.stage("ensemble"):
        sums = _sums(problem, context, prior, model, parts, members)

    with context.journal.stage("cokriging"):
        shifts = [each["local total"] / members for each in sums]
        seen_shift = _read(parts, shifts)
        crosses = [
            (each["local cross"] - members * seen_shift[:, None, None] * shift) / (members - 1)
            for each, shift in zip(sums, shifts, strict=True)
        ]
        among = _read(parts, crosses)
        noise = error_variances(problem, problem.scales(typical.states), EXACT)
        root = np.linalg.cholesky((among + among.T) / 2 + np.diag(noise))
        innovation = scipy.linalg.solve_triangular(
            root, readings.values - typical.predicted - seen_shift, lower=True
        )
        means, stds = [], []
        for part, each, shift, cross in zip(parts, sums, shifts, crosses, strict=True):
            explained = scipy.linalg.solve_triangular(
                root, cross.reshape(len(root), -1), lower=True
            )
            means.append(
                part.typical
                + part.partition.gather(shift + (innovation @ explained).reshape(shift.shape))
            )
            variance = (each["local squares"] - members * shift**2) / (members - 1)
            variance -= np.square(explained).sum(axis=0).reshape(shift.shape)
            # A regression on the wells explains its own members too well, by this much.
            variance *= (members - 1) / (members - 1 - len(readings))
            stds.append(part.partition.gather(np.sqrt(np.maximum(variance, 0))))

    fit = fit_of_latent(
        problem, prior.link, means[0][0], stds[0][0] if context.uncertainty else None
    )
    if problem is given:
        fit.u, fit.u_std = means[1], stds[1] if context.uncertainty else None
    else:
        solved = np.full(given.states.shape, np.nan)
        fit.u_std = fit_off_centre(given, context, prior, means[0][0], solved).u_std
    fit.details = {"ensemble": members}
    return fit


@dataclass(frozen=True)
class _Part:
    """A part is one block of the updated vector: the Gaussian parameters, or the states."""

    partition: Partition
    typical: Floats
    operator: ObservationMatrix
    entries: Ints | None = None  # those of the states that it keeps, if not all


def _states_part(problem: InverseProblem, typical: Floats, rows: csr_array, whole: bool) -> _Part:
    """Return the states as a part. Unless `whole`, it keeps only the entries that are read."""
    blocks, states = problem.readings.states, problem.states
    if whole:
        return _Part(states.partition, typical, ObservationMatrix(rows, blocks, len(typical)))
    read = np.unique(rows.indices)
    operator = ObservationMatrix(rows[:, read], blocks, len(typical))
    return _Part(Partition(problem.comm, states.points[read]), typical[:, read], operator, read)


def _read(parts: list[_Part], local: list[Floats]) -> Floats:
    """Return the change of the readings for local changes of the parts."""
    return np.add(
        *(
            part.operator.of_local(part.partition, each)
            for part, each in zip(parts, local, strict=True)
        )
    )


def _sums(
    problem: InverseProblem,
    context: RunContext,
    prior: ConditionedPrior,
    model: HasEnsemble,
    parts: list[_Part],
    members: int,
) -> list[Record]:
    """Return, for each part, the sums over the members that its moments need.

    They are of the departures from the typical values, of their squares, and of their products with
    the readings' departures.
    """
    if both := context.store.load("cokriging"):  # format 1 stacks the parts
        return [
            {key: each[..., rows, :] for key, each in both.items()}
            for rows in (slice(1), slice(1, None))
        ]
    names = {"cokriging-latent": parts[0].partition, "cokriging-states": parts[1].partition}
    sums = [
        record
        for name, partition in names.items()
        if (record := context.store.load(name, partition))
    ]
    if len(sums) == len(parts):
        return sums
    sums = [dict.fromkeys(("local total", "local squares", "local cross"), 0.0) for _ in parts]
    mean, states = (part.partition.own(part.typical) for part in parts)
    largest = max(problem.partition, problem.states.partition, key=lambda each: each.size)
    for chunk in largest.chunks(members, LANES):
        latent = prior.gaussian.draw(context.seed, "cokriging", range(members)[chunk])
        solved = member_states(problem, model, prior.link, mean + latent, np.arange(len(states)))
        if (entries := parts[1].entries) is not None:
            solved = problem.states.partition.take(solved, entries[parts[1].partition.cells])
        departures = [latent[:, None], solved - states]
        seen = _read(parts, departures)
        for record, each in zip(sums, departures, strict=True):
            record["local total"] += each.sum(axis=0)
            record["local squares"] += np.square(each).sum(axis=0)
            record["local cross"] += np.tensordot(seen.T, each, 1)
        context.journal.advance(chunk.stop, members)
    model.release_memory()
    for (name, partition), record in zip(names.items(), sums, strict=True):
        context.store.save(name, record, partition)
    return sums
