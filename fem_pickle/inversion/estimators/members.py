"""The estimators that work with an ensemble share these checks and operators."""

import math
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.fields.links import Link
from fem_pickle.inversion.problem import InverseProblem
from fem_pickle.models.interface import ForwardModel, HasEnsemble, HasLevels
from fem_pickle.numerics.partition import Partition
from fem_pickle.numerics.simd import LANES


def all_at_once(problem: InverseProblem) -> InverseProblem:
    """Return the problem with all that its model solves for as states, as an ensemble needs."""
    model = problem.model.all_at_once()
    return problem if model is problem.model else replace(problem, model=model)


def require[T](model: ForwardModel, protocol: type[T], method: str) -> T:
    """Return the model if it has the protocol that `method` needs, or raise `InputError`."""
    if not isinstance(model, protocol):
        raise InputError(f"{method} does not work with this kind of model. Use 'ckle-map'.")
    return model


def require_levels(problem: InverseProblem) -> HasLevels:
    """Return the model if it can solve a multilevel ensemble, or raise `InputError`."""
    if not isinstance(problem.model, HasLevels) or problem.ensemble is not None:
        raise InputError(
            'pickle.covariance = "multilevel" draws its own members, and coarsens steady flow by '
            'two-point fluxes alone (mesh.scheme = "two-point"). Use "ensemble" or "moments".'
        )
    return problem.model


def require_members(members: int, wells: int, key: str, alternative: str = "") -> None:
    """Raise `InputError` if conditioning would leave the ensemble no variance.

    An ensemble of M members spans M − 1 directions, and each exact sample uses one up.
    """
    if members <= wells + 1:
        raise InputError(
            f"{key} = {members} is too few members for {wells} observations of u: conditioning "
            f"would leave no variance. Use at least {wells + 2}, better {5 * wells}{alternative}."
        )


def member_states(
    problem: InverseProblem, model: HasEnsemble, link: Link, latent: Floats, states: Ints
) -> Floats:
    """Return states (members, states, own entries) for a local stack of Gaussian parameters."""
    problem.count_solves(len(latent) * len(states))
    return problem.partition.map(
        lambda whole: model.ensemble(link(whole), states), latent, LANES, problem.states.partition
    )


class ObservationMatrix:
    """This sparse linear observation operator maps arrays (blocks, entries) to readings."""

    def __init__(self, rows: csr_array, blocks: Ints, count: int) -> None:
        """Let each of `rows` act on its own one of `count` blocks."""
        self.entries, columns = np.unique(rows.indices, return_inverse=True)
        columns += len(self.entries) * np.repeat(blocks, np.diff(rows.indptr))
        self.matrix = csr_array(
            (rows.data, columns, rows.indptr), (len(blocks), count * len(self.entries))
        )

    def of_whole(self, whole: Floats) -> Floats:
        """Return the readings, (..., readings), of arrays (..., blocks, entries)."""
        return self._of(np.take(whole, self.entries, axis=-1))

    def of_local(self, partition: Partition, local: Floats) -> Floats:
        """Return the readings of arrays (..., blocks, own entries) on every rank. Collective."""
        return self._of(partition.take(local, self.entries))

    def _of(self, taken: Floats) -> Floats:
        flat = taken.reshape(math.prod(taken.shape[:-2]), self.matrix.shape[1])
        return np.ascontiguousarray((self.matrix @ flat.T).T).reshape(
            *taken.shape[:-2], self.matrix.shape[0]
        )
