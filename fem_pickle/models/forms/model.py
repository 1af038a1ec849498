"""The user's steady equation runs on the steady engine, with a state for each load case."""

from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.grid.nodes import Nodes
from fem_pickle.models.engines.steady import SteadyEquations, SteadyModel
from fem_pickle.models.forms.observer import Observer
from fem_pickle.models.forms.state_space import MixedNodes
from fem_pickle.models.forms.system import FormAt, FormSystem
from fem_pickle.models.inflows import InflowPart, TakesInflows
from fem_pickle.models.observations.operator import ObservationOperator
from fem_pickle.models.observations.representation import AcrossCells
from fem_pickle.models.parameter_map import ParameterMap
from fem_pickle.models.solvers.interface import Factor
from fem_pickle.models.spaces import Cells, Parameters, States
from fem_pickle.numerics.partition import Partition


class FormModelBase(AcrossCells):
    """A model of an equation, steady or in time, has the degrees of freedom of u as its entries."""

    cost_per_unknown = 30.0  # assembly, and often Newton's method
    parameter_map: ParameterMap

    def __init__(
        self,
        system: FormSystem,
        nodes: Nodes,
        cells: Cells,
        operator: ObservationOperator,
        observer: Observer,
        fingerprint: Callable[[], dict[str, str]],
    ) -> None:
        self.system, self._nodes, self.operator, self.observer = system, nodes, operator, observer
        self._fingerprint, self.parameter_map = fingerprint, system.parameter_map
        self.parameters = Parameters(cells, tuple(system.parameter_map.scalars))
        points, held = np.repeat(nodes.points, nodes.components, axis=0), system.held
        levels = np.concatenate([own[0].levels[held] for own in system.cases])
        partition = Partition(cells.comm, points)
        self.states = States(len(system.cases), points, nodes.weights, partition, held, levels)

    def fingerprint(self) -> dict[str, str]:
        return self._fingerprint()

    def further_fields(self, values: Floats) -> dict[str, Floats]:
        """Return each uncertain scalar function that varies, as its nodes' mean in each cell."""
        system, found = self.system, {}
        mapped, replica = system.parameter_map.apply(values), system.unknowns.replica
        for quantity, given in zip(system.quantities, system.unknowns.inputs, strict=True):
            if quantity.each and given.ufl_shape == ():
                at_nodes = system.parameter_map.coefficient(quantity).value(mapped)
                found[quantity.name] = at_nodes[replica.entries(given)].mean(axis=1)
        return found


