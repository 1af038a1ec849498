"""Do the symbolic analysis of a multifrontal LU: group the columns into a tree of dense fronts."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Ints
from fem_pickle.numerics.cholesky.symbolic import elimination_tree

# A subtree of so few columns is one front: zeros cost less there than bookkeeping does.
_LEAF = 16
# The share of zeros that a front may take on by growing.
_ZEROS = 0.25
# Inverting a wider block would cost more than passing on its update does.
_WIDEST = 64


class Fronts(NamedTuple):
    """The fronts are dense blocks in which the columns are eliminated, children before parents.

    A front has k columns of its own and r further rows. Its part of the factor is three row-major
    blocks: k × k, r × k and k × r. It passes an r × r update on to its parent.
    """

    order: Ints  # the unknown of each column
    first_column: Ints  # (fronts + 1,)
    first_row: Ints  # (fronts + 1,), into rows
    rows: Ints
    in_parent: Ints  # for each of rows: its place among the parent's columns and rows
    first_child: Ints  # (fronts + 1,), into children
    children: Ints
    first_entry: Ints  # (fronts + 1,), into the factor
    updates: Ints  # (fronts + 1,): each r × r update's start in the workspace, then its size
    destinations: Ints  # in the factor, of each entry of the matrix


def analyse(matrix: sparse.csr_array) -> Fronts:
    """Return the fronts for a matrix's pattern, which is first made symmetric."""
    size = matrix.shape[0]
    pattern = sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    graph = sparse.csr_array(pattern + pattern.T + sparse.eye_array(size))
    order, parents, counts = elimination_tree(graph)
    first_column, graph = _first_columns(parents.tolist(), counts.tolist()), graph[order][:, order]
    widths = np.diff(first_column)
    front_of = np.repeat(np.arange(len(widths)), widths)
    rows, children = list[Ints](), [list[int]() for _ in widths]
    parent_fronts = np.full(len(widths), -1)
    for front, end in enumerate(first_column[1:].tolist()):
        own = graph.indices[graph.indptr[first_column[front]] : graph.indptr[end]]
        every = np.concatenate([own, *(rows[child] for child in children[front])])
        rows.append(np.unique(every[every >= end]))
        if len(rows[-1]):
            parent_fronts[front] = front_of[rows[-1][0]]
            children[parent_fronts[front]].append(front)
    heights = np.array([*map(len, rows)])
    first_row, flat = np.r_[0, np.cumsum(heights)], np.concatenate(rows).astype(np.int64)
    keys = np.repeat(np.arange(len(widths)), heights) * size + flat

    def place(fronts: Ints, columns: Ints) -> Ints:
        """Return the index of each column among its front's own columns and further rows."""
        below = np.searchsorted(keys, fronts * size + columns) - first_row[fronts] + widths[fronts]
        return np.where(front_of[columns] == fronts, columns - first_column[fronts], below)

    position = np.argsort(order)
    down, across = np.repeat(position, np.diff(matrix.indptr)), position[matrix.indices]
    fronts = front_of[np.minimum(down, across)]
    i, j, k, r = place(fronts, down), place(fronts, across), widths[fronts], heights[fronts]
    first_entry = np.r_[0, np.cumsum(widths * (widths + 2 * heights))]
    return Fronts(
        order,
        first_column,
        first_row,
        flat,
        place(np.repeat(parent_fronts, heights), flat),
        np.r_[0, np.cumsum([*map(len, children)])],
        np.array([child for each in children for child in each], np.int64),
        first_entry,
        _update_offsets(parent_fronts, children, heights**2),
        first_entry[fronts] + np.where(j < k, i * k + j, k * (k + r) + i * r + j - k),
    )


def _first_columns(parents: list[int], counts: list[int]) -> Ints:
    """Return the first column of each front, and then the number of columns.

    Columns of the elimination tree are merged while that stores few zeros (relaxed supernodes).
    """
    sizes = [1] * (len(parents) + 1)
    for column, parent in enumerate(parents):
        sizes[parent] += sizes[column]
    starts, zeros = list[int](), 0
    for column, parent in enumerate(parents):
        if sizes[column] <= _LEAF:
            if parent < 0 or sizes[parent] > _LEAF:
                starts.append(column + 1 - sizes[column])
                zeros = 0
            continue
        width = column - starts[-1]
        zeros += width * (counts[column] + 1 - counts[column - 1])
        is_sparse = width >= _LEAF // 2 and zeros > _ZEROS * width * (counts[column] + width / 2)
        if is_sparse or width >= _WIDEST:
            starts.append(column)
            zeros = 0
    return np.array([*starts, len(parents)])


def _update_offsets(parent_fronts: Ints, children: list[list[int]], sizes: Ints) -> Ints:
    """Return where each front's update starts in the workspace, and then the workspace's size.

    There are two stacks, for odd and even depths, so that no update overwrites its children's.
    """
    stack_of, offsets = np.zeros((2, len(parent_fronts)), np.int64)
    for front in range(len(parent_fronts) - 1, -1, -1):
        stack_of[front] = 1 - stack_of[parent_fronts[front]] if parent_fronts[front] >= 0 else 0
    tops = [0, 0]
    for front, stack in enumerate(stack_of.tolist()):
        offsets[front] = tops[stack]
        tops[stack] += sizes[front]
        if children[front]:
            tops[1 - stack] = offsets[children[front][0]]
    stack_size = (offsets + sizes).max()
    return np.r_[offsets + stack_of * stack_size, 2 * stack_size]
