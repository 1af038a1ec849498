"""The Gaussian approximation of the posterior around an estimate."""

from functools import cached_property

import numpy as np
import scipy.linalg

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.fields.conditioned import ConditionedField
from fem_pickle.inversion.descent.gaussian_map import Gain
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.numerics.lanes import LANES
from fem_pickle.numerics.ranks import blocks


def draws_for(n_cells: int) -> int:
    """Random fields behind u's std on a large mesh: 200 give it to 5%, and 50 to 10%."""
    return int(np.clip(1.5e7 / n_cells, 50, 200))


class Laplace:
    """The posterior of the model linearised at `point`. Every method is collective.

    Without a gain, it is conditioned on the samples of log_k alone.
    """

    def __init__(
        self,
        field: ConditionedField,
        point: Linearisation,
        gain: Gain | None = None,
        variances: Floats | None = None,
    ) -> None:
        self.field, self.point, self.gain = field, point, gain
        self.task, self.partition = point.task, field.partition
        self.variances = np.empty(0) if variances is None else variances
        if gain is not None:
            self._root = gain.root(self.variances)

    @cached_property
    def latent_std(self) -> Floats:
        """Of the Gaussian field, in every cell."""
        if self.gain is None:
            return np.sqrt(self.field.variance)
        explained = np.empty(len(self.partition.cells))
        for cells in blocks(len(explained), 20_000):
            explained[cells] = np.square(self._whiten(self.gain.crosses[:, cells])).sum(axis=0)
        return np.sqrt(np.maximum(self.field.variance - self.partition.gather(explained), 0))

    def mean(self) -> Floats:
        """Of the Gaussian field, in every cell."""
        if self.gain is None:
            return self.field.mean
        innovation = self.gain.innovation(self.task.u.values)
        weights = scipy.linalg.cho_solve((self._root, True), innovation)
        return self.field.mean + self.partition.gather(weights @ self.gain.crosses)

    def u_std(self, exact: bool = True) -> Floats:
        """Of shape (states, cells). If it need not be `exact`, 100 draws give it to 7%."""
        count = draws_for(self.partition.n_cells)
        spanning = self.spanning(count if exact else min(count, 100), exact)
        states = np.arange(len(self.point.u))
        squares = np.zeros((len(states), len(self.partition.cells)))
        for chunk in self.partition.chunks(len(spanning), LANES):
            squares += np.square(self.point.responses(spanning[chunk], states)).sum(axis=0)
        return np.sqrt(self.partition.gather(squares))

    def spanning(self, count: int, exact: bool = True) -> Floats:
        """A local stack whose outer products add up to the field's posterior covariance.

        That can be `exact` on small meshes, and otherwise holds as a mean over `count` draws.
        """
        fields = self.field.spanning(self.task.seed, count, exact)
        if self.gain is None:
            return fields
        noisy = np.flatnonzero(self.task.u.std > 0)
        seen = self.partition.sum(self.gain.point.sensitivities @ fields.T)
        errors = np.diag(np.sqrt(self.variances))[:, noisy]
        weights = scipy.linalg.cho_solve((self._root, True), np.hstack([seen, errors]))
        for cells in blocks(fields.shape[1], 20_000):
            fields[:, cells] -= weights[:, : len(fields)].T @ self.gain.crosses[:, cells]
        if len(noisy) == 0:
            return fields
        return np.vstack([fields, weights[:, len(fields) :].T @ self.gain.crosses])

    def responses(self, spanning: Floats, state: int) -> Floats:
        """The changes of one state that go with a local stack of changes of the field."""
        states: Ints = np.array([state])
        return self.point.responses(spanning, states)[:, 0]

    def leave_u_out(self) -> tuple[Floats, Floats]:
        """Each sample of u less its prediction from all other samples, and that error's std."""
        if self.gain is None:
            raise TypeError("This posterior has seen no samples of u.")
        inverse = self._whiten(np.eye(len(self._root)))
        precision = np.square(inverse).sum(axis=0)
        weights = inverse.T @ (inverse @ self.gain.innovation(self.task.u.values))
        return weights / precision, precision**-0.5

    def leave_log_k_out(self) -> tuple[Floats, Floats]:
        """Likewise for the samples of log_k, by block inversion of all samples' covariance."""
        field = self.field
        inverse = field.whiten(np.eye(len(field.cells)))
        whitened = inverse @ (field.values - field.level)
        precision = np.square(inverse).sum(axis=0)
        if self.gain is not None:
            cross = self.partition.sum(self.gain.point.sensitivities @ field.explained.T)
            cross = self._whiten(cross)
            whitened -= cross.T @ self._whiten(self.gain.innovation(self.task.u.values))
            precision += np.square(cross @ inverse).sum(axis=0)
        return inverse.T @ whitened / precision, precision**-0.5

    def _whiten(self, at_wells: Floats) -> Floats:
        if at_wells.size == 0:
            return at_wells
        return scipy.linalg.solve_triangular(self._root, at_wells, lower=True, check_finite=False)
