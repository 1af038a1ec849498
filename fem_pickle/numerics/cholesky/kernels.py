"""The Numba kernels do a supernodal Cholesky factorisation A = L Lᵀ, and solve with it.

Each SIMD lane holds one matrix or one right-hand side (see `numerics.simd`). A matrix is given by
its `diagonal`, and by `couplings`: minus its entries on the edges that `symbolic.analyse` was
given. The factor's diagonal is stored inverted. The kernels release the interpreter lock.
"""

import numba
import numpy as np
from numba import float64

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.numerics.cholesky.symbolic import Plan
from fem_pickle.numerics.jit import compiled
from fem_pickle.numerics.simd import load, sqrt, store, zero_row

# Numba's type of a Plan, taken from an example, and of arrays with one, two and three axes.
_flat, _short = np.zeros(1, dtype=np.int64), np.zeros((1, 1), dtype=np.uint32)
_updates = _short.astype(np.int32)
PLAN = numba.typeof(
    Plan._make(
        [*[_flat] * 3, _short[0], _flat, _flat, _updates, _flat, _short, _flat, _flat, _short]
    )
)
VECTOR, TABLE, WIDE = float64[::1], float64[:, ::1], float64[:, :, ::1]
# Fields are transposed in tiles of this many cells, which stay in the first-level cache.
_TILE = 128


