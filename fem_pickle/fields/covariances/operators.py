"""Covariance matrices of a field's cells, as operators, and the dense one for small meshes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from scipy.linalg.blas import dsymv, dtrmm

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.fields.kernels import Kernel
from fem_pickle.numerics.blas import lower_root
from fem_pickle.numerics.cores import ahead, product, thread_map
from fem_pickle.numerics.partition import Partition
from fem_pickle.numerics.ranks import blocks

# Added to a diagonal before it is factored, as a share of the variance.
JITTER = 1e-10


class Covariance(ABC):
    """A covariance of shape (cells, cells), applied to stacks of fields."""

    name: str
    is_exact = True  # whether its columns are the kernel's own
    batch = 1  # how many fields a thread should take at once
    scales: Floats | None = None  # the factor on the kernel's std in each cell, if it varies

    def __init__(self, kernel: Kernel, points: Floats) -> None:
        self.kernel, self.points = kernel, points

    @property
    def variances(self) -> Floats | float:
        """The diagonal."""
        return self.kernel.variance * (1.0 if self.scales is None else self.scales**2)

    @abstractmethod
    def apply(self, fields: Floats) -> Floats:
        """The products with whole fields, on this rank alone."""

    @abstractmethod
    def draw(self, generators: Sequence[np.random.Generator]) -> Floats:
        """A whole field of zero mean from each generator, on this rank alone."""

    def prepare_draws(self) -> None:  # noqa: B027
        """Let an idle core begin what `draw` needs."""

    def columns(self, partition: Partition, cells: Ints) -> Floats:
        """The covariances with the given cells, as a local stack."""
        if len(cells) == 0:
            return np.empty((0, len(partition.cells)))
        local = self.kernel.between(self.points[cells], self.points[partition.cells])
        if self.kernel.nugget:
            local += self.kernel.nugget * (cells[:, None] == partition.cells)
        return local

    def columns_by_products(self, partition: Partition, cells: Ints) -> Floats:
        """For an approximation, with which the kernel's own columns would not be consistent."""

        def of(indices: Ints) -> Floats:
            return self.apply((cells[indices, None] == np.arange(len(self.points))).astype(float))

        return partition.build(len(cells), of, self.batch)

    def apply_one(self, partition: Partition, local: Floats) -> Floats:
        """The product with one local field. Collective."""
        return partition.own(self.apply(partition.gather(local)[None])[0])

    def project(self, partition: Partition, local: Floats) -> Floats:
        """The covariance of the field's products with a local stack. Collective."""
        among = partition.sum(product(partition.map(self.apply, local, self.batch), local.T))
        return (among + among.T) / 2

    def project_with_samples(self, partition: Partition, cells: Ints, local: Floats) -> Floats:
        """`project`, for a stack whose first rows pick these cells."""
        rest = local[len(cells) :]
        if not self.is_exact or len(cells) == 0 or len(rest) == 0:
            return self.project(partition, local)
        columns = self.columns(partition, cells)
        cross = partition.sum(product(columns, rest.T))
        return np.block(
            [[partition.take(columns, cells), cross], [cross.T, self.project(partition, rest)]]
        )


class DenseCovariance(Covariance):
    """The matrix itself."""

    name = "dense"

    @cached_property
    def matrix(self) -> Floats:
        matrix = self.kernel.between(self.points, self.points)
        matrix.flat[:: len(matrix) + 1] += self.kernel.nugget
        return matrix

    @property
    def root(self) -> Floats:
        """Fields whose outer products add up to the matrix."""
        return self._pending_root().T

    @cached_property
    def _pending_root(self) -> Callable[[], Floats]:
        return ahead(partial(lower_root, self.matrix.T, JITTER * self.kernel.variance))

    def prepare_draws(self) -> None:
        self._pending_root  # noqa: B018

    def apply(self, fields: Floats) -> Floats:
        return product(fields, self.matrix)

    def apply_one(self, partition: Partition, local: Floats) -> Floats:
        """It reads one triangle, and memory sets the pace."""
        return partition.own(dsymv(1.0, self.matrix.T, partition.gather(local)))

    def project(self, partition: Partition, local: Floats) -> Floats:
        """One triangle of the matrix gives half of the result, and that half's mirror the rest."""
        whole, matrix, comm = partition.gather(local), self.matrix, partition.comm

        def half(cells: slice) -> Floats:
            pushed = whole[:, cells] @ matrix[cells, cells] / 2
            pushed += whole[:, : cells.start] @ matrix[: cells.start, cells]
            return pushed @ whole[:, cells].T

        mine = blocks(len(matrix), 256)[::-1][comm.rank :: comm.size]
        halves = thread_map(half, mine, serial=len(whole) * matrix.size < 2e7)
        total = partition.sum(sum(halves, np.zeros((len(whole),) * 2)))
        return total + total.T

    def draw(self, generators: Sequence[np.random.Generator]) -> Floats:
        size = len(self.points)
        normals = np.array([each.standard_normal(size) for each in generators])
        return dtrmm(1.0, self.root.T, normals.reshape(-1, size).T, lower=1, overwrite_b=1).T
