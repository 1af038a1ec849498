"""Condition a Gaussian field on samples in some of its cells, by simple kriging."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.linalg

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.fields.covariances.operators import JITTER, Covariance, DenseCovariance
from fem_pickle.fields.fitting import MEAN_STD
from fem_pickle.numerics.blas import add_outer_products, solve_triangular_rows
from fem_pickle.numerics.cores import product, subtract_product
from fem_pickle.numerics.partition import Partition
from fem_pickle.numerics.random_streams import generator
from fem_pickle.numerics.ranks import blocks


class ConditionedField:
    """This is a Gaussian field given noisy samples of it. Every method is collective.

    Let C be the covariance before the samples, X the sampled cells, and L Lᵀ = C[X, X] +
    diag(noise). With G = L⁻¹ C[X, :], the field has the mean prior_mean + Gᵀ L⁻¹ (values −
    prior_mean) and the covariance C − GᵀG.

    Attributes:
        covariance: C.
        root: L, of shape (samples, samples).
        explained: G, as a local stack with a row for each sample.
        mean: The conditional mean in every cell.
        mean_basis: F, of shape (means, cells), which marks the cells of each constant mean that may
            be in doubt. By default all cells share one.
        innovation: The samples less the prior mean.
    """

    def __init__(
        self,
        partition: Partition,
        covariance: Covariance,
        prior_mean: Floats | float,
        cells: Ints,
        values: Floats,
        noise: Floats,
        mean_basis: Floats | None = None,
    ) -> None:
        """Condition the field on `values` in `cells`, whose errors have the variances `noise`."""
        self.partition, self.covariance, self.prior_mean = partition, covariance, prior_mean
        self.cells, self.values = cells, values
        self.noise = noise + JITTER * covariance.kernel.variance
        columns = covariance.columns(partition, cells)
        self.root = np.linalg.cholesky(partition.take(columns, cells) + np.diag(self.noise))
        self.explained = self.whiten(columns)
        self.mean_basis = np.ones((1, partition.size)) if mean_basis is None else mean_basis
        self.innovation = values - np.broadcast_to(prior_mean, partition.size)[cells]
        self.mean = prior_mean + partition.gather(self.whiten(self.innovation) @ self.explained)

    def on(self, partition: Partition) -> "ConditionedField":
        """Return the same field, distributed by another partition."""
        noise = self.noise - JITTER * self.covariance.kernel.variance
        return ConditionedField(
            partition,
            self.covariance,
            self.prior_mean,
            self.cells,
            self.values,
            noise,
            self.mean_basis,
        )

    def whiten(self, at_samples: Floats) -> Floats:
        """Return L⁻¹ times an array whose first axis runs over the samples."""
        if at_samples.size == 0:
            return at_samples
        return scipy.linalg.solve_triangular(self.root, at_samples, lower=True, check_finite=False)

    @cached_property
    def variance(self) -> Floats:
        """The kriging variance is the diagonal of C − GᵀG, in every cell."""
        explained = self.partition.gather(np.einsum("sc,sc->c", self.explained, self.explained))
        return np.maximum(self.covariance.variances - explained, 0)

    @cached_property
    def mean_root(self) -> Floats:
        """Return R, where RᵀR is the covariance that the samples leave to the constant means."""
        seen = self.whiten(self.mean_basis[:, self.cells].T)
        precision = seen.T @ seen + np.eye(len(self.mean_basis)) / MEAN_STD**2
        return np.linalg.inv(np.linalg.cholesky(precision))

    def mean_shift(self) -> Floats:
        """Return the local stack R (F − F[:, X] L⁻ᵀ G): how doubt about the means moves `mean`."""
        seen = self.whiten(self.mean_basis[:, self.cells].T)
        return self.mean_root @ (self.partition.own(self.mean_basis) - seen.T @ self.explained)

    def apply(self, local: Floats) -> Floats:
        """Return the conditional covariance times each row of a local stack, or one local field."""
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
        """Return A (C − GᵀG) Aᵀ for the local stack A, of shape (rows, rows)."""
        through_samples = self.partition.sum(product(local, self.explained.T))
        return self.covariance.project(self.partition, local) - through_samples @ through_samples.T

    def lower_triangle(self, cells: Ints) -> Floats:
        """Return C − GᵀG among some cells, in the lower triangle of a matrix in Fortran order.

        The upper triangle holds C. The covariance must be a dense one.
        """
        if not isinstance(self.covariance, DenseCovariance):
            raise TypeError("Only a dense covariance is stored.")
        among = np.empty((len(cells), len(cells)))
        for rows in blocks(len(cells), 32):
            np.take(self.covariance.matrix[cells[rows]], cells, 1, among[rows], mode="clip")
        add_outer_products(among.T, self.partition.take(self.explained, cells), -1)
        return among.T

    def draw(self, seed: int, purpose: str, members: Sequence[int]) -> Floats:
        """Return a conditional draw less the mean for each member, as a local stack.

        A draw is an unconditional one less its kriging from the sampled cells (Matheron's rule),
        with no truncation. It depends on the seed, the purpose and the member's index alone.
        """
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
        """This is true if C is stored as a dense matrix."""
        return isinstance(self.covariance, DenseCovariance)

    def unconditioned_root(self) -> Floats:
        """Return a local stack R with RᵀR = C. The covariance must be a dense one."""
        if not isinstance(self.covariance, DenseCovariance):
            raise TypeError("Only a dense covariance is stored.")
        return self.partition.own(self.covariance.root)

    def square_root(self, seed: int, count: int, exact: bool) -> Floats:
        """Return a local stack R with RᵀR = C − GᵀG, exactly or in expectation.

        It is exact if `exact` is asked for and C is dense. Otherwise its rows are `count` draws
        over √count.
        """
        if not exact or not self.is_stored:
            return self.draw(seed, "spanning", range(count)) / np.sqrt(count)
        root, samples = self.unconditioned_root(), len(self.cells)
        return self._condition(
            np.vstack([root, np.zeros((samples, root.shape[1]))]),
            np.eye(len(root) + samples, samples, -len(root)),
        )

    def _condition(self, fields: Floats, errors: Floats) -> Floats:
        """Subtract from each field, in place, its kriging from its own noisy samples.

        `errors` are standard normal, of shape (fields, samples).
        """
        sampled = self.partition.take(fields, self.cells) + errors * np.sqrt(self.noise)
        whitened = np.ascontiguousarray(sampled)
        solve_triangular_rows(whitened, self.root)
        subtract_product(fields, whitened, self.explained)
        return fields
