"""The structure of a sparse Cholesky factor, which all members of an ensemble share."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Ints
from fem_pickle.numerics.cholesky import ordering
from fem_pickle.numerics.jit import compiled

# Wider panels would spend too long in their own unblocked factorisation.
_WIDEST_PANEL = 24
# Updates from panels this narrow are spelt out: their short loops would defeat branch prediction.
_NARROW = 2
# On larger meshes wide panels take the time, and the list would only take memory.
_MOST_SPELT_OUT = 30_000


class Plan(NamedTuple):
    """Panels: runs of columns with the same rows, each stored as a dense row-major block.

    The long lists have 32 bits, since every rank holds them.
    """

    position: Ints  # of each cell in the elimination order
    first_column: Ints  # (panels + 1,)
    first_row: Ints  # (panels + 1,), into rows
    rows: np.ndarray
    first_entry: Ints  # (panels + 1,), into the factor
    first_update: Ints  # (panels + 1,), into updates
    updates: np.ndarray  # (updates, 3): an earlier panel, and its range of rows in these columns
    first_product: Ints  # (panels + 1,), into products
    products: np.ndarray  # (products, 3), for narrow panels: an entry, less these two multiplied
    order: Ints  # the cell of each column
    first_link: Ints  # (panels + 1,), into links
    links: np.ndarray  # (inner links, 2): a link, and its entry in the factor


def analyse(n_cells: int, links: Ints, most_entries: float) -> Plan | None:
    """Plan the factor for links of shape (2, n), or give None if it would be too large."""
    both = np.hstack([links, links[::-1], np.tile(np.arange(n_cells), (2, 1))])
    graph = sparse.csr_array((np.ones(both.shape[1]), tuple(both)), shape=(n_cells, n_cells))
    order, parents, counts = elimination_tree(graph)
    pattern = _permuted(graph, order)
    if counts.sum() > min(most_entries, 2**31):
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
    later = np.flatnonzero(targets[starts] != sources[starts])
    later = later[np.argsort(targets[starts][later], kind="stable")]
    is_narrow = (widths[runs[later, 0]] <= _NARROW) & (n_cells <= _MOST_SPELT_OUT)
    bounds = np.arange(len(widths) + 1)
    wide, narrow = later[~is_narrow], later[is_narrow]
    updates, first_update = runs[wide], np.searchsorted(targets[starts][wide], bounds)
    panel, start, stop = runs[narrow].T
    pairs = (stop - start) * (2 * heights[panel] - start - stop + 1) // 2
    offsets = np.r_[0, np.cumsum(pairs * widths[panel])]
    first_narrow = np.searchsorted(targets[starts][narrow], bounds)
    products = np.empty((offsets[-1], 3), dtype=np.uint32)
    _spell_out(first_column, first_row, rows, first_entry, first_narrow, runs[narrow], products)

    position = np.empty(n_cells, dtype=np.int64)
    position[order] = columns
    column, row = np.sort(position[links], axis=0)
    panel = panel_of[column]
    depth = np.searchsorted(sources * n_cells + rows, panel * n_cells + row) - first_row[panel]
    entries = first_entry[panel] + depth * widths[panel] + column - first_column[panel]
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
    """An order with little fill, and in it each column's parent and count of entries."""
    trials = []
    for order in ordering.candidates(graph):
        parents, counts = _count_columns(*_permuted(graph, order))
        trials.append((counts @ counts, order, parents))
    _, order, parents = min(trials, key=lambda trial: trial[0])
    # Finishing each subtree before the next keeps a panel's sources in cache.
    order = order[_postorder(parents)]
    return order, *_count_columns(*_permuted(graph, order))


def _permuted(graph: sparse.csr_array, order: Ints) -> tuple[Ints, Ints]:
    permuted = graph[order][:, order]
    return permuted.indptr.astype(np.int64), permuted.indices.astype(np.int64)


@compiled("i8[::1](i8[::1])")
def _postorder(parents: Ints) -> Ints:
    """The columns with each subtree contiguous and its root last."""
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


@compiled("i8[::1](i8[::1], i8[::1], i8[::1], i8[::1], i8)")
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


@compiled("void(i8[::1], i8[::1], i8[::1], i8[::1], i8[::1], i8[:, ::1], u4[:, ::1])")
def _spell_out(
    first_column: Ints,
    first_row: Ints,
    rows: Ints,
    first_entry: Ints,
    first_update: Ints,
    updates: Ints,
    products: np.ndarray,
) -> None:
    """Fill `products` with every multiplication of the given updates."""
    row_start, count = np.full(first_column[-1], 0), 0
    for panel in range(len(first_column) - 1):
        width = first_column[panel + 1] - first_column[panel]
        for i in range(first_row[panel + 1] - first_row[panel]):
            row_start[rows[first_row[panel] + i]] = (
                first_entry[panel] + i * width - first_column[panel]
            )
        for update in range(first_update[panel], first_update[panel + 1]):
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
def label_components(size: int, links: Ints, count: int) -> Ints:
    """The lowest cell that the first `count` links connect each cell to.

    SciPy's routine would add its sparse solvers to every start-up.
    """
    lowest = np.arange(size)
    for link in range(count):
        first, second = links[0, link], links[1, link]
        while first != second:
            first, second = max(first, second), min(first, second)
            above = lowest[first]
            lowest[first] = min(lowest[above], second)  # skipping a step keeps the chains short
            first = second if above == first else above
    for cell in range(size):
        lowest[cell] = lowest[lowest[cell]]
    return lowest
