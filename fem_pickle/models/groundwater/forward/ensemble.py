"""A steady ensemble is assembled, factored and solved with one member in each SIMD lane.

This is an accelerator for the commonest case: two-point fluxes, with nothing uncertain but log_k.
Any other case assembles its members in NumPy, and shares only the batched Cholesky.
"""

from functools import cached_property

import numpy as np
from numba import float32, int64

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.engines.linear import require_finite
from fem_pickle.models.groundwater.forward.confined import linear_system
from fem_pickle.models.groundwater.forward.system import FlowSystem
from fem_pickle.models.parameter_map import Coefficient
from fem_pickle.models.solvers.cholesky import BatchedCholesky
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
from fem_pickle.numerics.cores import thread_map
from fem_pickle.numerics.jit import compiled
from fem_pickle.numerics.simd import load, store, zero_row


class SteadyEnsemble:
    """The ensemble of a steady flow system. `linear` has one load case for each state."""

    def __init__(self, system: FlowSystem, is_shared: bool) -> None:
        states, given = np.arange(system.site.table.n_states), system.stresses
        acts = np.array([[case.state in (0, s) for case in system.cases] for s in states], float)
        stresses = Coefficient(acts @ given.base, given.index, acts @ given.weights)
        self._system, self.linear = system, linear_system(system, stresses, is_shared)

    @cached_property
    def _is_fused(self) -> bool:
        system, linear = self._system, self.linear
        is_plain = not (system.site.scheme.nodes or system.parameter_map.scalars)
        return (
            is_plain and linear.has_one_term_per_link and isinstance(linear.solver, BatchedCholesky)
        )

    @property
    def solves_float32(self) -> bool:
        return self._is_fused and self.linear.solver.is_wide  # type: ignore[attr-defined]

    def solve(
        self, members: Floats, states: Ints, out: Floats | None = None, datum: float = 0.0
    ) -> Floats:
        """Return u − datum, of shape (members, states, nodes). `out` must be contiguous."""
        if not self._is_fused:
            return self.linear.with_cases(states).ensemble(members, out)
        solver, (cells, resistances, levels, inflows) = self.linear.solver, self._network
        assert isinstance(solver, BatchedCholesky)
        shape = len(members), len(states), inflows.shape[1]
        u = np.empty(shape, members.dtype) if out is None else out
        network = cells, resistances, levels - datum, inflows[states]

        def work(part: slice) -> None:
            with np.errstate(over="ignore"):
                np.exp(np.negative(members[part], out=u[part, 0]), out=u[part, 0])
            workspace = solver.workspace(2 * inflows.shape[1] + cells.shape[1])
            # Single precision doubles the lanes of wide rows.
            factor, vectors = (each.view(u.dtype) for each in np.split(workspace, [solver.entries]))
            _solve_members(solver.plan, *network, u[part], factor, vectors)
            solver.workspaces.append(workspace)

        thread_map(work, solver.thread_shares(len(members)))
        require_finite(u, members)
        return u

    @cached_property
    def _network(self) -> tuple[Ints, Floats, Floats, Floats]:
        """Return the kernel's arrays, with the ratios and weights in the resistances."""
        mesh, stresses = self._system.mesh, self.linear.stresses.base
        links = mesh.connections.where(slice(mesh.n_active))
        _, _, ratio0, ratio1, weights, r0, r1, _, bed, of_bed = self._system.conductance_inputs(
            links
        )
        parts = np.broadcast_arrays(r0 / ratio0, r1 / ratio1, bed / of_bed, links.first)[:3]  # type: ignore[operator]
        rates = stresses[:, mesh.inflows.rows] * mesh.inflows.shares
        inflows = [np.bincount(mesh.inflows.nodes, each, len(mesh.points)) for each in rates]
        levels = stresses[0, links.rows[mesh.n_inner :]]
        return (
            np.ascontiguousarray(links.cells.T),
            np.array(parts) / weights,
            levels,
            np.array(inflows, float),
        )


_NETWORK = PLAN, int64[:, ::1], TABLE, VECTOR, TABLE


@compiled(
    (*_NETWORK, WIDE, TABLE, TABLE),
    (*_NETWORK, *[WIDE] * 3),
    (*_NETWORK, *[float32[:, :, ::1]] * 3),
)
def _solve_members(
    plan: Plan,
    cells: Ints,
    resistances: Floats,
    levels: Floats,
    inflows: Floats,
    members: Floats,
    factor: Floats,
    vectors: Floats,
) -> None:
    """Solve `members`, of shape (members, states, cells), in place. Their first state holds 1 / k.

    A connection has the resistance resistances[0] / k[cells[0]] + resistances[1] / k[cells[1]] +
    resistances[2]. The first ones join two cells, and the others a cell and one of the `levels`.
    """
    position, n_cells, n_inner = plan.position, len(plan.position), len(plan.links)
    x, diagonal = vectors[:n_cells], vectors[n_cells : 2 * n_cells]
    couplings = vectors[2 * n_cells :]
    width = vectors.size // len(vectors)
    in_order = np.arange(n_cells)
    for start in range(0, len(members), width):
        into_lanes(members[start : start + width, 0], in_order, x)
        for cell in range(n_cells):
            store(diagonal, cell, zero_row(x))
        for link in range(cells.shape[1]):
            first, second = cells[0, link], cells[1, link]
            within = resistances[0, link] * load(x, first) + resistances[1, link] * load(x, second)
            conductance = 1.0 / (within + resistances[2, link])
            store(diagonal, first, load(diagonal, first) + conductance)
            store(couplings, link, conductance)
            if link < n_inner:
                store(diagonal, second, load(diagonal, second) + conductance)
        factorise_lanes(plan, diagonal, couplings, factor)
        for state in range(len(inflows)):
            for cell in range(n_cells):
                store(x, position[cell], zero_row(x) + inflows[state, cell])
            for link in range(n_inner, cells.shape[1]):
                place, conductance = position[cells[0, link]], load(couplings, link)
                store(x, place, load(x, place) + conductance * load(levels, link - n_inner))
            substitute(plan, factor, x)
            out_of_lanes(x, position, members[start : start + width, state])
