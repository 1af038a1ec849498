"""The user's equation runs on the steady engine. A place is a point, or one of its functionals."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.grid.nodes import Nodes
from fem_pickle.models.engines.linear import scatter
from fem_pickle.models.engines.steady import SteadyEquations, SteadyModel
from fem_pickle.models.forms.system import FormAt, FormSystem
from fem_pickle.models.inflows import InflowPart, TakesInflows
from fem_pickle.models.observations.lagrange import differences_at, values_at
from fem_pickle.models.observations.operator import ObservationOperator
from fem_pickle.models.observations.representation import AcrossCells
from fem_pickle.models.solvers.interface import Factor
from fem_pickle.models.spaces import Cells, Parameters, States
from fem_pickle.numerics.partition import Partition


class FormModel(AcrossCells, SteadyModel, TakesInflows):
    """The model has one state, whose entries are the degrees of freedom of u."""

    cost_per_unknown = 30.0  # assembly, and often Newton's method

    def __init__(
        self,
        system: FormSystem,
        nodes: Nodes,
        cells: Cells,
        operator: ObservationOperator,
        fingerprint: Callable[[], dict[str, str]],
    ) -> None:
        self.system = system
        self._nodes = nodes
        self.operator = operator
        self._fingerprint = fingerprint
        self.parameter_map = system.parameter_map
        self.parameters = Parameters(cells, tuple(system.parameter_map.scalars))
        points, held = np.repeat(nodes.points, nodes.components, axis=0), system.held
        self.states = States(
            1, points, nodes.weights, Partition(cells.comm, points), held, system.levels[held]
        )
        self.at_points = values_at(nodes, operator.places)
        # These serve every solve, and making a sparse matrix takes as long as a small solve.
        self.points_by_state = sparse.csr_array(self.at_points * ~held)
        keys = operator.places.flow_keys
        shape = len(operator.places), len(keys)
        self.to_places = scatter(np.array(list(keys), int), np.arange(len(keys)), shape)

    def equations(self, values: Floats) -> "FormEquations":
        return FormEquations(self, values)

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

    def throughput(self, values: Floats) -> float:
        """Return half the sum of the sizes of all sources, sinks and Dirichlet reactions.

        A vector state has none: its residual is a force with a direction, and no single balance.
        """
        if self._nodes.components > 1 or self.parameters.cells.fields:
            return 0.0
        at, form = self.equations(values), self.system.form
        with at.assembling(at.solve()[0]):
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
        return FormModel(system, self._nodes, cells, self.operator, self._fingerprint)

    def differences(self, values: Floats) -> Floats:
        u, places = self.equations(values).solve()[0], self.operator.places
        around = (differences_at(self._nodes, places) @ u).reshape(
            -1, self._nodes.of_cells.shape[1]
        )
        return self.operator.by_state[0] @ around

    def needed_for(self, entries: Ints) -> tuple[Ints, Ints]:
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
        return self.system.nonlinear_ensemble(members)[:, None]

    def bytes_per_rank(self, cells: int, ranks: int) -> float:
        entries = len(self._nodes) * cells / len(self.parameters.cells)
        return 60 * entries * self._nodes.of_cells.shape[1] * np.log2(entries + 1)

    def solver_warnings(self) -> list[str]:
        count = self.parameters.cells.comm.allreduce(self.system.counts["failed"])
        return [
            f"Newton's method failed for {count} member(s) of the ensemble, even with damping. "
            "Their linearised solutions stand in for them. If they are many, narrow the prior or "
            "refine."
        ] * bool(count)


class FormEquations(FormAt, SteadyEquations):
    """The residual at one vector of parameters, with the values at the operator's places."""

    def __init__(self, model: FormModel, values: Floats) -> None:
        super().__init__(model.system, values)
        self.operator, self._at_points = model.operator, model.at_points
        keys = model.operator.places.flow_keys
        self._functionals = [model.system.functionals[str(key)] for key in keys.values()]
        self._to_places, self._points_by_state = model.to_places, model.points_by_state

    @cached_property
    def _solved(self) -> tuple[Floats, Factor]:
        return self.system.solve(self)

    def solve(self, states: Ints | None = None) -> Floats:
        return self._solved[0][None]

    def inverse(self) -> Factor:
        return self._solved[1]

    def at_places(self, u: Floats, state: int) -> Floats:
        with self.assembling(u):
            totals = np.array([each.value() for each in self._functionals])
        return self._at_points @ self.lifted(u) + self._to_places @ totals

    def places_by_state(self, u: Floats) -> sparse.csr_array:
        if not self._functionals:
            return self._points_by_state
        with self.assembling(u):
            found = self._at_points + self._of_functionals(
                [f.by_state() for f in self._functionals]
            )
        return sparse.csr_array(found * ~self.system.held)

    def places_by_values(self, u: Floats, state: int) -> sparse.csr_array:
        if not self._functionals and not self.system.levels_by_inputs.nnz:
            return sparse.csr_array((len(self.operator.places), len(self.values)))
        totals = self._of_functionals([self.derivative(each, u) for each in self._functionals])
        return self._at_points @ self.levels_by_values + totals

    def _of_functionals(self, rows: list[sparse.csr_array]) -> sparse.csr_array | int:
        return self._to_places @ sparse.vstack(rows, format="csr") if rows else 0
