"""Define the interface of a covariance operator, and the dense one for small meshes."""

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
    """This is the covariance matrix C of a kernel at `points`, known by its products with fields.

    Methods that take a `partition` work on local stacks, and are collective.
    """

    name: str
    is_exact = True  # whether its columns are the kernel's own
    batch = 1  # how many fields a thread should take at once
    scales: Floats | None = None  # the factor on the kernel's std in each cell, if it varies

    def __init__(self, kernel: Kernel, points: Floats) -> None:
        self.kernel, self.points = kernel, points

    @property
    def variances(self) -> Floats | float:
        """The variances are the diagonal of C: one number, unless the std varies."""
        return self.kernel.variance * (1.0 if self.scales is None else self.scales**2)

    @abstractmethod
    def apply(self, fields: Floats) -> Floats:
        """Return C times each row of a whole stack, on this rank alone."""

    @abstractmethod
    def draw(self, generators: Sequence[np.random.Generator]) -> Floats:
        """Return a whole field from N(0, C) for each generator, on this rank alone."""

    def prepare_draws(self) -> None:  # noqa: B027
        """Start any factorisation that `draw` needs, if a core is idle."""

    def columns(self, partition: Partition, cells: Ints) -> Floats:
        """Return the columns of C for the given cells, as the rows of a local stack."""
        if len(cells) == 0:
            return np.empty((0, len(partition.cells)))
        local = self.kernel.between(self.points[cells], self.points[partition.cells])
        if self.kernel.nugget:
            local += self.kernel.nugget * (cells[:, None] == partition.cells)
        return local

    def columns_by_products(self, partition: Partition, cells: Ints) -> Floats:
        """Return `columns` as products with unit vectors.

        An approximate C needs this, since the kernel's own columns would not be consistent with it.
        """

        def columns_of(indices: Ints) -> Floats:
            return self.apply((cells[indices, None] == np.arange(len(self.points))).astype(float))

        return partition.build(len(cells), columns_of, self.batch)

    def apply_one(self, partition: Partition, local: Floats) -> Floats:
        """Return C times one local field."""
        return partition.own(self.apply(partition.gather(local)[None])[0])

    def project(self, partition: Partition, local: Floats) -> Floats:
        """Return A C Aᵀ for the local stack A, of shape (rows, rows)."""
        among = partition.sum(product(partition.map(self.apply, local, self.batch), local.T))
        return (among + among.T) / 2

    def project_with_samples(self, partition: Partition, cells: Ints, local: Floats) -> Floats:
        """Return A C Aᵀ, faster, for an A whose first rows are the unit vectors of `cells`."""
        rest = local[len(cells) :]
        if not self.is_exact or len(cells) == 0 or len(rest) == 0:
            return self.project(partition, local)
        columns = self.columns(partition, cells)
        cross = partition.sum(product(columns, rest.T))
        return np.block(
            [[partition.take(columns, cells), cross], [cross.T, self.project(partition, rest)]]
        )


class DenseCovariance(Covariance):
    """This operator stores C as a dense matrix."""

    name = "dense"

    @cached_property
    def matrix(self) -> Floats:
        """The matrix includes the nugget, and is computed on first use."""
        matrix = self.kernel.between(self.points, self.points)
        matrix.flat[:: len(matrix) + 1] += self.kernel.nugget
        return matrix

    @property
    def root(self) -> Floats:
        """The root is the upper Cholesky factor R, with RᵀR = C but for the jitter."""
        return self._root_in_progress().T

    @cached_property
    def _root_in_progress(self) -> Callable[[], Floats]:
        return ahead(partial(lower_root, self.matrix.T, JITTER * self.kernel.variance))

    def prepare_draws(self) -> None:
        self._root_in_progress  # noqa: B018

    def apply(self, fields: Floats) -> Floats:
        return product(fields, self.matrix)

    def apply_one(self, partition: Partition, local: Floats) -> Floats:
        """Return C times one local field. Memory limits the speed, so one triangle is read."""
        return partition.own(dsymv(1.0, self.matrix.T, partition.gather(local)))

    def project(self, partition: Partition, local: Floats) -> Floats:
        """Return A C Aᵀ as T + Tᵀ, where T takes one triangle of C and so half the work."""
        whole, matrix, comm = partition.gather(local), self.matrix, partition.comm

        def lower_block(cells: slice) -> Floats:
            partial_product = whole[:, cells] @ matrix[cells, cells] / 2
            partial_product += whole[:, : cells.start] @ matrix[: cells.start, cells]
            return partial_product @ whole[:, cells].T

        mine = blocks(len(matrix), 256)[::-1][comm.rank :: comm.size]
        triangles = thread_map(lower_block, mine, serial=len(whole) * matrix.size < 2e7)
        total = partition.sum(sum(triangles, np.zeros((len(whole),) * 2)))
        return total + total.T

    def draw(self, generators: Sequence[np.random.Generator]) -> Floats:
        size = len(self.points)
        normals = np.array([each.standard_normal(size) for each in generators])
        return dtrmm(1.0, self.root.T, normals.reshape(-1, size).T, lower=1, overwrite_b=1).T
