"""γ, measured: the variance of the residual that truncation alone leaves at the truth."""

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.fields.conditioned import ConditionedField
from fem_pickle.inversion.estimators.pickle.ensemble import Ensemble
from fem_pickle.inversion.estimators.pickle.residuals import LocalNetwork, Weighting
from fem_pickle.inversion.estimators.pickle.state_expansion import StateExpansion
from fem_pickle.inversion.store import Record
from fem_pickle.numerics.lanes import LANES
from fem_pickle.numerics.ranks import blocks
from fem_pickle.numerics.streams import member_normals

_AT_ONCE = 32


def spare_members(ensemble: Ensemble, field: ConditionedField, count: int) -> Record:
    """Members of the untruncated prior: their coefficients in the expansion, and their states."""
    task, expansion = ensemble.task, ensemble.expansion
    partition = task.partition
    volumes, mean = partition.own(task.problem.grid.volumes), partition.own(field.mean)
    coefficients = np.empty((count, len(expansion)))
    states = np.empty((count, len(ensemble.states), len(partition.cells)))
    for members in partition.chunks(count, LANES):
        departures = field.draw(task.seed, "spare", range(count)[members])
        overlaps = partition.sum((departures * volumes) @ expansion.modes.T)
        coefficients[members] = overlaps / expansion.eigenvalues
        states[members] = ensemble.solve(mean + departures)
        task.journal.advance(members.stop, count)
    task.problem.solver.rest()
    return {"coefficients": coefficients, "local": states}


def residual_variances(
    ensemble: Ensemble,
    spare: Record,
    states: StateExpansion,
    well_states: Ints,
    weights: Floats,
    weighting: Weighting,
) -> Floats:
    """The mean squared residual, (states, own cells), of the spare members as expanded."""
    task, partition = ensemble.task, ensemble.task.partition
    local = LocalNetwork(task, ensemble.states)
    mean, own_weights = partition.own(states.mean), partition.own(weights)
    modes, count = states.expansion.modes, len(spare["local"])
    squares = np.zeros(mean.shape)
    for members in blocks(count, _AT_ONCE):
        departures = spare["local"][members] - mean
        readings = task.at_local_wells(departures, well_states)
        readings += task.u.std * member_normals(task.seed, "spare errors", members, len(task.u))
        conditioned = np.tensordot(readings, states.gain, 1)
        left = (departures - conditioned) * own_weights**2
        overlaps = partition.sum(np.tensordot(left, modes, ((1, 2), (1, 2))))
        u = mean + conditioned + np.tensordot(overlaps / states.expansion.eigenvalues, modes, 1)
        latent = spare["coefficients"][members] @ ensemble.expansion.modes
        log_k = ensemble.link(partition.own(ensemble.mean) + latent)
        residuals = local.residuals(local.extend(u), local.extend(log_k))
        squares += np.square(weighting.solved(residuals)).sum(axis=0)
    return squares / count
