"""Do the symbolic analysis of a sparse Cholesky factorisation: its order, fill and supernodes.

The result depends on the pattern alone, so all members of an ensemble share it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Ints
from fem_pickle.numerics.cholesky import ordering
from fem_pickle.numerics.jit import compiled

# Wider supernodes would spend too long in their own unblocked factorisation.
_WIDEST_SUPERNODE = 24
# Updates from supernodes this narrow are listed product by product, since their short loops would
# defeat branch prediction.
_NARROW = 2
# On larger meshes wide supernodes take the time, and the list would only take memory.
_MOST_CELLS_LISTED = 30_000


class Plan(NamedTuple):
    """A plan is the structure of the factor L, and the schedule for computing it.

    A supernode is a run of columns with the same rows, stored as a dense row-major block. Each
    `first_*` array has the start of every supernode's part of another array, as in CSR. The long
    lists have 32 bits, since every rank holds them.
    """

    position: Ints  # of each cell in the elimination order
    first_column: Ints  # (supernodes + 1,)
    first_row: Ints  # (supernodes + 1,), into rows
    rows: np.ndarray  # of each supernode, its own columns first
    first_entry: Ints  # (supernodes + 1,), into the factor
    first_update: Ints  # (supernodes + 1,), into updates
    updates: np.ndarray  # (updates, 3): an earlier supernode, and its rows in these columns
    first_product: Ints  # (supernodes + 1,), into products
    products: np.ndarray  # (products, 3): entries (a, b, c) of the factor, for a -= b × c
    order: Ints  # the cell of each column
    first_edge: Ints  # (supernodes + 1,), into links
    links: np.ndarray  # (edges, 2): an edge, and its entry in the factor


def analyse(n_cells: int, edges: Ints, most_entries: float) -> Plan | None:
    """Return the plan for a symmetric matrix whose off-diagonal `edges` have the shape (2, n).

    Return None if the factor would have more than `most_entries` entries.
    """
    both = np.hstack([edges, edges[::-1], np.tile(np.arange(n_cells), (2, 1))])
    graph = sparse.csr_array((np.ones(both.shape[1]), tuple(both)), shape=(n_cells, n_cells))
    order, parents, counts = elimination_tree(graph)
    pattern = _permuted(graph, order)
    if counts.sum() > min(most_entries, 2**31):
        return None

    # A column joins the last one's supernode if it is that one's parent and has the same rows.
    columns = np.arange(n_cells)
    is_first = np.r_[True, (parents[:-1] != columns[1:]) | (counts[:-1] != counts[1:] + 1)]
    is_first |= (columns - np.maximum.accumulate(columns * is_first)) % _WIDEST_SUPERNODE == 0
    first_column = np.r_[np.flatnonzero(is_first), n_cells]
    widths, heights = np.diff(first_column), counts[is_first]
    supernode_of = np.cumsum(is_first) - 1
    first_row, first_entry = np.r_[0, np.cumsum(heights)], np.r_[0, np.cumsum(heights * widths)]
    rows = _list_rows(
        *pattern, parents, np.where(is_first, first_row[supernode_of], -1), first_row[-1]
    )

    # Each run of a supernode's rows that are another one's columns is an update of that other.
    sources, targets = np.repeat(np.arange(len(widths)), heights), supernode_of[rows]
    starts = np.flatnonzero(np.r_[True, (np.diff(sources) != 0) | (np.diff(targets) != 0)])
    base = first_row[sources[starts]]
    runs = np.column_stack([sources[starts], starts - base, np.r_[starts[1:], len(rows)] - base])
    later = np.flatnonzero(targets[starts] != sources[starts])
    later = later[np.argsort(targets[starts][later], kind="stable")]
    is_narrow = (widths[runs[later, 0]] <= _NARROW) & (n_cells <= _MOST_CELLS_LISTED)
    bounds = np.arange(len(widths) + 1)
    wide, narrow = later[~is_narrow], later[is_narrow]
    updates, first_update = runs[wide], np.searchsorted(targets[starts][wide], bounds)
    supernode, start, stop = runs[narrow].T
    pairs = (stop - start) * (2 * heights[supernode] - start - stop + 1) // 2
    offsets = np.r_[0, np.cumsum(pairs * widths[supernode])]
    first_narrow = np.searchsorted(targets[starts][narrow], bounds)
    products = np.empty((offsets[-1], 3), dtype=np.uint32)
    _list_products(first_column, first_row, rows, first_entry, first_narrow, runs[narrow], products)

    # Find the entry of the factor into which each edge of the matrix goes.
    position = np.empty(n_cells, dtype=np.int64)
    position[order] = columns
    column, row = np.sort(position[edges], axis=0)
    supernode = supernode_of[column]
    depth = (
        np.searchsorted(sources * n_cells + rows, supernode * n_cells + row) - first_row[supernode]
    )
    entries = first_entry[supernode] + depth * widths[supernode] + column - first_column[supernode]
    by_entry = np.argsort(entries)
    return Plan(
        position,
        first_column,
        first_row,
        rows.astype(np.uint32),
        first_entry,
        first_update,
        updates.astype(np.int32),
        offsets[first_narrow],
        products,
        order,
        np.asarray(np.searchsorted(entries[by_entry], first_entry)),
        np.column_stack([by_entry, entries[by_entry]]).astype(np.uint32),
    )


def elimination_tree(graph: sparse.csr_array) -> tuple[Ints, Ints, Ints]:
    """Return the candidate order that needs the least work, with its elimination tree.

    Returns:
        The cell of each column, each column's parent (-1 for a root), and the number of entries in
        each column of the factor. The columns are in postorder.
    """
    trials = []
    for order in ordering.candidates(graph):
        parents, counts = _count_columns(*_permuted(graph, order))
        trials.append((counts @ counts, order, parents))
    _, order, parents = min(trials, key=lambda trial: trial[0])
    # Finishing each subtree before the next keeps the supernodes that update one in cache.
    order = order[_postorder(parents)]
    return order, *_count_columns(*_permuted(graph, order))


def _permuted(graph: sparse.csr_array, order: Ints) -> tuple[Ints, Ints]:
    """Return the CSR row starts and column indices of the graph in a new order."""
    permuted = graph[order][:, order]
    return permuted.indptr.astype(np.int64), permuted.indices.astype(np.int64)


@compiled("i8[::1](i8[::1])")
def _postorder(parents: Ints) -> Ints:
    """Return the columns in postorder: each subtree is contiguous, with its root last."""
    size = len(parents)
    # A forest hangs from one more node, which the index -1 reaches.
    sizes, ends, order = np.full(size + 1, 1), np.full(size + 1, size), np.full(size, 0)
    for column in range(size):
        sizes[parents[column]] += sizes[column]
    for column in range(size - 1, -1, -1):
        ends[column] = ends[parents[column]] - 1
        ends[parents[column]] -= sizes[column]
        order[ends[column]] = column
    return order


@compiled("UniTuple(i8[::1], 2)(i8[::1], i8[::1])")
def _count_columns(starts: Ints, neighbours: Ints) -> tuple[Ints, Ints]:
    """Return each column's parent in the elimination tree, and its number of entries in L."""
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


