"""A network assembled, factored and solved for one member in each SIMD lane."""

import numba
import numpy as np
from numba import int64

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.flow.conductance import in_series
from fem_pickle.numerics.cholesky.kernels import (
    PLAN,
    TABLE,
    VECTOR,
    WIDE,
    factorise_lanes,
    into_lanes,
    out_of_lanes,
    substitute,
)
from fem_pickle.numerics.cholesky.symbolic import Plan
from fem_pickle.numerics.jit import compiled
from fem_pickle.numerics.lanes import load, store, zero_row

_in_series = numba.njit(in_series, error_model="numpy")
_MEMBERS = PLAN, int64[:, ::1], TABLE, VECTOR, TABLE, WIDE


@compiled((*_MEMBERS, TABLE, TABLE), (*_MEMBERS, WIDE, WIDE))
def solve_members(
    plan: Plan,
    cells: Ints,
    resistances: Floats,
    levels: Floats,
    inflows: Floats,
    members: Floats,
    factor: Floats,
    room: Floats,
) -> None:
    """Assemble, factor and solve a network for each of `members`, in place.

    `members` has shape (members, states, cells), and comes with 1 / k as its first state. `room`
    has 2 × cells + links rows.
    """
    position, n_cells, n_inner = plan.position, len(plan.position), len(plan.links)
    x, diagonal, couplings = room[:n_cells], room[n_cells : 2 * n_cells], room[2 * n_cells :]
    width, in_order = room.size // len(room), np.arange(n_cells)
    for start in range(0, len(members), width):
        into_lanes(members[start : start + width, 0], in_order, x)
        for cell in range(n_cells):
            store(diagonal, cell, zero_row(x))
        for link in range(cells.shape[1]):
            first, second = cells[0, link], cells[1, link]
            conductance = _in_series(
                resistances[0, link] * load(x, first),
                resistances[1, link] * load(x, second),
                resistances[2, link],
            )
            store(diagonal, first, load(diagonal, first) + conductance)
            store(couplings, link, conductance)
            if link < n_inner:
                store(diagonal, second, load(diagonal, second) + conductance)
        factorise_lanes(plan, diagonal, couplings, factor)
        for state in range(len(inflows)):
            for cell in range(n_cells):
                store(x, position[cell], zero_row(x) + inflows[state, cell])
            for link in range(n_inner, cells.shape[1]):
                place, pull = position[cells[0, link]], load(couplings, link)
                store(x, place, load(x, place) + pull * load(levels, link - n_inner))
            substitute(plan, factor, x)
            out_of_lanes(x, position, members[start : start + width, state])
