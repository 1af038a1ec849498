"""The equations of flow on linear elements, and the flows through its boundaries and sources."""

from collections.abc import Callable, Hashable
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.flow.elements.loads import HOLDING, Load
from fem_pickle.models.flow.elements.stiffness import Stiffness
from fem_pickle.models.flow.network import Network
from fem_pickle.models.flow.solvers.choice import SolverSettings, choose_solver
from fem_pickle.models.flow.solvers.interface import Solver, require_finite
from fem_pickle.models.flow.terms import INFLOWS
from fem_pickle.models.flow.wiring import Wiring
from fem_pickle.models.nodal.system import Factored, Total
from fem_pickle.models.spaces import Number
from fem_pickle.numerics.ranks import blocks
from fem_pickle.numerics.simd import LANES

# The numbers in the matrices that are assembled at once.
_AT_ONCE = 2**21


@dataclass(frozen=True)
class _Forcing:
    """What the conditions give, at some values of the numbers."""

    amounts: list[tuple[Floats, Floats]]  # see `Load.amounts`
    films: Floats  # data of the matrix
    inflows: Floats  # (states, nodes)
    levels: Floats


class ElementSystem:
    """See `System`. A total's key is that of a condition, or a pumped well's row in the wiring."""

    is_costly = False

    def __init__(
        self,
        stiffness: Stiffness,
        wiring: Wiring,
        count: int,
        numbers: tuple[Number, ...],
        settings: SolverSettings,
    ) -> None:
        self.stiffness, self.nodes, self._wiring = stiffness, stiffness.nodes, wiring
        self.numbers, self.count, self._cells = numbers, count, stiffness.grid.n_cells
        self._loads = [Load(term, stiffness, wiring.fixed) for term in wiring.terms]
        self._holding = {n: load for n, load in enumerate(self._loads) if load.term.kind in HOLDING}
        self._holders = sum(
            (load.holds for load in self._holding.values()), np.zeros(len(self.nodes))
        )
        self.held, rows, columns = self._holders > 0, stiffness.rows, stiffness.columns
        self._is_free, self._diagonal = (
            ~self.held[rows] & ~self.held[columns],
            np.flatnonzero(rows == columns),
        )
        self._links = np.flatnonzero(self._is_free & (rows < columns))
        pattern = Network(
            np.array([rows[self._links], columns[self._links]]),
            np.empty(0),
            np.empty(0),
            np.empty((1, len(self.nodes))),
        )
        self.solver: Solver = choose_solver(
            pattern,
            self.nodes.points,
            MPI.COMM_SELF,
            settings.model_copy(update={"ranks_per_solve": 1}),
        )
        self.thread_safe = self.solver.thread_safe
        self._central = self._forcing_at(np.array([number.centre for number in numbers]))
        self._radii: dict[int, float] = {}

    def with_numbers(self, numbers: tuple[Number, ...]) -> "ElementSystem":
        other = copy(self)
        other.numbers = numbers
        return other

    def levels(self, values: Floats) -> tuple[Floats, Floats]:
        return self._forcing(values).levels, self._by_numbers(values, lambda each: each.levels)

    @np.errstate(all="ignore")  # an overflow is reported once, at the end
    def solve(self, values: Floats) -> tuple[Floats, Factored]:
        diagonals, couplings, sides, starts = self._assembled(values[None], np.arange(self.count))
        solve = self.solver.factor(diagonals[0], couplings[0])
        require_finite(u := starts + solve(sides[0]), values[: self._cells])
        return u, Factored(solve, solve)

    @np.errstate(all="ignore")
    def ensemble(self, members: Floats, states: Ints) -> Floats:
        found = np.empty((len(members), len(states), len(self.nodes)))
        for some in blocks(len(members), LANES * max(1, _AT_ONCE // (LANES * len(self._is_free)))):
            diagonals, couplings, found[some], starts = self._assembled(members[some], states)
            self.solver.solve_each(diagonals, couplings, found[some])
            found[some] += starts[:, None]
        require_finite(found, members[:, : self._cells])
        return found

    def residual(self, u: Floats, values: Floats, state: int) -> Floats:
        return self._residual(u, values, state, self._forcing(values))

    def by_state(self, u: Floats, values: Floats) -> sparse.csr_array:
        data = self._data(values, self._forcing(values)) * self._is_free
        data[self._diagonal[self.held]] = 1
        return self.stiffness.matrix(data)

    def by_values(self, u: Floats, values: Floats, state: int) -> sparse.csr_array:
        lifted = np.where(self.held, self._forcing(values).levels, u)
        by_field = self.stiffness.by_log_k(lifted, np.exp(values[: self._cells]))
        by_field.data[np.repeat(self.held, np.diff(by_field.indptr))] = 0
        if not self.numbers:
            return by_field
        columns = self._by_numbers(values, lambda each: self._residual(u, values, state, each))
        return sparse.hstack([by_field, sparse.csr_array(columns)], format="csr")

    def total(self, key: Hashable, u: Floats, values: Floats, state: int) -> Total:
        if isinstance(key, int):
            return self._in_bore(key, values)
        chosen, forcing, k = (
            self._wiring.with_key(str(key), state),
            self._forcing(values),
            np.exp(values[: self._cells]),
        )
        by_state, by_field = np.zeros(len(u)), np.zeros(self._cells)
        for n in chosen:
            by_state -= forcing.amounts[n][1] @ self._loads[n].means
        picked = np.isin(self._held_places[0], chosen)
        if picked.any():
            _, cells, slopes, spread, shares = self._held_places
            of_nodes = picked @ shares
            direct = (picked - spread @ of_nodes) * k[cells]
            by_state += (
                of_nodes @ self.stiffness.matrix(self._data(values, forcing)) + direct @ slopes
            )
            by_field = of_nodes @ self.stiffness.by_log_k(u, k) + np.bincount(
                cells, direct * (slopes @ u), self._cells
            )

        def flow(each: _Forcing) -> Floats:
            flows = self._flows(u, values, state, each)
            return np.array([sum(flows[n].sum() for n in chosen)])

        return Total(flow(forcing)[0], by_state, np.r_[by_field, self._by_numbers(values, flow)[0]])

    def flows(self, log_k: Floats, state: int) -> dict[int, Floats]:
        """The inflow at each place by the number of its term, with the central numbers."""
        values = np.pad(log_k, (0, len(self.numbers)))
        return self._flows(self.solve(values)[0][state], values, state, self._central)

    def _flows(self, u: Floats, values: Floats, state: int, forcing: _Forcing) -> dict[int, Floats]:
        """At each place of the terms that act in a state.

        A held face has the flow of its cell's slope, and a share of what else its nodes take in.
        """
        flows = {}
        if self._holding:
            terms, cells, slopes, spread, shares = self._held_places
            direct = np.exp(values[cells]) * (slopes @ u)
            taken = direct + shares @ (self._outflows(u, values, state, forcing) - direct @ spread)
            flows = {n: taken[terms == n] for n in self._holding}
        for n in set(self._wiring.acting_in(state)) - set(flows):
            (amounts, conductances), load = forcing.amounts[n], self._loads[n]
            flows[n] = (
                amounts if load.term.kind in INFLOWS else conductances * (amounts - load.means @ u)
            )
        return dict(sorted(flows.items()))

    @cached_property
    def _held_places(
        self,
    ) -> tuple[Any, ...]:
        """Of each its term and cell, its slope, its weights on the nodes, and its share of each."""
        grid, parts = self.stiffness.grid, []
        for n, load in self._holding.items():
            term, active = load.term, sparse.diags_array(1.0 * load.active)
            if term.kind == "fixed":
                slopes, sizes = 0 * load.means, grid.sizes[term.cells] ** (grid.dim - 1)
            else:
                slopes, sizes = (
                    self.stiffness.face_slopes(term.places),
                    grid.outer.areas[term.places],
                )
            parts.append(
                (np.full(len(sizes), n), term.cells, sizes, active @ slopes, active @ load.means)
            )
        if not parts:
            return np.empty(0, int), np.empty(0, int), *[sparse.csr_array((0, len(self.nodes)))] * 3
        terms, cells, widths = (
            np.concatenate([part[column] for part in parts]) for column in range(3)
        )
        slopes, spread = (
            sparse.vstack([part[column] for part in parts], format="csr") for column in (3, 4)
        )
        shares = (
            sparse.diags_array(widths)
            @ spread
            @ sparse.diags_array(1 / np.maximum(widths @ spread, 1e-300))
        )
        return terms, cells, slopes, spread, shares

    def _in_bore(self, row: int, values: Floats) -> Total:
        """What the cone adds to the elements' u, in the well of a row of the wiring."""
        n = int(self._wiring.terms_of(np.array([row]))[0])
        term, place = self._loads[n].term, row - self._wiring.starts[n]
        cell, (points, radii) = term.cells[place], term.bores or (np.empty(0), np.empty(0))
        if row not in self._radii:
            self._radii[row] = self.stiffness.equivalent_radius(cell, points[place])
        per_rate = np.log(self._radii[row] / radii[place]) / (2 * np.pi * np.exp(values[cell]))

        def rise(forcing: _Forcing) -> Floats:
            return per_rate * forcing.amounts[n][0][[place]]

        value = rise(self._forcing(values))[0]
        by_field = -value * (np.arange(self._cells) == cell)
        return Total(
            value, np.zeros(len(self.nodes)), np.r_[by_field, self._by_numbers(values, rise)[0]]
        )

    def _assembled(self, members: Floats, states: Ints) -> tuple[Floats, Floats, Floats, Floats]:
        """For each member its matrix, and the sides that give its departure from a start."""
        forcings = [self._forcing(each) for each in (members if self.numbers else members[:1])]
        films, inflows, levels = (
            np.array([getattr(each, name) for each in forcings])
            for name in ("films", "inflows", "levels")
        )
        data = (self.stiffness.assemble @ np.exp(members[:, : self._cells]).T).T + films
        # Solving for the departure from a typical level keeps the digits of small head losses.
        typical = levels[0, self.held].mean() if self.held.any() else 0.0
        departures = (levels - typical) * self.held
        pulls = data[:, self._edges] * departures[:, self.stiffness.columns[self._edges]]
        leaks = typical * np.add.reduceat(films, self.stiffness.starts[:-1], axis=1)
        sides = (inflows[:, states] - (leaks + (self._edge_rows @ pulls.T).T)[:, None]) * ~self.held
        return (
            np.where(self.held, 1, data[:, self._diagonal]),
            -data[:, self._links],
            sides,
            typical + departures,
        )

    @cached_property
    def _edges(self) -> Ints:
        """The entries that tie a free node to a held one."""
        return np.flatnonzero(self.held[self.stiffness.columns] & ~self.held[self.stiffness.rows])

    @cached_property
    def _edge_rows(self) -> sparse.csr_array:
        rows = self.stiffness.rows[self._edges]
        return self.nodes.rows(rows[:, None], np.ones(len(rows))).T.tocsr()

    def _data(self, values: Floats, forcing: _Forcing) -> Floats:
        return self.stiffness.assemble @ np.exp(values[: self._cells]) + forcing.films

    def _outflows(self, u: Floats, values: Floats, state: int, forcing: _Forcing) -> Floats:
        return self.stiffness.matrix(self._data(values, forcing)) @ u - forcing.inflows[state]

    def _residual(self, u: Floats, values: Floats, state: int, forcing: _Forcing) -> Floats:
        lifted = np.where(self.held, forcing.levels, u)
        return np.where(
            self.held, u - forcing.levels, self._outflows(lifted, values, state, forcing)
        )

    def _number_values(self, values: Floats) -> Floats:
        return np.array(
            [
                each.at(score)
                for each, score in zip(self.numbers, values[self._cells :], strict=True)
            ]
        )

    def _forcing(self, values: Floats) -> _Forcing:
        return (
            self._forcing_at(self._number_values(values))
            if values[self._cells :].any()
            else self._central
        )

    def _forcing_at(self, at: Floats) -> _Forcing:
        numbers = {
            number.name: (number, value) for number, value in zip(self.numbers, at, strict=True)
        }
        amounts, size = [load.amounts(numbers) for load in self._loads], len(self.nodes)
        forcing = _Forcing(
            amounts, np.zeros(len(self._is_free)), np.zeros((self.count, size)), np.zeros(size)
        )
        for load, state, (given, conductances) in zip(
            self._loads, self._wiring.added_in, amounts, strict=False
        ):
            if load.term.kind in HOLDING:
                forcing.levels[:] += load.to_nodes @ given / np.maximum(self._holders, 1)
                continue
            if load.term.kind not in INFLOWS:
                forcing.films[:] += load.films @ conductances
                given = given * conductances
            forcing.inflows[state or slice(None)] += given @ load.means
        return forcing

    def _by_numbers(self, values: Floats, function: Callable[[_Forcing], Floats]) -> Floats:
        """By the standard scores. All is linear in each number, so a difference is exact."""
        at, here = self._number_values(values), function(self._forcing(values))
        columns = np.empty((len(here), len(at)))
        for n, (number, score) in enumerate(zip(self.numbers, values[self._cells :], strict=True)):
            columns[:, n] = (
                function(self._forcing_at(at + number.slope(score) * (np.arange(len(at)) == n)))
                - here
            )
        return columns
