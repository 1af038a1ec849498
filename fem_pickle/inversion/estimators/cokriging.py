"""Cokriging: one ensemble Kalman update of the kriged field by the samples of u."""

from typing import Annotated

import numpy as np
import scipy.linalg
from pydantic import Field

from fem_pickle.base.settings import Settings
from fem_pickle.inversion.descent.gaussian_map import EXACT, error_variances
from fem_pickle.inversion.descent.tempering import SOFT_SLOPE
from fem_pickle.inversion.estimators.pickle.ensemble import solve_members
from fem_pickle.inversion.estimators.pickle.settings import Pickle, choose_sizes, require_members
from fem_pickle.inversion.posterior.error_bars import fit_of_latent
from fem_pickle.inversion.prior.conditioned import Belief
from fem_pickle.inversion.problem import Fit, Task
from fem_pickle.inversion.store import Record
from fem_pickle.numerics.lanes import LANES


class Cokriging(Settings):
    """The paper's ensemble Kalman update. Its estimate does not reproduce the samples of u.

    Attributes:
        ensemble: Members behind the covariances; by default as many as PICKLE takes.
    """

    ensemble: Annotated[int, Field(ge=2)] | None = None


def members_for(task: Task, settings: Cokriging) -> int:
    """The ensemble's size. Refuses too small a one."""
    default = choose_sizes(task.problem.grid.n_cells, len(task.u), Pickle()).members
    require_members(settings.ensemble or default, len(task.u), "cokriging.ensemble")
    return settings.ensemble or default


def estimate(task: Task, belief: Belief, settings: Cokriging) -> Fit:
    members, partition, link = (
        members_for(task, settings),
        task.partition,
        belief.steepened(SOFT_SLOPE),
    )
    typical = np.vstack([belief.field.mean, task.solve(link(belief.field.mean))[0]])
    with task.journal.stage("ensemble"):
        sums = task.store.cached("cokriging", lambda: _sums(task, belief, typical, members))
    with task.journal.stage("cokriging"):
        shift = partition.gather(sums["local total"]) / members
        well_shift = task.at_wells(shift[1:])
        cross = sums["local cross"] - members * well_shift[:, None, None] * partition.own(shift)
        cross /= members - 1
        among = task.at_local_wells(cross[:, 1:])
        noise = error_variances(task, task.spread_of(typical[1:]), EXACT)
        root = np.linalg.cholesky((among + among.T) / 2 + np.diag(noise))
        explained = scipy.linalg.solve_triangular(root, cross.reshape(len(root), -1), lower=True)
        surprise = task.u.values - task.at_wells(typical[1:]) - well_shift
        update = scipy.linalg.solve_triangular(root, surprise, lower=True) @ explained
        fields = typical + shift + partition.gather(update.reshape(cross.shape[1:]))
        variance = (partition.gather(sums["local squares"]) - members * shift**2) / (members - 1)
        variance -= partition.gather(np.square(explained).sum(axis=0).reshape(cross.shape[1:]))
        # A regression on the wells explains its own members too well, by this much.
        std = np.sqrt(np.maximum(variance, 0) * (members - 1) / (members - 1 - len(task.u)))
    fit = fit_of_latent(task, belief, fields[0], std[0] if task.uncertainty else None)
    fit.u, fit.u_std = fields[1:], std[1:] if task.uncertainty else None
    fit.details = {"ensemble": members}
    return fit


def _sums(task: Task, belief: Belief, typical: np.ndarray, members: int) -> Record:
    """Over members, of the departures from `typical`: the latent field's, then each state's."""
    partition, link = task.partition, belief.steepened(SOFT_SLOPE)
    own = partition.own(typical)
    total, squares, cross = (
        np.zeros(own.shape),
        np.zeros(own.shape),
        np.zeros((len(task.u), *own.shape)),
    )
    for chunk in partition.chunks(members, LANES):
        latent = belief.field.draw(task.seed, "cokriging", range(members)[chunk])
        u = solve_members(task, task.problem.network, link, own[0] + latent) - own[1:]
        departures = np.concatenate([latent[:, None], u], axis=1)
        readings = task.at_local_wells(u)
        total += departures.sum(axis=0)
        squares += np.square(departures).sum(axis=0)
        cross += np.tensordot(readings.T, departures, 1)
        task.journal.advance(chunk.stop, members)
    task.problem.solver.rest()
    return {"local total": total, "local squares": squares, "local cross": cross}
