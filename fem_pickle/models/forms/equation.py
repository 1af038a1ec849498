"""An equation is a problem that the user states as a weak form."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError, suggest_name
from fem_pickle.grid.geometry import Grid
from fem_pickle.grid.nodes import Nodes
from fem_pickle.models.binding.simulating import simulated
from fem_pickle.models.digest import contents, digest
from fem_pickle.models.forms.checks import check_not_symbolic, check_space
from fem_pickle.models.forms.expressions import Quantities
from fem_pickle.models.forms.load_cases import Experiments
from fem_pickle.models.forms.model import FormModel, FormModelBase, is_balance
from fem_pickle.models.forms.observer import Observer
from fem_pickle.models.forms.state_space import MixedNodes
from fem_pickle.models.forms.statement import FormOf, Statement
from fem_pickle.models.forms.stepping import FormModelInTime, Stepping
from fem_pickle.models.forms.system import FormAt, FormSystem
from fem_pickle.models.mesh_problem import Field, MeshProblem
from fem_pickle.models.observations.data import FIRST_EXPRESSION, Flow, Observations, Readings
from fem_pickle.models.observations.operator import ObservationOperator, Places
from fem_pickle.models.parameters import Uncertain
from fem_pickle.models.problem import Sites
from fem_pickle.models.solvers.choice import SolverSettings


class Equation(MeshProblem):
    """The equation is residual(u, *fields, v) = 0 for all v. All calls are collective.

    Args:
        residual: Gives the UFL form.
        space: The space of u: Lagrange, DG, H(div), H(curl) or mixed.
        bcs: DOLFINx's Dirichlet conditions on it, or on its subspaces.
        fields: The unknown fields by name, each a scalar Lagrange or DG space, or an integer zone
            for each cell. By default there is one, log_k, with a value in each cell.
        uncertain: Constants and functions to estimate too, by name: `Uncertain(constant, std=1)`.
        functionals: Forms of (u, *fields) by name, for a `Flow` or a `Prediction` to name.
        experiments: Load cases by name, each a dictionary of the values that some constants and
            functions of the forms or the conditions have in it.
        zero_mean: If the form leaves u open by a constant or a rigid motion, the measure over
            which the mean of that part is zero; by default the whole domain.
        mass: A form of (u, v) or of (u, *fields, v), whose rate of change is added to the residual.
        times: The ends of the time steps, which start at time 0.
        time: The constant that stands for the time in the forms, if any does.
        order: That of the steps: 2 for BDF2, or 1 for backward Euler.
        initial: Where Newton's method starts, or in time u at time 0. That may also be the name of
            a field, or a function of (*fields) that gives a UFL expression.
        solver: Overrides the choice of linear solver.
    """

    model_error = "none"
    _unexplained: Floats | None = None

    def __init__(
        self,
        residual: FormOf,
        space: fem.FunctionSpace,
        bcs: Sequence[fem.DirichletBC] = (),
        *,
        fields: Mapping[str, Any] | None = None,
        uncertain: Mapping[str, Uncertain] | None = None,
        functionals: Mapping[str, FormOf] | None = None,
        experiments: Experiments | None = None,
        zero_mean: ufl.Measure | None = None,
        mass: FormOf | None = None,
        times: Sequence[float] | Floats | None = None,
        time: fem.Constant | None = None,
        order: int = 2,
        initial: fem.Function | float | str | Callable[..., Any] = 0.0,
        solver: SolverSettings | None = None,
    ) -> None:
        check_space(space, bcs)
        if (mass is None) != (times is None) or (mass is None and time is not None):
            raise InputError(
                "An equation in time needs both mass and times. Give both, or neither."
            )
        super().__init__(Grid(space.mesh), space.mesh.comm, solver)
        self.space, self._uncertain, self.is_in_time = space, dict(uncertain or {}), bool(mass)
        self._stepping = Stepping(times, order, time, self.mesh) if mass else None
        stated = fields, self._uncertain, functionals or {}, experiments or {}, initial, zero_mean
        self._statement = Statement(self.grid, residual, space, bcs, *stated, mass, self._stepping)
        unknowns, self.notes = self._statement.unknowns, self.solvers.warnings_for_one_rank()
        self._u, self._fields, self._replica = unknowns.u, unknowns.fields, unknowns.replica
        self._quantities, self.experiments = Quantities(unknowns), list(experiments or {})
        self.components = int(np.prod(self._u.ufl_shape)) if self._u.ufl_shape else None
        if fields is not None:
            self.cells = self._fields.cells(self.grid, self.solvers)
        self._system: tuple[str, FormSystem] | None = None
        self.system()

    @property
    def nodes(self) -> Nodes:
        return self._statement.nodes

    @property
    def functionals(self) -> list[str]:
        """Return the names of the functionals."""
        return list(self._statement.functionals)

    @property
    def field_points(self) -> dict[str, Floats]:
        """Return the points, (values, dim), at which each field has its values in any array."""
        return {name: each.points for name, each in self._fields.by_name.items()}

    def solve(
        self,
        log_k: Field | Mapping[str, Field],
        experiment: str | None = None,
        *,
        time: float | None = None,
    ) -> fem.Function:
        """Return u in its space, for the only field or for a dictionary of all.

        In time it is u at `time`, by default the last.
        """
        state, system = self.state_of(experiment), self.system()
        mapped = system.parameter_map.neutral()
        mapped[: len(self.cells)] = self.field_values(log_k)
        if self._stepping is None:
            self.checked_times(np.array([time], float), ["solve"])
            at = FormAt(system, mapped, system.cases[state][0])
            return self.state_function(system.solve(at, state)[0], "u")
        times = np.array([self._stepping.ends[-1] if time is None else time], float)
        weights = self._stepping.interpolation(self.checked_times(times, ["solve"])).toarray()[0]
        model: Any = self.model(ObservationOperator.empty(self.dim))
        steps = model.trajectory(state, mapped).states()
        return self.state_function(
            np.sum([weights[n] * u[0] for n, u in steps if weights[n]], 0), "u"
        )

    def simulate(
        self, fields: Field | Mapping[str, Field], data: Observations, seed: int | None = None
    ) -> Observations:
        """Return the data with the values that these fields give them. Their own may be None.

        With a seed, each value gets a normal error of its std.
        """
        return simulated(self, self.field_values(fields), data, seed)

    @property
    def takes_unexplained(self) -> bool:
        return not self.is_in_time and is_balance(self.system(), self.nodes, self.cells)

    def with_unexplained(self, inflows: Field) -> Self:
        if not self.takes_unexplained:
            raise InputError(
                "An equation with a vector u, fields of its own, a null space or time takes no "
                "unexplained source. Remove it."
            )
        other, earlier = copy(self), 0.0 if self._unexplained is None else self._unexplained
        other._unexplained = earlier + self.values(inflows)
        return other

    def system(self) -> FormSystem:
        """Return the system for the present values of the constants, functions and conditions."""
        key = digest(contents(self._contents(), np.float64))
        if self._system is None or self._system[0] != key:
            self._system = key, self._statement.system(self.cells, self.solvers, self._unexplained)
        return self._system[1]

    def model(self, operator: ObservationOperator, like: Any = None) -> FormModelBase:
        system = self.system()
        system.last, system.counts["failed"] = {}, 0  # a run must not depend on earlier solves
        observer = Observer(system, self.nodes, operator.places, self._quantities.expressions)
        parts = system, self.nodes, self.cells, operator, observer, self.fingerprint
        return FormModelInTime(*parts, self._stepping) if self._stepping else FormModel(*parts)

    def quantities(self, of: Callable[..., Any] | None, label: str) -> list[int]:
        return super().quantities(of, label) if of is None else self._quantities.numbers(of, label)

    def entries(self, cells: Ints, places: Places) -> Ints:
        components = np.where(
            np.asarray(places.components) < FIRST_EXPRESSION, places.components, 0
        )
        return self.nodes.nearest(cells, places.points, components)

    def reading_scales(self, readings: Readings) -> Floats:
        """Return the spread of the readings themselves, where the state's std is no measure.

        A mixed state has several units, and an expression one of its own. A state may also be
        zero at the prior's mean, where a field is its source or its start.
        """
        is_own = isinstance(self.nodes, MixedNodes) or self.is_in_time or bool(self.cells.fields)
        return np.where(
            is_own | (readings.components >= FIRST_EXPRESSION), readings.spreads(), np.nan
        )

    def checked_times(self, times: Floats, labels: Any, are_flows: bool = False) -> Floats:
        if self._stepping is None:
            return super().checked_times(times, labels)
        return self._stepping.checked(times, labels)

    def find_flow(
        self, state: int, of: str | int, gauge: int | None, reaches: Any, label: str
    ) -> str:
        if of not in self.functionals:
            advice = suggest_name(str(of), self.functionals)
            raise InputError(f"{label}: the equation has no functional '{of}'. {advice}")
        return str(of)

    def flow_name(self, flow: Flow) -> str:
        return str(flow.of) + (f" in {flow.experiment}" if flow.experiment else "")

    def values(self, field: Field) -> Floats:
        """Return a field in the cells. One in u's space gives (cells[, components])."""
        check_not_symbolic(field, "A field")
        if isinstance(field, fem.Function) and field.function_space == self.space:
            found = self.nodes.in_cells(self._replica.gathered(field, self._u)[None])
            return found.T if self.components else found[0]
        if isinstance(field, fem.Function) and self.cells.fields:
            for each in self._fields.parts:
                if not each.is_cellwise and field.function_space == each.function.function_space:
                    return each.in_cells(each.values(field))
        return super().values(field)

    def field_values(self, given: Any) -> Floats:
        return self._fields.values(given) if self.cells.fields else super().field_values(given)

    def fields_in_cells(self, values: Floats) -> dict[str, Floats]:
        return {each.name: each.in_cells(values[part]) for each, part in self._fields.parts.items()}

    def field_functions(self, values: Floats, suffix: str = "") -> dict[str, Any]:
        parts = self._fields.parts.items()
        return {each.name: each.as_given(values[part], suffix) for each, part in parts}

    @property
    def field_names(self) -> list[str]:
        return list(self._fields.by_name)

    def field_entries(
        self, name: str, cells: Ints, points: Floats, labels: Sequence[str], notes: list[str]
    ) -> Ints:
        field = self._fields.named(name)
        found = field.nearest(cells, points, labels)
        moves = np.linalg.norm(field.points[found] - points, axis=1)
        if not field.is_cellwise and (is_moved := moves > 1e-6 * self.grid.sizes[cells]).any():
            notes.append(
                f"{is_moved.sum()} sample(s) of {name} lie between its nodes, and are taken at "
                f"the nearest, up to {moves.max():.2g} away."
            )
        return self._fields.parts[field].start + found

    def field_sites(self, name: str) -> Sites:
        found = (field := self._fields.named(name)).sites(self._statement.forms_with(field))
        return replace(found, entries=self._fields.parts[field].start + found.entries)

    def std_in_cells(self, stds: Floats) -> Floats:
        if isinstance(self.nodes, MixedNodes):
            return self.nodes.std_in_cells(stds[:, -len(self.nodes) :])
        return super().std_in_cells(stds)

    def state_function(self, entries: Floats, name: str) -> fem.Function:
        found = self._replica.scattered(entries[-len(self.nodes) :], self._u, name)
        if name == "u_std":  # the user's mesh may turn the sign of a degree of freedom
            np.abs(found.x.array, out=found.x.array)
        return found

    def warnings(self) -> list[str]:
        return [*self.notes, *self._statement.notes, *self.system().notes]

    def describe_solver(self) -> dict[str, Any]:
        failed = self.comm.allreduce(self.system().counts["failed"])
        return {
            "kind": self.solvers.last_kind,
            "linear": self._statement.form.is_linear,
            "failed_members": failed,
        }

    def fingerprint(self) -> dict[str, str]:
        return {
            "the mesh": digest([self.grid.points, self.grid.vertices]),
            "the equation": digest(contents(self._contents())),
        }

    def _contents(self) -> list[Any]:
        return [self._statement.contents(), self._unexplained]
