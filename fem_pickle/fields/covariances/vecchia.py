"""Apply a covariance on any mesh in linear time, by a full-scale Vecchia approximation.

The field is its kriging from a few well-spread cells (the knots), plus a remainder. In a random
order of the cells, each cell's remainder depends on its nearest predecessors alone. The knots catch
what is smooth and the neighbours what is rough, and the sum is positive definite by construction.
"""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.fields.covariances.operators import JITTER, Covariance
from fem_pickle.fields.covariances.sweeps import regress_on_neighbours, sweep
from fem_pickle.fields.kernels import Kernel
from fem_pickle.fields.profiles import ORDERS
from fem_pickle.fields.spacing import farthest_points
from fem_pickle.numerics.blas import solve_triangular_rows
from fem_pickle.numerics.cores import gram, thread_map
from fem_pickle.numerics.partition import Partition
from fem_pickle.numerics.random_streams import generator
from fem_pickle.numerics.ranks import blocks, split

KNOTS = 192
NEIGHBOURS = 30
# The most entries of the low-rank factor, which is knots × cells.
_MOST_FACTOR_ENTRIES = 3e7


class Neighbourhoods:
    """This is the structure of the approximation, with distances measured in a kernel's lengths.

    Attributes:
        order: The cell at each position of the random order.
        knots: The positions of the knots.
        neighbours: The nearest earlier positions of each position, of shape (cells, neighbours).
    """

    def __init__(
        self, points: Floats, metric: Kernel, knots: int = KNOTS, neighbours: int = NEIGHBOURS
    ) -> None:
        """Shuffle the cells, spread the knots, and find each cell's nearest predecessors."""
        from scipy.spatial import KDTree

        size, random = len(points), generator(0, "vecchia")
        scaled = metric.scaled(points - points.mean(axis=0))
        # Without this jitter, round-off would break the ties of a regular mesh, differently in
        # different units.
        scaled += 1e-6 * np.ptp(scaled) * random.standard_normal(scaled.shape)
        self.order = random.permutation(size)
        scaled = scaled[self.order]
        self.knots = farthest_points(scaled, min(knots, size, int(_MOST_FACTOR_ENTRIES / size)))
        # A cell with too few predecessors lists itself in the spare places.
        self.neighbours = np.repeat(np.arange(size)[:, None], neighbours, axis=1)
        start = 0
        while start < size:
            stop = min(size, max(2 * neighbours, int(1.3 * start)))
            own = np.arange(start, stop)[:, None]
            ranks = np.arange(1, min(stop, 2 * neighbours) + 1)
            found = KDTree(scaled[:stop]).query(scaled[start:stop], ranks)[1]
            earlier_first = np.argsort(found >= own, axis=1, kind="stable")[:, :neighbours]
            found = np.minimum(np.take_along_axis(found, earlier_first, axis=1), own)
            self.neighbours[start:stop, : found.shape[1]] = found
            start = stop


