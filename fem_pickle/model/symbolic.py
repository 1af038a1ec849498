"""The structure of a sparse Cholesky factor, which all members of an ensemble share."""

from typing import NamedTuple

import mpi4py.MPI  # noqa: F401

import numba
import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fem_pickle.arrays import Ints

# Wider panels would spend too long in their own unblocked factorisation.
_WIDEST_PANEL = 24


class Plan(NamedTuple):
    """Panels: runs of columns with the same rows, each stored as a dense row-major block."""

    position: Ints  # of each cell in the elimination order
    first_column: Ints  # (panels + 1,)
    first_row: Ints  # (panels + 1,), into rows
    rows: Ints
    first_entry: Ints  # (panels + 1,), into the factor
    first_update: Ints  # (panels + 1,), into updates
    updates: Ints  # (updates, 3): an earlier panel, and the range of its rows in these columns
    diagonal_entry: Ints  # of each cell
    link_entry: Ints  # of each inner link


def analyse(n_cells: int, links: Ints, most_entries: float) -> Plan | None:
    """Plan the factor for links of shape (2, n), or give None if it would be too large."""
    both = np.hstack([links, links[::-1], np.tile(np.arange(n_cells), (2, 1))])
    graph = sparse.csr_array((np.ones(both.shape[1]), tuple(both)), shape=(n_cells, n_cells))
    indices = graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType)
    matrix = PETSc.Mat().createAIJ(graph.shape, csr=(*indices, graph.data), comm=PETSc.COMM_SELF)
    # Minimum degree wins on small meshes and dissection on large ones; trying is cheap.
    large = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "rcm"
    trials = []
    for name in ("nd", "qmd" if n_cells < 4000 else large):
        order = matrix.getOrdering(name)[0].array.astype(np.int64)
        permuted = graph[order][:, order]
        pattern = permuted.indptr.astype(np.int64), permuted.indices.astype(np.int64)
        parents, counts = _count_columns(*pattern)
        trials.append((counts @ counts, order, pattern, parents, counts))
    matrix.destroy()
    _, order, pattern, parents, counts = min(trials, key=lambda trial: trial[0])
    if counts.sum() > most_entries:
        return None

    columns = np.arange(n_cells)
    opens = np.r_[True, (parents[:-1] != columns[1:]) | (counts[:-1] != counts[1:] + 1)]
    opens |= (columns - np.maximum.accumulate(columns * opens)) % _WIDEST_PANEL == 0
    first_column = np.r_[np.flatnonzero(opens), n_cells]
    widths, heights = np.diff(first_column), counts[opens]
    panel_of = np.cumsum(opens) - 1
    first_row, first_entry = np.r_[0, np.cumsum(heights)], np.r_[0, np.cumsum(heights * widths)]
    rows = _list_rows(*pattern, parents, np.where(opens, first_row[panel_of], -1), first_row[-1])

    sources, targets = np.repeat(np.arange(len(widths)), heights), panel_of[rows]
    starts = np.flatnonzero(np.r_[True, (np.diff(sources) != 0) | (np.diff(targets) != 0)])
    base = first_row[sources[starts]]
    runs = np.column_stack([sources[starts], starts - base, np.r_[starts[1:], len(rows)] - base])
    later = targets[starts] != sources[starts]
    updates = runs[later][np.argsort(targets[starts][later], kind="stable")]
    first_update = np.r_[0, np.cumsum(np.bincount(targets[starts][later], minlength=len(widths)))]

    keys = sources * n_cells + rows

    def entry(row: Ints, column: Ints) -> Ints:
        panel = panel_of[column]
        depth = np.searchsorted(keys, panel * n_cells + row) - first_row[panel]
        return first_entry[panel] + depth * widths[panel] + column - first_column[panel]

    position = np.empty(n_cells, dtype=np.int64)
    position[order] = columns
    ends = position[links]
    return Plan(
        position,
        first_column,
        first_row,
        rows,
        first_entry,
        first_update,
        updates,
        entry(position, position),
        entry(ends.max(axis=0), ends.min(axis=0)),
    )


@numba.njit("UniTuple(i8[::1], 2)(i8[::1], i8[::1])", cache=True)
def _count_columns(starts: Ints, neighbours: Ints) -> tuple[Ints, Ints]:
    """The elimination tree, and the number of entries in each column of the factor."""
    size = len(starts) - 1
    parents, seen, counts = np.full(size, -1), np.full(size, -1), np.full(size, 1)
    for row in range(size):
        for column in neighbours[starts[row] : starts[row + 1]]:
            while column < row and seen[column] != row:
                seen[column] = row
                counts[column] += 1
                if parents[column] < 0:
                    parents[column] = row
                column = parents[column]
    return parents, counts


@numba.njit("i8[::1](i8[::1], i8[::1], i8[::1], i8[::1], i8)", cache=True)
def _list_rows(starts: Ints, neighbours: Ints, parents: Ints, cursor: Ints, total: int) -> Ints:
    """The sorted rows of those columns whose `cursor` into the result is not negative."""
    size = len(parents)
    rows, seen = np.full(total, 0), np.full(size, -1)
    for row in range(size):
        for column in neighbours[starts[row] : starts[row + 1]]:
            while column <= row and seen[column] != row:
                seen[column] = row
                if cursor[column] >= 0:
                    rows[cursor[column]] = row
                    cursor[column] += 1
                column = parents[column] if column < row else size
    return rows