class FormModel(FormModelBase, SteadyModel, TakesInflows):
    """The steady model's load cases share a factor where they have the same matrix."""

    def equations(self, values: Floats) -> "FormEquations":
        return FormEquations(self, values)

    @cached_property
    def alike(self) -> list[int]:
        """Return for each state the first one that has the same ∂R/∂u and ∂y/∂u."""
        system, firsts = self.system, dict[Hashable, int]()
        terminals = system.form.in_derivative | self.observer.in_derivative
        keys = [case.key(terminals) for (case,) in system.cases]
        is_linear = system.unknowns.u not in terminals
        return [firsts.setdefault(key, n) if is_linear else n for n, key in enumerate(keys)]

    def throughput(self, values: Floats) -> float:
        """Return half the sum of the sizes of all sources, sinks and Dirichlet reactions.

        It is 0 unless the equation `is_balance`.
        """
        if not is_balance(self.system, self._nodes, self.parameters.cells):
            return 0.0
        equations, form = self.equations(values), self.system.form
        with equations.at[0].assembling(equations.solved(0)[0]):
            terms = np.r_[form.in_cells(), form.value()[self.system.held]]
        return float(np.abs(terms).sum() / 2)

    def closed_sides(self) -> Floats:
        """Return the size of each cell's boundary faces that have no Dirichlet condition."""
        outer = self._nodes.grid.outer
        # The marker of held entries is 1 all over a face if it is 1 at all the face's nodes.
        is_held = np.isclose(self._nodes.at(outer.cells, outer.midpoints) @ self.system.held, 1)
        sizes = np.bincount(outer.cells, outer.areas * ~is_held, len(self.parameters.cells))
        return np.asarray(sizes, float)

    def describe_inflow(self, part: InflowPart, inflow: float, place: str) -> str:
        kind = "source" if inflow > 0 else "sink"
        found = {
            "well": f"a {kind} of about {abs(inflow):.2g} near",
            "sides": f"a {kind} of about {abs(inflow):.2g} on the boundary, most of all near",
            "recharge": f"a widespread {kind}, most of all near",
        }
        return f"The readings of u point to {found[part]} ({place}), which the equation lacks."

    def with_inflows(self, spread: sparse.csr_array, root: Floats) -> "FormModel":
        system = self.system.with_loads(self._nodes.cell_means.T @ spread, root)
        cells = self.parameters.cells
        return FormModel(
            system, self._nodes, cells, self.operator, self.observer, self._fingerprint
        )

    def differences(self, values: Floats) -> Floats:
        equations, observer = self.equations(values), self.observer
        return np.sum(
            [
                weights @ observer.differences(equations.at[state], equations.solved(state)[0])
                for state, weights in self.operator.by_state.items()
            ],
            axis=0,
        )

    def needed_for(self, entries: Ints) -> tuple[Ints, Ints]:
        if self.system.null_space:  # its term reads all of u
            return super().needed_for(entries)
        nodes, is_near = self._nodes, np.zeros(len(self._nodes.points), bool)
        is_near[entries // nodes.components] = True
        ring, pairs = is_near[nodes.of_cells].any(axis=1), nodes.grid.inner.cells
        ring[pairs[ring[pairs].any(axis=1)]] = True  # integrals over inner faces reach further
        is_near[nodes.of_cells[ring]] = True
        is_read = (
            np.ones(len(self.parameters.cells), bool) if self.parameters.cells.fields else ring
        )
        return np.flatnonzero(np.repeat(is_near, nodes.components)), np.flatnonzero(is_read)

    def ensemble(self, members: Floats, states: Ints, out: Floats | None = None) -> Floats:
        if self.system.form.is_linear or len(members) == 0:
            return super().ensemble(members, states, out)
        found = [self.system.nonlinear_ensemble(members, state) for state in states]
        return np.ascontiguousarray(np.stack(found, axis=1))

    def bytes_per_rank(self, cells: int, ranks: int) -> float:
        entries = len(self._nodes) * cells / len(self.parameters.cells)
        return (
            60
            * len(set(self.alike))
            * entries
            * self._nodes.of_cells.shape[1]
            * np.log2(entries + 1)
        )

    def solver_warnings(self) -> list[str]:
        count = self.parameters.cells.comm.allreduce(self.system.counts["failed"])
        return [
            f"Newton's method failed for {count} member(s) of the ensemble, even with damping. "
            "Their linearised solutions stand in for them. If they are many, narrow the prior or "
            "refine."
        ] * bool(count)


def is_balance(system: FormSystem, nodes: Nodes, cells: Cells) -> bool:
    """Say whether an equation can take an unexplained source in each of the mesh's cells.

    The residual of a vector or mixed u has a direction, and no single throughput. With a null space
    any source would be incompatible. The sources' prior lies on the cells of log_k.
    """
    is_scalar = nodes.components == 1 and not isinstance(nodes, MixedNodes)
    return is_scalar and system.null_space is None and not cells.fields


class FormEquations(SteadyEquations):
    """The residual at one vector of parameters, with the values at the operator's places."""

    def __init__(self, model: FormModel, values: Floats) -> None:
        self._model, self._system, self._observer = model, model.system, model.observer
        self.operator, self._map = model.operator, model.parameter_map.at(values)
        first = FormAt(model.system, self._map.mapped, model.system.cases[0][0])
        self.at = [first.in_case(case) for (case,) in model.system.cases]
        self._solved: dict[int, tuple[Floats, Factor]] = {}

    def solved(self, state: int) -> tuple[Floats, Factor]:
        """Return a state's u, and the factored derivative by u there."""
        if state not in self._solved:
            self._solved[state] = self._system.solve(self.at[state], state)
        return self._solved[state]

    def solve(self, states: Ints) -> Floats:
        for state in sorted(states, key=self.first_alike):
            self.solved(state)
        return np.array([self.solved(state)[0] for state in states])

    def first_alike(self, state: int) -> int:
        return self._model.alike[state]

    def inverse(self, state: int = 0) -> Factor:
        return self.solved(state)[1]

    def residual(self, u: Floats, state: int) -> Floats:
        return self.at[state].residual(u)

    def by_state(self, u: Floats, state: int = 0) -> sparse.csr_array:
        return self.at[state].by_state(u)

    def by_values(self, u: Floats, state: int) -> sparse.csr_array:
        return self._map.chain(self.at[state].by_mapped(u))

    def at_places(self, u: Floats, state: int) -> Floats:
        return self._observer.value(self.at[state], self.at[state].lifted(u))

    def places_by_state(self, u: Floats, state: int = 0) -> sparse.csr_array:
        found = self._observer.by_state(self.at[state], self.at[state].lifted(u))
        entries = found.data * ~self._system.held[found.indices], found.indices, found.indptr
        return sparse.csr_array(entries, found.shape, copy=True)

    def places_by_values(self, u: Floats, state: int) -> sparse.csr_array:
        at, levels = self.at[state], self._system.levels_by_mapped
        found = self._observer.by_mapped(at, lifted := at.lifted(u))
        if levels.nnz:
            found = found + self._observer.by_state(at, lifted) @ levels
        return self._map.chain(found)
