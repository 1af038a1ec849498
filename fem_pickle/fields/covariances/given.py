"""This module has the covariances of white noise, a given matrix, an SPDE and several fields."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.fields.covariances.operators import Covariance, DenseCovariance
from fem_pickle.fields.kernels import Kernel
from fem_pickle.numerics.partition import Partition
from fem_pickle.numerics.ranks import blocks


def given_kernel(variances: Floats) -> Kernel:
    """Return the kernel that stands for a given covariance. Only its RMS std means anything."""
    return Kernel("given", float(np.sqrt(np.mean(variances))), (1.0,))


class ByProducts(Covariance):
    """This operator has no formula for its columns, and takes them from its products."""

    is_exact = False

    def columns(self, partition: Partition, cells: Ints) -> Floats:
        return self.columns_by_products(partition, cells)


class WhiteCovariance(ByProducts):
    """The values are independent, and all have the kernel's variance."""

    name = "diagonal"

    def apply(self, fields: Floats) -> Floats:
        return self.kernel.variance * fields

    def draw(self, generators: Sequence[np.random.Generator]) -> Floats:
        normals = np.array([each.standard_normal(len(self.points)) for each in generators])
        return np.sqrt(self.kernel.variance) * normals.reshape(-1, len(self.points))


class MatrixCovariance(DenseCovariance):
    """This operator is a matrix that is given."""

    is_exact = False

    def __init__(self, kernel: Kernel, points: Floats, matrix: Floats) -> None:
        super().__init__(kernel, points)
        self.matrix, self.scales = matrix, np.sqrt(matrix.diagonal() / kernel.variance)

    def columns(self, partition: Partition, cells: Ints) -> Floats:
        return partition.own(self.matrix[cells])


def stored(covariance: Covariance) -> MatrixCovariance:
    """Return any covariance as a matrix."""
    matrix = covariance.apply(np.eye(len(covariance.points)))
    return MatrixCovariance(covariance.kernel, covariance.points, (matrix + matrix.T) / 2)


class SpdeCovariance(ByProducts):
    """The field is P x, where A x is white noise, so that C = P A⁻¹ M A⁻¹ Pᵀ.

    A is the finite-element matrix of an elliptic operator, M the mass matrix, and P interpolates
    from their nodes to the points.
    """

    name, batch = "spde", 32

    def __init__(
        self,
        points: Floats,
        operator: sparse.csr_array,
        mass: sparse.csr_array,
        interpolation: sparse.csr_array,
    ) -> None:
        from scipy.sparse.linalg import splu

        symmetric = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0}
        self._solve, self._onto = splu(operator.tocsc(), **symmetric).solve, interpolation
        # Without pivoting, the LU factors of M are L and D Lᵀ, in a symmetric order.
        of_mass = splu(mass.tocsc(), **symmetric, options={"SymmetricMode": True})
        self._mass_root = sparse.csr_array(of_mass.L.multiply(np.sqrt(of_mass.U.diagonal())))[
            of_mass.perm_r
        ]
        self.points = points
        super().__init__(given_kernel(self._variances), points)
        self.scales = np.sqrt(self._variances) / self.kernel.std

    @cached_property
    def _variances(self) -> Floats:
        def of(some: slice) -> Floats:
            whitened = self._mass_root.T @ self._solve(self._onto[some].T.toarray())
            return np.square(whitened).sum(axis=0)

        return np.concatenate([of(some) for some in blocks(len(self.points), 256)])

    def apply(self, fields: Floats) -> Floats:
        whitened = self._mass_root.T @ self._solve(self._onto.T @ fields.T)
        return self._coloured(whitened)

    def draw(self, generators: Sequence[np.random.Generator]) -> Floats:
        size = self._mass_root.shape[1]
        normals = np.array([each.standard_normal(size) for each in generators])
        return self._coloured(normals.reshape(-1, size).T)

    def _coloured(self, normals: Floats) -> Floats:
        return np.ascontiguousarray((self._onto @ self._solve(self._mass_root @ normals)).T)


class BlockCovariance(ByProducts):
    """Several independent fields each own some entries. Entries that none owns do not vary.

    Its `kernel` is that of the field with the largest variance.
    """

    def __init__(self, points: Floats, parts: Sequence[tuple[Ints, Covariance]]) -> None:
        largest = max((each for _, each in parts), key=lambda each: each.kernel.variance)
        super().__init__(largest.kernel, points)
        self._parts, self.name = parts, largest.name
        self.batch, self.scales = max(each.batch for _, each in parts), np.zeros(len(points))
        for entries, each in parts:
            self.scales[entries] = np.sqrt(each.variances / self.kernel.variance)

    def apply(self, fields: Floats) -> Floats:
        found = np.zeros(fields.shape)
        for entries, each in self._parts:
            found[:, entries] = each.apply(np.ascontiguousarray(fields[:, entries]))
        return found

    def draw(self, generators: Sequence[np.random.Generator]) -> Floats:
        found = np.zeros((len(generators), len(self.points)))
        for entries, each in self._parts:
            found[:, entries] = each.draw(generators)
        return found
