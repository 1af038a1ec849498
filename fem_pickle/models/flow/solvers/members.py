"""A network assembled, factored and solved for one member in each SIMD lane."""

import numba
import numpy as np
from numba import float32, int64

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.flow.conductance import in_series
from fem_pickle.models.flow.dials import NO_TIES, Ties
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
from fem_pickle.numerics.simd import load, store, zero_row

_in_series = numba.njit(in_series, error_model="numpy")
_MEMBERS = PLAN, int64[:, ::1], TABLE, VECTOR, TABLE, numba.typeof((NO_TIES,) * 3), TABLE
_SINGLE = float32[:, :, ::1]


@compiled(
    (*_MEMBERS, WIDE, TABLE, TABLE, TABLE), (*_MEMBERS, *[WIDE] * 4), (*_MEMBERS, *[_SINGLE] * 4)
)
def solve_members(
    plan: Plan,
    cells: Ints,
    resistances: Floats,
    levels: Floats,
    inflows: Floats,
    ties: tuple[Ties, Ties, Ties],
    turns: Floats,
    members: Floats,
    factor: Floats,
    room: Floats,
    turned: Floats,
) -> None:
    """Assemble, factor and solve a network for each of `members`, in place.

    `members` has shape (members, states, cells), and comes with 1 / k as its first state. `room`
    has 2 × cells + links rows, and `turned` more rows than there are numbers. `ties` are those of
    films, levels and inflows. A tied film comes with an infinite resistance, and is added apart.
    """
    position, n_cells, n_inner = plan.position, len(plan.position), len(plan.links)
    x, diagonal, couplings = room[:n_cells], room[n_cells : 2 * n_cells], room[2 * n_cells :]
    width, in_order = room.size // len(room), np.arange(n_cells)
    films, shifts, added = ties
    for start in range(0, len(members), width):
        into_lanes(turns[start : start + width], np.arange(turns.shape[1]), turned)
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
        for tie in range(len(films.places)):
            link = n_inner + films.places[tie]
            first = cells[0, link]
            film = films.weights[tie] * load(turned, films.numbers[tie])
            conductance = _in_series(resistances[0, link] * load(x, first), 0.0, film)
            store(diagonal, first, load(diagonal, first) + conductance)
            store(couplings, link, conductance)
        factorise_lanes(plan, diagonal, couplings, factor)
        entry = 0
        for state in range(len(inflows)):
            for cell in range(n_cells):
                store(x, position[cell], zero_row(x) + inflows[state, cell])
            for link in range(n_inner, cells.shape[1]):
                place, pull = position[cells[0, link]], load(couplings, link)
                store(x, place, load(x, place) + pull * load(levels, link - n_inner))
            for tie in range(len(shifts.places)):
                link = n_inner + shifts.places[tie]
                place, pull = position[cells[0, link]], load(couplings, link) * shifts.weights[tie]
                store(x, place, load(x, place) + pull * load(turned, shifts.numbers[tie]))
            while entry < len(added.places) and added.places[entry] < (state + 1) * n_cells:
                place = position[added.places[entry] - state * n_cells]
                inflow = added.weights[entry] * load(turned, added.numbers[entry])
                store(x, place, load(x, place) + inflow)
                entry += 1
            substitute(plan, factor, x)
            out_of_lanes(x, position, members[start : start + width, state])
