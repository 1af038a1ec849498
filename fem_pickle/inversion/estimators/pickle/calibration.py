"""γ is calibrated as the variance of the residual that truncation alone leaves at the truth."""

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.inversion.estimators.members import ObservationMatrix
from fem_pickle.inversion.estimators.pickle.ensemble import Ensemble
from fem_pickle.inversion.estimators.pickle.first_order import coefficients_of
from fem_pickle.inversion.estimators.pickle.residuals import Weighting
from fem_pickle.inversion.estimators.pickle.state_expansion import StateExpansion
from fem_pickle.inversion.store import Record
from fem_pickle.models.interface import Residual
from fem_pickle.numerics.random_streams import member_normals
from fem_pickle.numerics.ranks import blocks
from fem_pickle.numerics.simd import LANES

_AT_ONCE = 32


def spare_members(ensemble: Ensemble, count: int, is_rough: bool = False) -> Record:
    """Return draws of the untruncated prior: their coefficients ξ, and their states as "local".

    If `is_rough`, the states are first-order responses about the mean field.
    """
    problem, context, expansion = ensemble.problem, ensemble.context, ensemble.expansion
    partition = problem.partition
    mean = partition.own(ensemble.mean)
    coefficients = np.empty((count, len(expansion)))
    states = np.empty((count, len(ensemble.states), len(problem.states.partition.cells)))
    for members in partition.chunks(count, LANES):
        departures = ensemble.prior.gaussian.draw(context.seed, "spare", range(count)[members])
        coefficients[members] = coefficients_of(problem, expansion, departures)
        states[members] = (
            ensemble.respond(departures) if is_rough else ensemble.solve(mean + departures)
        )
        context.journal.advance(members.stop, count)
    ensemble.model.release_memory()
    return {"coefficients": coefficients, "local": states}


def residual_variances(
    ensemble: Ensemble,
    spare: Record,
    states: StateExpansion,
    operator: ObservationMatrix,
    errors: Floats,
    weights: Floats,
    residual: Residual,
    weighting: Weighting,
    is_rough: bool = False,
) -> Floats:
    """Return the mean squared residual, (states, own entries), of the truncated spare members.

    Each member is taken as the truth: it is read with random errors and projected on both
    expansions. If `is_rough`, it is the median member's squared residual: first-order states miss
    an extreme draw by orders of magnitude, which would decide a mean.
    """
    problem, partition = ensemble.problem, ensemble.problem.states.partition
    mean, own_weights = partition.own(states.mean), partition.own(weights)
    modes, count = states.expansion.modes, len(spare["local"])
    squares = np.zeros(mean.shape)
    for members in blocks(count, count if is_rough else _AT_ONCE):
        departures = spare["local"][members] - mean
        readings = operator.of_local(partition, departures)
        readings += errors * member_normals(
            ensemble.context.seed, "spare errors", members, len(errors)
        )
        conditioned = states.conditioned(readings)
        left = (departures - conditioned) * own_weights**2
        overlaps = partition.sum(np.tensordot(left, modes, ((1, 2), (1, 2))))
        u = mean + conditioned + np.tensordot(overlaps / states.expansion.eigenvalues, modes, 1)
        latent = spare["coefficients"][members] @ ensemble.expansion.modes
        latent += problem.partition.own(ensemble.mean)
        values = ensemble.link(residual.take_parameters(latent))
        pairs = zip(residual.take_states(u), values, strict=True)
        residuals = np.array([residual.value(*pair) for pair in pairs])
        each = np.square(weighting.solved(residuals))
        if is_rough:
            order = np.argsort(partition.sum(each.sum(axis=2)), axis=0)
            return each[order[count // 2], np.arange(len(mean))]
        squares += each.sum(axis=0)
    return squares / count
