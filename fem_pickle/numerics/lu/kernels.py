"""The Numba kernels do a multifrontal block LU factorisation, and solve with it.

A front [[A, B], [C, ·]] is stored as A⁻¹ (`own`), C (`below`) and A⁻¹B (`beside`), and its parent
subtracts the update C A⁻¹ B. Nothing is pivoted, which suits a diagonally dominant matrix. The
caller must check the factor of any other.
"""

import numpy as np
from numba import types

from fem_pickle.base.arrays import Floats
from fem_pickle.numerics.jit import compiled
from fem_pickle.numerics.lu.fronts import Fronts

_FRONTS = types.NamedUniTuple(types.int64[::1], len(Fronts._fields), Fronts)
_VECTOR, _MATRIX = types.float64[::1], types.float64[:, ::1]
_FAST = {"contract", "reassoc"}


@compiled(types.UniTuple(_MATRIX, 3)(_FRONTS, _VECTOR, types.int64), inline="always")
def _blocks(plan: Fronts, factor: Floats, front: int) -> tuple[Floats, Floats, Floats]:
    """Return views of a front's three blocks of the factor: k × k, r × k and k × r."""
    k = plan.first_column[front + 1] - plan.first_column[front]
    r, first = plan.first_row[front + 1] - plan.first_row[front], plan.first_entry[front]
    second, third = first + k * k, first + k * (k + r)
    return (
        factor[first:second].reshape(k, k),
        factor[second:third].reshape(r, k),
        factor[third : third + k * r].reshape(k, r),
    )


@compiled(types.void(_MATRIX), fastmath=_FAST)
def _invert(block: Floats) -> None:
    """Invert a block in place, by Gauss-Jordan elimination with no pivoting."""
    row = np.empty(len(block))
    for pivot in range(len(block)):
        scale = 1 / block[pivot, pivot]
        block[pivot, pivot] = 1
        for j in range(len(block)):
            row[j] = block[pivot, j] * scale
        for i in range(len(block)):
            share, block[i, pivot] = block[i, pivot], 0
            for j in range(len(block)):
                block[i, j] -= share * row[j]
        for j in range(len(block)):
            block[pivot, j] = row[j]


@compiled(types.void(_FRONTS, _VECTOR, _VECTOR, _VECTOR), fastmath=_FAST)
def factorise(plan: Fronts, entries: Floats, factor: Floats, workspace: Floats) -> None:
    """Fill `factor` for the matrix whose CSR data are `entries`.

    `factor` has `plan.first_entry[-1]` numbers. `workspace` has `plan.updates[-1]`, and holds each
    front's update until its parent takes it.
    """
    factor[:] = 0
    for n in range(len(entries)):
        factor[plan.destinations[n]] = entries[n]
    for front in range(len(plan.first_column) - 1):
        own, below, beside = _blocks(plan, factor, front)
        r, k = below.shape
        children = plan.children[plan.first_child[front] : plan.first_child[front + 1]]
        for child in children:
            places = plan.in_parent[plan.first_row[child] : plan.first_row[child + 1]]
            size, inner = len(places), np.searchsorted(places, k)
            for a in range(size):
                child_update, i = workspace[plan.updates[child] + a * size :], places[a]
                into = own[i] if a < inner else below[i - k]
                for b in range(inner):
                    into[np.uint64(places[b])] -= child_update[np.uint64(b)]
                for b in range(inner, size if a < inner else inner):
                    beside[i, np.uint64(places[b] - k)] -= child_update[np.uint64(b)]
        _invert(own)
        if r == 0:
            continue
        np.dot(own, beside.copy(), beside)
        update = workspace[plan.updates[front] : plan.updates[front] + r * r].reshape(r, r)
        np.dot(below, beside, update)
        for child in children:
            places = plan.in_parent[plan.first_row[child] : plan.first_row[child + 1]]
            size, inner = len(places), np.searchsorted(places, k)
            outer = (places[inner:] - k).astype(np.uint64)
            for a in range(len(outer)):
                child_update = workspace[plan.updates[child] + (inner + a) * size + inner :]
                into = update[outer[a]]
                for b in range(len(outer)):
                    into[outer[b]] += child_update[np.uint64(b)]


@compiled(types.void(_FRONTS, _VECTOR, _VECTOR), fastmath=_FAST)
def solve_one(plan: Fronts, factor: Floats, x: Floats) -> None:
    """Solve A x = b in place, where `x` holds b in the order of `plan.order`."""
    count, work = len(plan.first_column) - 1, np.empty(len(x))
    for front in range(count):
        own, below, _ = _blocks(plan, factor, front)
        part, rows = x[plan.first_column[front] :], plan.rows[plan.first_row[front] :]
        for i in range(len(own)):
            total = 0.0
            for j in range(len(own)):
                total += own[i, j] * part[j]
            work[i] = total
        for i in range(len(own)):
            part[i] = work[i]
        for i in range(len(below)):
            total = 0.0
            for j in range(len(own)):
                total += below[i, j] * work[j]
            x[rows[i]] -= total
    for front in range(count - 1, -1, -1):
        beside = _blocks(plan, factor, front)[2]
        part, rows = x[plan.first_column[front] :], plan.rows[plan.first_row[front] :]
        for j in range(beside.shape[1]):
            work[j] = x[rows[j]]
        for i in range(len(beside)):
            total = 0.0
            for j in range(beside.shape[1]):
                total += beside[i, j] * work[j]
            part[i] -= total


@compiled(types.void(_FRONTS, _VECTOR, _MATRIX, types.boolean), fastmath=_FAST)
def solve_many(plan: Fronts, factor: Floats, x: Floats, transposed: bool) -> None:
    """Solve A x = b or Aᵀx = b in place for each column of `x`, in the order of `plan.order`."""
    count, n_rhs = len(plan.first_column) - 1, x.shape[1]
    most = max(np.diff(plan.first_column).max(), np.diff(plan.first_row).max())
    inner, outer = np.empty((most, n_rhs)), np.empty((most, n_rhs))
    for front in range(count):
        own, below, beside = _blocks(plan, factor, front)
        (r, k), rows = below.shape, plan.rows[plan.first_row[front] :]
        part = x[plan.first_column[front] : plan.first_column[front + 1]]
        if not transposed:
            np.dot(own, part, inner[:k])
            for i in range(k):
                for j in range(n_rhs):
                    part[i, j] = inner[i, j]
        if r and transposed:
            np.dot(beside.T, part, outer[:r])
        elif r:
            np.dot(below, part, outer[:r])
        for i in range(r):
            into = x[rows[i]]
            for j in range(n_rhs):
                into[j] -= outer[i, j]
    for front in range(count - 1, -1, -1):
        own, below, beside = _blocks(plan, factor, front)
        (r, k), rows = below.shape, plan.rows[plan.first_row[front] :]
        part = x[plan.first_column[front] : plan.first_column[front + 1]]
        for i in range(r):
            known = x[rows[i]]
            for j in range(n_rhs):
                outer[i, j] = known[j]
        if r == 0:
            inner[:k] = 0
        elif transposed:
            np.dot(below.T, outer[:r], inner[:k])
        else:
            np.dot(beside, outer[:r], inner[:k])
        into = inner if transposed else part
        for i in range(k):
            for j in range(n_rhs):
                into[i, j] = part[i, j] - inner[i, j]
        if transposed:
            np.dot(own.T, inner[:k], part)
