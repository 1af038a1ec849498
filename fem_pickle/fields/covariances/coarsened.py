"""Approximate a covariance on a fine lattice from a coarser one, to speed up a kernel's fit."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.fields.covariances.lattice import Lattice, LatticeCovariance
from fem_pickle.fields.covariances.operators import Covariance
from fem_pickle.fields.kernels import Kernel
from fem_pickle.numerics.cores import thread_map
from fem_pickle.numerics.partition import Partition


class Coarsening:
    """A coarsening is a lattice of about `nodes` nodes that spans a finer one.

    Attributes:
        lattice: The coarse lattice.
        weights: The multilinear interpolation W from it to the cells, of shape (cells, nodes).
    """

    def __init__(self, fine: Lattice, nodes: int) -> None:
        ratio = (np.prod(fine.shape) / nodes) ** (1 / len(fine.shape))
        # Short axes stay as they are: they are the layers of an aquifer.
        shape = tuple(max(min(size, 32), round(size / ratio)) for size in fine.shape)
        axes = [_interpolation(*sizes) for sizes in zip(fine.shape, shape, strict=True)]
        weights = sparse.csr_array(reduce(lambda a, b: sparse.kron(a, b, "csr"), axes))
        self.weights = weights if fine.nodes is None else weights[fine.nodes]
        stretch = np.maximum(np.array(fine.shape) - 1, 1) / np.maximum(np.array(shape) - 1, 1)
        self.lattice = Lattice(shape, fine.spacing * stretch[::-1], None)


class CoarsenedCovariance(Covariance):
    """The covariance is W K Wᵀ plus the nugget, with K the kernel's on the coarse lattice.

    It lacks the variance on scales below the coarse spacing.
    """

    name, is_exact = "coarsened", False

    def __init__(self, kernel: Kernel, points: Floats, coarsening: Coarsening) -> None:
        super().__init__(kernel, points)
        self._weights = coarsening.weights
        smooth = Kernel(kernel.family, kernel.std, kernel.lengths, kernel.angle)
        self._coarse = LatticeCovariance(smooth, points, coarsening.lattice)

    def apply(self, fields: Floats) -> Floats:
        out = self.kernel.nugget * fields

        def multiply(row: int) -> None:
            out[row] += self._weights @ self._coarse.apply((fields[row] @ self._weights)[None])[0]

        thread_map(multiply, range(len(fields)))
        return out

    def project(self, partition: Partition, local: Floats) -> Floats:
        """Return A C Aᵀ by way of A W, so that no second stack of whole fields is made."""
        onto = self._weights[partition.cells].T
        coarse = np.empty((len(local), onto.shape[0]))
        for row, field in enumerate(local):
            coarse[row] = onto @ field
        coarse = partition.sum(coarse)
        among = self._coarse.apply(coarse) @ coarse.T
        if self.kernel.nugget:
            among += self.kernel.nugget * partition.sum(local @ local.T)
        return (among + among.T) / 2

    def columns(self, partition: Partition, cells: Ints) -> Floats:
        return self.columns_by_products(partition, cells)

    def draw(self, generators: Sequence[np.random.Generator]) -> Floats:
        raise TypeError("A coarsened covariance serves the search for a kernel, not the estimate.")


def _interpolation(fine: int, coarse: int) -> sparse.csr_array:
    """Return the matrix of linear interpolation along one axis, of shape (fine, coarse)."""
    places = np.linspace(0, coarse - 1, fine)
    below = np.floor(places).astype(int)
    columns = np.r_[below, np.minimum(below + 1, coarse - 1)]
    shares = np.r_[1 - places + below, places - below]
    return sparse.csr_array((shares, (np.tile(np.arange(fine), 2), columns)), (fine, coarse))
