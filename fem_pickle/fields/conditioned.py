"""A Gaussian field conditioned on samples in some cells."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.linalg

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.fields.covariances.operators import JITTER, Covariance, DenseCovariance
from fem_pickle.numerics.blas import add_outer_products, solve_triangular_rows
from fem_pickle.numerics.cores import product, subtract_product
from fem_pickle.numerics.partition import Partition
from fem_pickle.numerics.random_streams import generator
from fem_pickle.numerics.ranks import blocks


class ConditionedField:
    """Its covariance is C − GᵀG, with G a local stack. Every method is collective."""

    def __init__(
        self,
        partition: Partition,
        covariance: Covariance,
        level: float,
        cells: Ints,
        values: Floats,
        noise: Floats,
    ) -> None:
        """Condition a field of constant mean `level` on `values` with error variances `noise`."""
        self.partition, self.covariance, self.prior_mean = partition, covariance, level
        self.cells, self.values = cells, values
        self.noise = noise + JITTER * covariance.kernel.variance
        columns = covariance.columns(partition, cells)
        self.root = np.linalg.cholesky(partition.take(columns, cells) + np.diag(self.noise))
        self.explained = self.whiten(columns)
        self.mean = level + partition.gather(self.whiten(values - level) @ self.explained)

    def on(self, partition: Partition) -> "ConditionedField":
        """The same field, shared by other ranks."""
        noise = self.noise - JITTER * self.covariance.kernel.variance
        return ConditionedField(
            partition, self.covariance, self.prior_mean, self.cells, self.values, noise
        )

    def whiten(self, at_samples: Floats) -> Floats:
        """Divide by the root of the samples' covariance, from the left."""
        if at_samples.size == 0:
            return at_samples
        return scipy.linalg.solve_triangular(self.root, at_samples, lower=True, check_finite=False)

    @cached_property
    def variance(self) -> Floats:
        """In every cell."""
        explained = self.partition.gather(np.einsum("sc,sc->c", self.explained, self.explained))
        return np.maximum(self.covariance.variances - explained, 0)

    def apply(self, local: Floats) -> Floats:
        """The covariance times a local stack, or times one local field."""
        if local.ndim == 1:
            applied = self.covariance.apply_one(self.partition, local)
        else:
            applied = self.partition.map(self.covariance.apply, local, self.covariance.batch)
        if local.ndim == 1:
            return applied - self.partition.sum(self.explained @ local) @ self.explained
        subtract_product(
            applied, self.partition.sum(product(local, self.explained.T)), self.explained
        )
        return applied

    def project(self, local: Floats) -> Floats:
        """The covariance of the field's products with a local stack."""
        seen = self.partition.sum(product(local, self.explained.T))
        return self.covariance.project(self.partition, local) - seen @ seen.T

    def lower_triangle(self, cells: Ints) -> Floats:
        """Of a dense covariance among some cells, in Fortran order. The rest is not conditioned."""
        if not isinstance(self.covariance, DenseCovariance):
            raise TypeError("Only a dense covariance is stored.")
        among = np.empty((len(cells), len(cells)))
        for rows in blocks(len(cells), 32):
            np.take(self.covariance.matrix[cells[rows]], cells, 1, among[rows], mode="clip")
        add_outer_products(among.T, self.partition.take(self.explained, cells), -1)
        return among.T

    def draw(self, seed: int, purpose: str, members: Sequence[int]) -> Floats:
        """Departures from the mean, untruncated, as a local stack."""
        fields = self.partition.build(
            len(members),
            lambda rows: self.covariance.draw([generator(seed, purpose, members[i]) for i in rows]),
        )
        if self.noise.max(initial=0) <= 2 * JITTER * self.covariance.kernel.variance:
            return self._condition(fields, np.zeros((len(members), len(self.cells))))
        errors = [
            generator(seed, f"{purpose} errors", member).standard_normal(len(self.cells))
            for member in members
        ]
        return self._condition(fields, np.array(errors).reshape(len(members), len(self.cells)))

    @property
    def is_stored(self) -> bool:
        return isinstance(self.covariance, DenseCovariance)

    def unconditioned_root(self) -> Floats:
        """A local stack whose outer products add up to a stored covariance, before the samples."""
        if not isinstance(self.covariance, DenseCovariance):
            raise TypeError("Only a dense covariance is stored.")
        return self.partition.own(self.covariance.root)

    def square_root(self, seed: int, count: int, exact: bool) -> Floats:
        """A local stack whose outer products add up to the covariance.

        That can be `exact` for a dense covariance, and otherwise as a mean over `count` draws.
        """
        if not exact or not self.is_stored:
            return self.draw(seed, "spanning", range(count)) / np.sqrt(count)
        root, samples = self.unconditioned_root(), len(self.cells)
        return self._condition(
            np.vstack([root, np.zeros((samples, root.shape[1]))]),
            np.eye(len(root) + samples, samples, -len(root)),
        )

    def _condition(self, fields: Floats, errors: Floats) -> Floats:
        sampled = self.partition.take(fields, self.cells) + errors * np.sqrt(self.noise)
        whitened = np.ascontiguousarray(sampled)
        solve_triangular_rows(whitened, self.root)
        subtract_product(fields, whitened, self.explained)
        return fields
