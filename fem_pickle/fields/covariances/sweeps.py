"""Compute the sparse factor I − B of a Vecchia approximation, and solve with it, in Numba.

Row i of B has the entries `weights[i]` in the columns `neighbours[i]`, all before i. A cell with
too few predecessors lists itself in the spare places, with no weight.
"""

from typing import Any

import numba
import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.fields.profiles import profile
from fem_pickle.numerics.jit import compiled
from fem_pickle.numerics.simd import LANES, aligned, load, store

_FIELDS_AT_ONCE = 4 * LANES
# Fields are transposed in tiles of this many cells, which stay in the first-level cache.
_TILE = 64


@compiled(
    "void(i8, f8, f8, f8[:, ::1], f8[:, ::1], i8[:, ::1], i8, f8[:, ::1])",
    fastmath={"contract", "reassoc"},
)
def regress_on_neighbours(
    order: int,
    variance: float,
    floor: float,
    scaled: Floats,
    low_rank: Floats,
    neighbours: Ints,
    first: int,
    out: Floats,
) -> None:
    """Regress each cell from `first` on upon its neighbours, by a small Cholesky factorisation.

    The covariance is the kernel's less `low_rank @ low_rank.T`, with `floor` added to its diagonal.

    Args:
        order: The kernel's value in `profiles.ORDERS`.
        scaled: The cells' places, in correlation lengths.
        out: Gets a row for each cell: its weights, and then its conditional std.
    """
    most = neighbours.shape[1]
    group, packed = np.empty(most + 1, np.int64), np.empty((most + 1) * (most + 2) // 2)
    root = np.empty((most + 1, most + 1))
    for row in range(len(out)):
        count = 0
        while count < most and neighbours[first + row, count] < first + row:
            group[count] = neighbours[first + row, count]
            count += 1
        group[count], entry = first + row, 0
        for i in range(count + 1):
            for j in range(i + 1):
                total = 0.0
                for axis in range(scaled.shape[1]):
                    total += (scaled[group[i], axis] - scaled[group[j], axis]) ** 2
                packed[entry] = total
                entry += 1
        profile(order, variance, packed[:entry])
        entry = 0
        for i in range(count + 1):
            own = low_rank[group[i]]
            for j in range(i + 1):
                other, total = low_rank[group[j]], 0.0
                for k in range(len(own)):
                    total += own[k] * other[k]
                for k in range(j):
                    total += root[i, k] * root[j, k]
                left = packed[entry] - total
                root[i, j] = left / root[j, j] if j < i else np.sqrt(max(left, 0.0) + floor)
                entry += 1
        out[row, :most], out[row, most] = 0.0, root[count, count]
        for i in range(count - 1, -1, -1):
            total = root[count, i]
            for k in range(i + 1, count):
                total -= root[k, i] * out[row, k]
            out[row, i] = total / root[i, i]


def sweep(neighbours: Ints, weights: Floats, fields: Floats, transposed: bool) -> None:
    """Multiply each row of `fields` in place by (I − B)⁻¹ or its transpose, by substitution."""
    if len(fields) == 1:
        _sweep_one(neighbours, weights, fields[0], transposed)
    else:
        _sweep_many(neighbours, weights, fields, aligned(4 * len(neighbours)), transposed)


@compiled("void(i8[:, ::1], f8[:, ::1], f8[::1], b1)", fastmath=True)
def _sweep_one(neighbours: Ints, weights: Floats, field: Floats, transposed: bool) -> None:
    """Substitute forwards for one field, or backwards if `transposed`."""
    for step in range(len(field)):
        cell = len(field) - 1 - step if transposed else step
        value = field[cell]
        if transposed:
            for k in range(neighbours.shape[1]):
                field[np.uint64(neighbours[cell, k])] += weights[cell, k] * value
        else:
            for k in range(neighbours.shape[1]):
                value += weights[cell, k] * field[np.uint64(neighbours[cell, k])]
            field[cell] = value


@numba.njit(inline="always")
def _store_four(x: Floats, row: int, a: Any, b: Any, c: Any, d: Any) -> None:
    store(x, row, a)
    store(x, row + 1, b)
    store(x, row + 2, c)
    store(x, row + 3, d)


@numba.njit
def _sweep_lanes(neighbours: Ints, weights: Floats, x: Floats, transposed: bool) -> None:
    """Substitute for 16 fields at once. A cell has four SIMD rows of `x`, kept in registers."""
    for step in range(len(neighbours)):
        cell = len(neighbours) - 1 - step if transposed else step
        a, b = load(x, 4 * cell), load(x, 4 * cell + 1)
        c, d = load(x, 4 * cell + 2), load(x, 4 * cell + 3)
        for k in range(neighbours.shape[1]):
            other, weight = 4 * neighbours[cell, k], weights[cell, k]
            e, f, g, h = load(x, other), load(x, other + 1), load(x, other + 2), load(x, other + 3)
            if transposed:
                _store_four(
                    x, other, e + weight * a, f + weight * b, g + weight * c, h + weight * d
                )
            else:
                a, b, c, d = a + weight * e, b + weight * f, c + weight * g, d + weight * h
        _store_four(x, 4 * cell, a, b, c, d)


@compiled("void(i8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], b1)")
def _sweep_many(
    neighbours: Ints, weights: Floats, fields: Floats, workspace: Floats, transposed: bool
) -> None:
    """Copy the fields into SIMD lanes, 16 at a time, substitute, and copy them back."""
    size, flat = len(neighbours), workspace.reshape(-1)
    for first in range(0, len(fields), _FIELDS_AT_ONCE):
        used = min(_FIELDS_AT_ONCE, len(fields) - first)
        for start in range(0, size, _TILE):
            for lane in range(_FIELDS_AT_ONCE):
                field = fields[first + min(lane, used - 1)]
                for cell in range(start, min(start + _TILE, size)):
                    flat[np.uint64(cell * _FIELDS_AT_ONCE + lane)] = field[np.uint64(cell)]
        _sweep_lanes(neighbours, weights, workspace, transposed)
        for start in range(0, size, _TILE):
            for lane in range(used):
                field = fields[first + lane]
                for cell in range(start, min(start + _TILE, size)):
                    field[np.uint64(cell)] = flat[np.uint64(cell * _FIELDS_AT_ONCE + lane)]