class VecchiaCovariance(Covariance):
    """The covariance is C = F Fᵀ + (I − B)⁻¹ D (I − B)⁻ᵀ, in the order of `Neighbourhoods`.

    F, of shape (cells, knots), is the kriging from the knots. B is sparse and strictly lower
    triangular, with each cell's regression weights on its neighbours. The diagonal D has the
    variances that those regressions leave.
    """

    name = "vecchia"
    batch, is_exact = 64, False

    def __init__(
        self, kernel: Kernel, points: Floats, layout: Neighbourhoods, ranks: Partition | None = None
    ) -> None:
        """Compute F, B and D. This is collective if `ranks` are given to share the work."""
        super().__init__(kernel, points)
        self._order, self._neighbours = layout.order, layout.neighbours
        self._position = np.argsort(layout.order)
        ordered = points[layout.order]
        knots = ordered[layout.knots]
        among = kernel.between(knots, knots)
        among.flat[:: len(knots) + 1] += JITTER * kernel.variance
        root, scaled = np.linalg.cholesky(among), kernel.scaled(ordered - ordered.mean(axis=0))

        def smooth(rows: slice, out: Floats) -> None:
            out[:] = kernel.between(ordered[rows], knots)
            solve_triangular_rows(out, root)

        def regress(rows: slice, out: Floats) -> None:
            parts = scaled, self._low_rank, self._neighbours, rows.start, out
            floor = kernel.nugget + JITTER * kernel.variance
            regress_on_neighbours(ORDERS[kernel.family], kernel.std**2, floor, *parts)

        self._low_rank = _fill_in_parallel(ranks, (len(points), len(knots)), smooth)
        table = _fill_in_parallel(ranks, (len(points), layout.neighbours.shape[1] + 1), regress)
        self._weights = np.ascontiguousarray(table[:, :-1])
        self._conditional_std = table[:, -1].copy()

    def apply(self, fields: Floats) -> Floats:
        out = np.empty(fields.shape)

        def multiply(rows: slice) -> None:
            out[rows] = self._apply_root(*self._apply_root_transposed(fields[rows]))

        thread_map(multiply, blocks(len(fields), self.batch))
        return out

    def draw(self, generators: Sequence[np.random.Generator]) -> Floats:
        size, rank = self._low_rank.shape
        normals = np.array([each.standard_normal(rank + size) for each in generators])
        normals = normals.reshape(-1, rank + size)
        return self._apply_root(normals[:, :rank], normals[:, rank:])

    def columns(self, partition: Partition, cells: Ints) -> Floats:
        return self.columns_by_products(partition, cells)

    def apply_one(self, partition: Partition, local: Floats) -> Floats:
        """Return C times one local field. Ranks share F's rows, and all solve with I − B."""
        ordered = np.take(partition.gather(local), self._order)[None]
        rows = split(len(self._order), partition.comm.size)[partition.comm.rank]
        knots = self._low_rank[rows]
        smooth = knots @ partition.sum(ordered[0, rows] @ knots)
        sweep(self._neighbours, self._weights, ordered, True)
        ordered *= self._conditional_std**2
        sweep(self._neighbours, self._weights, ordered, False)
        ordered += np.concatenate(partition.comm.allgather(smooth))
        return ordered[0, self._position[partition.cells]]

    def project(self, partition: Partition, local: Floats) -> Floats:
        """Return A C Aᵀ for the local stack A, as the Gram matrix of its products with C's root."""
        fields = partition.to_whole(local)
        smooth, rough = np.empty((len(fields), self._low_rank.shape[1])), np.empty(fields.shape)

        def transform(rows: slice) -> None:
            smooth[rows], rough[rows] = self._apply_root_transposed(fields[rows])

        thread_map(transform, blocks(len(fields), self.batch))
        smooth, rough = np.concatenate(partition.comm.allgather(smooth)), partition.to_local(rough)
        return smooth @ smooth.T + partition.sum(gram(rough))

    def _apply_root_transposed(self, fields: Floats) -> tuple[Floats, Floats]:
        """Return Fᵀ x and D^½ (I − B)⁻ᵀ x for each whole field x."""
        ordered = np.take(fields, self._order, axis=1)
        smooth = ordered @ self._low_rank
        sweep(self._neighbours, self._weights, ordered, True)
        return smooth, np.multiply(ordered, self._conditional_std, out=ordered)

    def _apply_root(self, smooth: Floats, rough: Floats) -> Floats:
        """Return F a + (I − B)⁻¹ D^½ b as whole fields, for rows a of `smooth` and b of `rough`."""
        ordered = rough * self._conditional_std
        sweep(self._neighbours, self._weights, ordered, False)
        ordered += smooth @ self._low_rank.T
        return np.take(ordered, self._position, axis=1)


def _fill_in_parallel(
    ranks: Partition | None, shape: tuple[int, int], fill: Callable[[slice, Floats], None]
) -> Floats:
    """Return an array whose rows the ranks and threads compute in shares, by `fill(rows, out)`."""
    comm, table = ranks.comm if ranks else MPI.COMM_SELF, np.empty(shape)
    shares = split(len(table), comm.size)
    start, stop = shares[comm.rank].start, shares[comm.rank].stop
    pieces = [slice(first, min(first + 1024, stop)) for first in range(start, stop, 1024)]
    thread_map(lambda rows: fill(rows, table[rows]), pieces)
    if comm.size > 1:
        comm.Allgatherv(MPI.IN_PLACE, (table, [table[rows].size for rows in shares]))
    return table