@numba.njit(error_model="numpy")
def factorise_lanes(plan: Plan, diagonal: Floats, couplings: Floats, factor: Floats) -> None:
    """Fill `factor` with L for the matrix in each lane, by the left-looking supernodal method.

    The arguments have a SIMD row for each cell, each edge and each entry of the factor. A matrix
    that is not positive definite leaves NaN or infinity in its lane.
    """
    first_column, first_row, rows = plan.first_column, plan.first_row, plan.rows
    first_entry, first_update, updates = plan.first_entry, plan.first_update, plan.updates
    first_product, products = plan.first_product, plan.products
    order, first_edge, edges = plan.order, plan.first_edge, plan.links
    row_start = np.empty(len(plan.position), dtype=np.int64)
    zero = zero_row(factor)
    for supernode in range(len(first_column) - 1):
        width = first_column[supernode + 1] - first_column[supernode]
        height, base = first_row[supernode + 1] - first_row[supernode], first_entry[supernode]
        # A supernode is assembled only now, so that the factor passes through memory once.
        for entry in range(base, first_entry[supernode + 1]):
            store(factor, entry, zero)
        for j in range(width):
            store(factor, base + j * width + j, load(diagonal, order[first_column[supernode] + j]))
        for edge in range(np.uint64(first_edge[supernode]), np.uint64(first_edge[supernode + 1])):
            entry = edges[edge, 1]
            store(factor, entry, load(factor, entry) - load(couplings, edges[edge, 0]))

        # Updates from narrow supernodes come from a list of single products.
        for step in range(
            np.uint64(first_product[supernode]), np.uint64(first_product[supernode + 1])
        ):
            product = load(factor, products[step, 1]) * load(factor, products[step, 2])
            store(factor, products[step, 0], load(factor, products[step, 0]) - product)
        for i in range(height if first_update[supernode] < first_update[supernode + 1] else 0):
            row_start[rows[first_row[supernode] + i]] = base + i * width - first_column[supernode]

        for update in range(first_update[supernode], first_update[supernode + 1]):
            source, start, stop = updates[update, 0], updates[update, 1], updates[update, 2]
            depth = first_column[source + 1] - first_column[source]
            top, entries = first_row[source], first_entry[source]
            end = first_row[source + 1] - top
            i = start
            # Blocks of 4 rows by 2 columns do 8 multiplications for 6 loads. They may reach above
            # the diagonal, where the supernode has room that nothing reads.
            while i + 4 <= end:
                a0 = entries + i * depth
                a1, a2, a3 = a0 + depth, a0 + 2 * depth, a0 + 3 * depth
                t0, t1 = row_start[rows[top + i]], row_start[rows[top + i + 1]]
                t2, t3 = row_start[rows[top + i + 2]], row_start[rows[top + i + 3]]
                j, last = start, min(stop, i + 4)
                while j < last:
                    b, column = entries + j * depth, rows[top + j]
                    s0 = s1 = s2 = s3 = zero
                    if j + 1 < last:
                        n0 = n1 = n2 = n3 = zero
                        for k in range(depth):
                            left, right = load(factor, b + k), load(factor, b + depth + k)
                            v0, v1 = load(factor, a0 + k), load(factor, a1 + k)
                            v2, v3 = load(factor, a2 + k), load(factor, a3 + k)
                            s0, s1 = s0 + v0 * left, s1 + v1 * left
                            s2, s3 = s2 + v2 * left, s3 + v3 * left
                            n0, n1 = n0 + v0 * right, n1 + v1 * right
                            n2, n3 = n2 + v2 * right, n3 + v3 * right
                        following = rows[top + j + 1]
                        store(factor, t0 + following, load(factor, t0 + following) - n0)
                        store(factor, t1 + following, load(factor, t1 + following) - n1)
                        store(factor, t2 + following, load(factor, t2 + following) - n2)
                        store(factor, t3 + following, load(factor, t3 + following) - n3)
                    else:
                        for k in range(depth):
                            left = load(factor, b + k)
                            s0 = s0 + load(factor, a0 + k) * left
                            s1 = s1 + load(factor, a1 + k) * left
                            s2 = s2 + load(factor, a2 + k) * left
                            s3 = s3 + load(factor, a3 + k) * left
                    store(factor, t0 + column, load(factor, t0 + column) - s0)
                    store(factor, t1 + column, load(factor, t1 + column) - s1)
                    store(factor, t2 + column, load(factor, t2 + column) - s2)
                    store(factor, t3 + column, load(factor, t3 + column) - s3)
                    j += 2
                i += 4
            while i < end:
                a0, t0 = entries + i * depth, row_start[rows[top + i]]
                for j in range(start, min(stop, i + 1)):
                    b, target = entries + j * depth, t0 + rows[top + j]
                    s0 = load(factor, target)
                    for k in range(depth):
                        s0 = s0 - load(factor, a0 + k) * load(factor, b + k)
                    store(factor, target, s0)
                i += 1

        # The updated supernode gets a dense Cholesky factorisation, column by column.
        for j in range(width):
            b = base + j * width
            s0 = load(factor, b + j)
            for k in range(j):
                s0 = s0 - load(factor, b + k) * load(factor, b + k)
            pivot = 1.0 / sqrt(s0)
            store(factor, b + j, pivot)
            quads = (height - j - 1) // 4 if j > 1 else 0
            for i in range(j + 1, j + 1 + 4 * quads, 4):
                a0 = base + i * width
                a1, a2, a3 = a0 + width, a0 + 2 * width, a0 + 3 * width
                s0, s1 = load(factor, a0 + j), load(factor, a1 + j)
                s2, s3 = load(factor, a2 + j), load(factor, a3 + j)
                for k in range(j):
                    left = load(factor, b + k)
                    s0, s1 = s0 - load(factor, a0 + k) * left, s1 - load(factor, a1 + k) * left
                    s2, s3 = s2 - load(factor, a2 + k) * left, s3 - load(factor, a3 + k) * left
                store(factor, a0 + j, s0 * pivot)
                store(factor, a1 + j, s1 * pivot)
                store(factor, a2 + j, s2 * pivot)
                store(factor, a3 + j, s3 * pivot)
            for i in range(j + 1 + 4 * quads, height):
                a0 = base + i * width
                s0 = load(factor, a0 + j)
                for k in range(j):
                    s0 = s0 - load(factor, a0 + k) * load(factor, b + k)
                store(factor, a0 + j, s0 * pivot)


@compiled((PLAN, VECTOR, VECTOR, VECTOR))
def factorise(plan: Plan, diagonal: Floats, couplings: Floats, factor: Floats) -> None:
    """Fill `factor` with L for one matrix, given as flat arrays."""
    factorise_lanes(plan, diagonal, couplings, factor)


