"""A sketch is PICKLE with a few terms and u's first-order moments, as a start for Gauss-Newton.

It costs one exact solve and a tangent for each term, however many readings there are. The last
terms stand for those that were cut, and so size both the readings' errors and γ.
"""

import numpy as np
import scipy.linalg

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.ckle import Expansion, expand
from fem_pickle.inversion.descent.continuation import Stage, continue_through
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.estimators.members import all_at_once, require
from fem_pickle.inversion.estimators.pickle.objective import Expansions, PickleObjective
from fem_pickle.inversion.estimators.pickle.residuals import Weighting
from fem_pickle.inversion.estimators.pickle.wells import Wells
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.inversion.store import Record
from fem_pickle.models.interface import HasResidual
from fem_pickle.numerics.eigen.truncation import Truncation

TERMS = 24
# Beyond so many values in u's expansion, the residual is linearised about the mean field. Its
# minimum then follows from the readings' responses alone, and no state is kept.
MOST_STATE_VALUES = 4e6
# So few terms match a reading no better than this share of its scale.
_LEAST_ERROR = 0.01
_STEPS = 3


def sketch(problem: InverseProblem, context: RunContext, prior: ConditionedPrior) -> Record:
    """Return the estimate's record, whose "multipliers" are representer weights. Collective."""
    with context.journal.stage("log_k modes"):
        field = expand(prior.field, problem.cells.volumes, Truncation(TERMS, accuracy=2e-2))
    cut = slice(3 * TERMS // 4, len(field))
    record: Record = {
        "details": {"n_xi": len(field), "ensemble": 0, "left_out": {"log_k": field.left_out}},
        "spectra": {"log_k": (field.eigenvalues / field.total).tolist()},
        "history": [],
    }
    with context.journal.stage("pickle"):
        if len(problem.parameters.scalars) > max(len(problem.readings), TERMS):
            change, representer_weights = _by_readings(problem, prior, field, cut)
        else:
            whole, modes = all_at_once(problem), prior.gaussian.with_scalars(field.modes)
            if len(modes) * np.prod(whole.states.shape) <= MOST_STATE_VALUES:
                xi = _minimum(whole, context, prior, modes, cut, record)
            else:
                xi = _first_order(problem, prior, modes, cut)
            values = np.r_[field.eigenvalues, np.ones(len(modes) - len(field))]
            change = problem.partition.gather(xi @ modes)
            representer_weights = representer_weights_of(
                problem, Expansion(modes, values, field.total), xi
            )
    return record | {
        "latent": prior.gaussian.mean + change,
        "multipliers": representer_weights,
        "seconds": context.journal.elapsed(),
        "pde_solves": sum(context.journal.solves.values()),
    }


def representer_weights_of(problem: InverseProblem, latent: Expansion, xi: Floats) -> Floats:
    """Return the representer weights a = C⁻¹ Ψ ξ.

    The modes Ψ are eigenvectors of the covariance C, so its inverse is known on them.
    """
    scaled = (xi / latent.eigenvalues) @ latent.modes
    return problem.parameters.weights * problem.partition.gather(scaled)


def _conditioned(
    seen: Floats, innovation: Floats, stds: Floats, scales: Floats, cut: slice
) -> tuple[Floats, Floats]:
    """Return the posterior mean of ξ, and the lower Cholesky factor of its precision.

    This is Bayesian linear regression on `seen`, the readings' responses (terms, readings).
    """
    errors = np.sqrt(stds**2 + np.square(seen[cut]).sum(axis=0) + (_LEAST_ERROR * scales) ** 2)
    seen = seen / errors
    root = np.linalg.cholesky(np.eye(len(seen)) + seen @ seen.T)
    return scipy.linalg.cho_solve((root, True), seen @ (innovation / errors)), root


def _first_order(
    problem: InverseProblem, prior: ConditionedPrior, modes: Floats, cut: slice
) -> Floats:
    """Return the posterior mean of ξ under the model linearised at the prior mean."""
    point, readings = Linearisation(problem, prior.link, prior.gaussian.mean), problem.readings
    innovation, scales = readings.values - point.predicted, problem.scales(point.states)
    return _conditioned(point.jvps(modes), innovation, readings.std, scales, cut)[0]


def _by_readings(
    problem: InverseProblem, prior: ConditionedPrior, field: Expansion, cut: slice
) -> tuple[Floats, Floats]:
    """Return the linearised estimate's change from the mean, and its representer weights.

    It is solved in data space, for scalar parameters that are too many to have a term each.
    """
    point, partition = Linearisation(problem, prior.link, prior.gaussian.mean), problem.partition
    slopes, readings = point.sensitivities, problem.readings
    by_field = prior.gaussian.field_part(slopes)
    seen, by_scalars = partition.sum(field.modes @ by_field.T), slopes[:, by_field.shape[1] :]
    floors = _LEAST_ERROR * problem.scales(point.states)
    errors = readings.std**2 + np.square(seen[cut]).sum(axis=0) + floors**2
    among = seen.T @ seen + partition.sum(by_scalars @ by_scalars.T) + np.diag(errors)
    weights = np.linalg.solve(among, readings.values - point.predicted)
    xi, scalars = seen @ weights, weights @ by_scalars
    scaled = partition.gather(np.r_[(xi / field.eigenvalues) @ field.modes, scalars])
    return partition.gather(np.r_[xi @ field.modes, scalars]), problem.parameters.weights * scaled


def _minimum(
    problem: InverseProblem,
    context: RunContext,
    prior: ConditionedPrior,
    modes: Floats,
    cut: slice,
    record: Record,
) -> Floats:
    """Return ξ at the least residual, and add what is reported of u's expansion to `record`."""
    model, mean = require(problem.model, HasResidual, "pickle"), prior.gaussian.mean
    point, entries = Linearisation(problem, prior.link, mean), problem.states.partition
    wells = Wells.of(problem, point.states, mean)
    typical, responses = point.states[wells.states], point.responses(modes, wells.states)
    shift, root = _conditioned(
        wells.operator.of_local(entries, responses),
        wells.innovation(problem, typical),
        problem.readings.std[wells.conditions],
        problem.scales(point.states)[wells.conditions],
        cut,
    )
    u_modes = np.tensordot(np.linalg.inv(root), responses, 1)
    expansions = Expansions(
        problem,
        model.residual(wells.states),
        (problem.partition.own(mean), modes),
        (entries.own(typical) + np.tensordot(shift, responses, 1), u_modes),
        wells.direct,
    )
    kept = ~problem.states.held
    lost = entries.sum(np.square(responses[cut]).sum(axis=(0, 2)))[:, None] / max(
        int(kept.sum()), 1
    )
    # The solved residual is as smooth as u: it holds about as many values as there are terms.
    gamma = (lost + (_LEAST_ERROR * wells.scales) ** 2) * max(1, kept.sum() / TERMS)
    scales = np.tile(entries.own(kept.astype(float)), (len(typical), 1))
    weighting = Weighting(problem, scales, model.inverse(mean)).over(gamma)
    minimum = continue_through(
        problem.comm,
        context,
        lambda each: PickleObjective(expansions, prior.link, each),
        np.zeros(2 * len(modes)),
        [Stage(weighting, 1.0, _STEPS - model.is_costly, 0.3)],
    )
    weighted = (u_modes * entries.own(wells.weights)).reshape(len(modes), responses[:1].size)
    spectrum = np.linalg.eigvalsh(entries.sum(weighted @ weighted.T))[::-1]
    spectrum = spectrum[spectrum > 1e-12 * spectrum.sum()]
    record["spectra"]["u"] = (spectrum / spectrum.sum()).tolist()
    record["details"] |= {"n_eta": len(modes), "gamma": float(gamma.mean()), "residual": "solved"}
    record["history"] = minimum.history
    return minimum.x[: len(modes)]