@compiled("i8[::1](i8[::1], i8[::1], i8[::1], i8[::1], i8)")
def _list_rows(starts: Ints, neighbours: Ints, parents: Ints, cursor: Ints, total: int) -> Ints:
    """Return the sorted rows of L in some columns, each list starting at its column's `cursor`.

    A column with a negative cursor is left out. `total` is the length of the result.
    """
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


@compiled("void(i8[::1], i8[::1], i8[::1], i8[::1], i8[::1], i8[:, ::1], u4[:, ::1])")
def _list_products(
    first_column: Ints,
    first_row: Ints,
    rows: Ints,
    first_entry: Ints,
    first_update: Ints,
    updates: Ints,
    products: np.ndarray,
) -> None:
    """Fill `products` with every multiplication of the given updates, as in `Plan.products`."""
    row_start, count = np.full(first_column[-1], 0), 0
    for supernode in range(len(first_column) - 1):
        width = first_column[supernode + 1] - first_column[supernode]
        for i in range(first_row[supernode + 1] - first_row[supernode]):
            row_start[rows[first_row[supernode] + i]] = (
                first_entry[supernode] + i * width - first_column[supernode]
            )
        for update in range(first_update[supernode], first_update[supernode + 1]):
            source, start, stop = updates[update, 0], updates[update, 1], updates[update, 2]
            depth, top = first_column[source + 1] - first_column[source], first_row[source]
            for k in range(depth):
                for i in range(start, first_row[source + 1] - top):
                    for j in range(start, min(stop, i + 1)):
                        products[count, 0] = row_start[rows[top + i]] + rows[top + j]
                        products[count, 1] = first_entry[source] + i * depth + k
                        products[count, 2] = first_entry[source] + j * depth + k
                        count += 1


@compiled("i8[::1](i8, i8[:, ::1], i8)")
def label_components(size: int, edges: Ints, count: int) -> Ints:
    """Label each cell by the lowest cell that the first `count` edges connect it to.

    This is union-find. SciPy's routine would add its sparse solvers to every start-up.
    """
    lowest = np.arange(size)
    for edge in range(count):
        first, second = edges[0, edge], edges[1, edge]
        while first != second:
            first, second = max(first, second), min(first, second)
            above = lowest[first]
            lowest[first] = min(lowest[above], second)  # skipping a step keeps the chains short
            first = second if above == first else above
    for cell in range(size):
        lowest[cell] = lowest[lowest[cell]]
    return lowest