@numba.njit
def substitute(plan: Plan, factor: Floats, x: Floats) -> None:
    """Solve L Lᵀ x = b in place, where `x` holds b in the order of elimination.

    `factor` has a matrix in each lane, or is flat and serves all lanes.
    """
    first_column, first_row, rows = plan.first_column, plan.first_row, plan.rows
    for supernode in range(len(first_column) - 1):
        column, top = first_column[supernode], first_row[supernode]
        width = first_column[supernode + 1] - column
        if width == 1:
            base = plan.first_entry[supernode]
            known = load(x, column) * load(factor, base)
            store(x, column, known)
            for i in range(1, first_row[supernode + 1] - top):
                row = rows[np.uint64(top + i)]
                store(x, row, load(x, row) - load(factor, base + i) * known)
            continue
        for i in range(first_row[supernode + 1] - top):
            entry, row = plan.first_entry[supernode] + i * width, rows[top + i]
            total = load(x, row)
            for k in range(min(i, width)):
                total = total - load(factor, entry + k) * load(x, column + k)
            store(x, row, total * load(factor, entry + i) if i < width else total)
    for supernode in range(len(first_column) - 2, -1, -1):
        column, top = first_column[supernode], first_row[supernode]
        width = first_column[supernode + 1] - column
        if width == 1:
            base, total = plan.first_entry[supernode], load(x, column)
            for i in range(1, first_row[supernode + 1] - top):
                total = total - load(factor, base + i) * load(x, rows[np.uint64(top + i)])
            store(x, column, total * load(factor, base))
            continue
        for i in range(first_row[supernode + 1] - top - 1, -1, -1):
            entry, row = plan.first_entry[supernode] + i * width, rows[top + i]
            known = load(x, row)
            if i < width:
                known = known * load(factor, entry + i)
                store(x, row, known)
            for k in range(min(i, width)):
                store(x, column + k, load(x, column + k) - load(factor, entry + k) * known)


@numba.njit
def into_lanes(fields: Floats, position: Ints, x: Floats) -> None:
    """Copy each field into a lane of `x`, with cell i in row `position[i]`.

    Spare lanes repeat the last field.
    """
    size, lanes = len(position), x.reshape(len(x), -1)
    for start in range(0, size, _TILE):
        places = position[start : start + _TILE]
        for lane in range(lanes.shape[1]):
            field = fields[min(lane, len(fields) - 1), start : start + _TILE]
            for cell in range(len(places)):
                lanes[np.uint64(places[cell]), lane] = field[cell]


@numba.njit
def out_of_lanes(x: Floats, position: Ints, fields: Floats) -> None:
    """Copy the first lanes of `x` into the fields, which undoes `into_lanes`."""
    lanes = x.reshape(len(x), -1)
    for start in range(0, len(position), _TILE):
        places = position[start : start + _TILE]
        for lane in range(len(fields)):
            field = fields[lane, start : start + _TILE]
            for cell in range(len(places)):
                field[cell] = lanes[np.uint64(places[cell]), lane]


@compiled((PLAN, VECTOR, TABLE, TABLE, TABLE), (PLAN, VECTOR, TABLE, TABLE, WIDE))
def solve_many(plan: Plan, factor: Floats, rhs: Floats, out: Floats, x: Floats) -> None:
    """Solve with one factor for each row of `rhs`, into `out`.

    `x` is a workspace with a SIMD row for each cell.
    """
    width = x.size // len(x)
    for start in range(0, len(rhs), width):
        into_lanes(rhs[start : start + width], plan.position, x)
        substitute(plan, factor, x)
        out_of_lanes(x, plan.position, out[start : start + width])


@compiled((PLAN, TABLE, TABLE, WIDE, TABLE, TABLE), (PLAN, TABLE, TABLE, WIDE, WIDE, WIDE))
def solve_each(
    plan: Plan, diagonals: Floats, couplings: Floats, rhs: Floats, factor: Floats, workspace: Floats
) -> None:
    """Factor a matrix for each row of `diagonals`, and solve for its right-hand sides in place.

    `rhs` has the shape (matrices, right-hand sides, cells). `factor` needs a SIMD row for each
    entry of L, and `workspace` 2 × cells + edges rows.
    """
    size, width = len(plan.position), workspace.size // len(workspace)
    x, diagonal, coupling = workspace[:size], workspace[size : 2 * size], workspace[2 * size :]
    for start in range(0, len(diagonals), width):
        into_lanes(diagonals[start : start + width], np.arange(size), diagonal)
        into_lanes(couplings[start : start + width], np.arange(len(coupling)), coupling)
        factorise_lanes(plan, diagonal, coupling, factor)
        for which in range(rhs.shape[1]):
            into_lanes(rhs[start : start + width, which], plan.position, x)
            substitute(plan, factor, x)
            out_of_lanes(x, plan.position, rhs[start : start + width, which])
