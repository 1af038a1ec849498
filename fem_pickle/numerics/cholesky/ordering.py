"""Propose fill-reducing orders of elimination: nested dissection, and minimum degree."""

from collections.abc import Iterator

import mpi4py.MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fem_pickle.base.arrays import Ints
from fem_pickle.numerics.jit import compiled

_MOST_CORNERS = 8
# The least share of the cells that a separator leaves on either side.
_LEAST_SIDE = 0.2


def candidates(graph: sparse.csr_array) -> Iterator[Ints]:
    """Yield the orders that are worth a trial, for a symmetric graph with its diagonal.

    An order lists the cell of each column. A graph with few corners, its nodes of least degree, is
    dissected from them. PETSc's orders follow, unless the graph is that of a box.
    """
    degrees = np.diff(graph.indptr)
    corners = np.flatnonzero(degrees == degrees.min())
    if len(corners) <= _MOST_CORNERS:
        distances = _distances(graph.indptr.astype(int), graph.indices.astype(int), corners)
        yield _dissect(distances)
        # A box has 2^dim corners, and every cell lies on a shortest path between opposite ones.
        has_box_corners = len(corners) == 2 ** (degrees.min() - 1) == 2 ** (degrees.max() // 2)
        if has_box_corners and (np.ptp(distances + distances[0], axis=1) == 0).any():
            return
    # Minimum degree wins on small meshes and dissection on large ones.
    large = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "rcm"
    indices = graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType)
    matrix = PETSc.Mat().createAIJ(graph.shape, csr=(*indices, graph.data), comm=PETSc.COMM_SELF)
    for name in ("nd", "qmd" if len(degrees) < 4000 else large):
        yield matrix.getOrdering(name)[0].array.astype(np.int64)
    matrix.destroy()


@compiled("i8[:, ::1](i8[::1], i8[::1], i8[::1])")
def _distances(starts: Ints, neighbours: Ints, seeds: Ints) -> Ints:
    """Return one more than the graph distance from each seed to each cell, or 0 with no path.

    The search is breadth first, on a graph in CSR form. The shape is (seeds, cells).
    """
    size = len(starts) - 1
    distances, queue = np.full((len(seeds), size), 0), np.full(size, 0)
    for row in range(len(seeds)):
        distances[row, seeds[row]], queue[0], head, tail = 1, seeds[row], 0, 1
        while head < tail:
            cell, head = queue[head], head + 1
            for other in neighbours[starts[cell] : starts[cell + 1]]:
                if distances[row, other] == 0:
                    distances[row, other] = distances[row, cell] + 1
                    queue[tail], tail = other, tail + 1
    return distances


@compiled("i8[::1](i8[:, ::1])")
def _dissect(distances: Ints) -> Ints:
    """Return a nested dissection whose separators are level sets of the distance from a seed.

    From a box's corners these separators are diagonals, which need fewer cells than rows do to
    enclose the same area. That leaves a quarter less work than PETSc's orders do.
    """
    size = distances.shape[1]
    order, copy, counts = np.arange(size), np.full(size, 0), np.full(size + 1, 0)
    starts, stops, pending = np.full(size + 1, 0), np.full(size + 1, size), 1
    while pending:
        pending -= 1
        start, stop = starts[pending], stops[pending]
        best, best_row, best_level = np.inf, -1, 0
        for row in range(len(distances) if stop - start > 2 else 0):
            lowest, highest, before = size, 0, 0
            for cell in order[start:stop]:
                level = distances[row, cell]
                counts[level] += 1
                lowest, highest = min(lowest, level), max(highest, level)
            for level in range(lowest, highest + 1):
                after = stop - start - before - counts[level]
                is_balanced = min(before, after) >= max(1.0, _LEAST_SIDE * (before + after))
                if is_balanced and counts[level] / (before * after) < best:
                    best, best_row, best_level = counts[level] / (before * after), row, level
                before, counts[level] = before + counts[level], 0
        if best_row < 0:
            continue
        filled = start
        for side in (-1, 1, 0):
            starts[pending] = filled
            for cell in order[start:stop]:
                offset = distances[best_row, cell] - best_level
                if max(-1, min(1, offset)) == side:
                    copy[filled], filled = cell, filled + 1
            stops[pending], pending = filled, pending + abs(side)
        for place in range(start, stop):
            order[place] = copy[place]
    return order
