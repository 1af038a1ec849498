"""An equation is a stationary problem that the user states as a weak form."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError, suggest_name
from fem_pickle.grid.geometry import Grid
from fem_pickle.grid.nodes import Nodes
from fem_pickle.models.digest import contents, digest
from fem_pickle.models.forms.assembly import Assembly, Unknowns
from fem_pickle.models.forms.checks import check_space, checked_form, checked_residual
from fem_pickle.models.forms.fields import FormField, FormFields, stated_fields
from fem_pickle.models.forms.model import FormModel
from fem_pickle.models.forms.replica import Replica
from fem_pickle.models.forms.system import FormAt, FormSystem
from fem_pickle.models.mesh_problem import Field, MeshProblem
from fem_pickle.models.observations.data import Flow
from fem_pickle.models.observations.operator import ObservationOperator
from fem_pickle.models.parameters import Quantity, Uncertain
from fem_pickle.models.problem import Sites
from fem_pickle.models.solvers.choice import SolverSettings

type Functional = Callable[..., ufl.Form]


class Equation(MeshProblem):
    """The equation is residual(u, *fields, v) = 0 for all v. All calls are collective.

    Args:
        residual: Gives the UFL form.
        space: The Lagrange space of u, scalar or vector.
        bcs: DOLFINx's Dirichlet conditions on it.
        fields: The unknown fields by name, each a scalar Lagrange or DG space, or an integer zone
            for each cell. By default there is one, log_k, with a value in each cell.
        uncertain: Constants and functions to estimate too, by name: `Uncertain(constant, std=1)`.
        functionals: Forms of (u, *fields) by name, for a `Flow` or a `Prediction` to name.
        initial: Where Newton's method starts; by default at zero.
        solver: Overrides the choice of linear solver.
    """

    model_error = "none"
    _unexplained: Floats | None = None

    def __init__(
        self,
        residual: Callable[..., ufl.Form],
        space: fem.FunctionSpace,
        bcs: Sequence[fem.DirichletBC] = (),
        *,
        fields: Mapping[str, Any] | None = None,
        uncertain: Mapping[str, Uncertain] | None = None,
        functionals: Mapping[str, Functional] | None = None,
        initial: fem.Function | float = 0.0,
        solver: SolverSettings | None = None,
    ) -> None:
        check_space(space, bcs)
        super().__init__(Grid(space.mesh), space.mesh.comm, solver)
        self.space, self._bcs, self._initial = space, list(bcs), initial
        self._uncertain, self.notes = dict(uncertain or {}), self.solvers.warnings_for_one_rank()
        self._u = u = fem.Function(space, name="u")
        stated = stated_fields(fields, self.grid)
        self._functions = functions = [function for function, _ in stated]
        self._form = checked_residual(residual, u, functions)
        self._functionals = {
            name: checked_form(each, f"The functional '{name}'", 0, u, *functions)
            for name, each in (functionals or {}).items()
        }
        self._replica = replica = Replica(self.grid)
        forms = None if fields is None else [self._form, *self._functionals.values()]
        self._fields = FormFields([FormField(*each, forms, replica) for each in stated])
        if fields is not None:
            self.cells = self._fields.cells(self.grid, self.solvers)
        copied = replica.copy_of(u).function_space
        of_cells = copied.dofmap.list[replica.cells].astype(np.int64)
        points = copied.tabulate_dof_coordinates()[:, : self.dim]
        self._nodes = Nodes(
            self.grid, copied.element.basix_element, of_cells, points, copied.dofmap.bs
        )
        self.components = space.value_shape[0] if space.value_shape else None
        self._unknowns = Unknowns(
            replica, u, self._fields, [self._input(*each) for each in self._uncertain.items()]
        )
        self._assembly = Assembly(self._form, self._unknowns)
        self._totals = {
            name: Assembly(form, self._unknowns) for name, form in self._functionals.items()
        }
        self._system: tuple[str, FormSystem] | None = None
        self.system()

    @property
    def nodes(self) -> Nodes:
        return self._nodes

    @property
    def functionals(self) -> list[str]:
        """Return the names of the functionals."""
        return list(self._functionals)

    @property
    def field_points(self) -> dict[str, Floats]:
        """Return the points, (values, dim), at which each field has its values in any array."""
        return {name: each.points for name, each in self._fields.by_name.items()}

    def solve(
        self, log_k: Field | Mapping[str, Field], experiment: str | None = None
    ) -> fem.Function:
        """Return u in its space, for the only field or for a dictionary of all."""
        self.state_of(experiment)
        system = self.system()
        values = np.pad(self.field_values(log_k), (0, len(system.parameter_map.scalars)))
        return self.state_function(system.solve(FormAt(system, values))[0], "u")

    def with_unexplained(self, inflows: Field) -> Self:
        if self.nodes.components > 1:
            raise InputError("An equation of a vector u takes no unexplained source. Remove it.")
        other, earlier = copy(self), 0.0 if self._unexplained is None else self._unexplained
        other._unexplained = earlier + self.values(inflows)
        return other

    def system(self) -> FormSystem:
        """Return the system for the present values of the constants, functions and conditions."""
        parts, levels = self._contents()
        key = digest(contents(parts, np.float64))
        if self._system is None or self._system[0] != key:
            start = np.full(
                len(levels),
                0.0 if isinstance(self._initial, fem.Function) else self._initial,
                float,
            )
            if isinstance(self._initial, fem.Function):
                start = self._replica.gathered(self._initial, self._u)
            forms = self._unknowns, self._assembly, self._totals, self._quantities()
            system = FormSystem(
                *forms, levels, self._levels_by_inputs(levels), start, self.cells, self.solvers
            )
            if self._unexplained is not None:
                system.given_loads = system.sign * self._unexplained @ self.nodes.cell_means
            self._system = key, system
        return self._system[1]

    def model(self, operator: ObservationOperator, like: Any = None) -> FormModel:
        system = self.system()
        system.last, system.counts["failed"] = None, 0  # a run must not depend on earlier solves
        return FormModel(system, self.nodes, self.cells, operator, self.fingerprint)

    def find_flow(
        self, state: int, of: str | int, gauge: int | None, reaches: Any, label: str
    ) -> str:
        if of not in self._functionals:
            advice = suggest_name(str(of), self._functionals)
            raise InputError(f"{label}: the equation has no functional '{of}'. {advice}")
        return str(of)

    def flow_name(self, flow: Flow) -> str:
        return str(flow.of)

    def values(self, field: Field) -> Floats:
        """Return a field in the cells. One in u's space gives (cells[, components])."""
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
        field, forms = self._fields.named(name), [self._form, *self._functionals.values()]
        found = field.sites(forms)
        return replace(found, entries=self._fields.parts[field].start + found.entries)

    def state_function(self, entries: Floats, name: str) -> fem.Function:
        return self._replica.scattered(entries, self._u, name)

    def describe_solver(self) -> dict[str, Any]:
        failed = self.comm.allreduce(self.system().counts["failed"])
        return {
            "kind": self.solvers.last_kind,
            "linear": self._assembly.is_linear,
            "failed_members": failed,
        }

    def fingerprint(self) -> dict[str, str]:
        return {
            "the mesh": digest([self.grid.points, self.grid.vertices]),
            "the equation": digest(contents(self._contents()[0])),
        }

    def _input(self, name: str, stated: Uncertain) -> fem.Constant | fem.Function:
        given, forms = getattr(stated, "value", None), [self._form, *self._functionals.values()]
        if isinstance(given, fem.Constant) and given.ufl_shape == () and stated.each is None:
            return given
        if isinstance(given, fem.Function) and any(given in each.coefficients() for each in forms):
            return given
        raise InputError(
            f"uncertain['{name}'] must be Uncertain(constant, std=...) for a scalar fem.Constant, "
            "or the same for a fem.Function of the form, which alone may take `each`."
        )

    def _quantities(self) -> list[Quantity]:
        found = []
        for name, stated in self._uncertain.items():
            given, points = self._unknowns.array_of(stated.value).copy(), np.zeros((1, self.dim))
            if not (is_single := isinstance(stated.value, fem.Constant)):
                space = self._replica.copy_of(stated.value).function_space
                nodes = space.tabulate_dof_coordinates()[:, : self.dim]
                points = nodes.repeat(space.dofmap.bs, axis=0)
            quantity = Quantity(name, "rate", given, np.ones(len(given)), is_single, points)
            found.append(quantity.with_prior(stated, f"uncertain['{name}']"))
        return found

    def _contents(self) -> tuple[list[Any], Floats]:
        """Refresh the copies, and return all that the forms read, and the Dirichlet levels."""
        forms, levels = [self._form, *self._functionals.values()], self._levels()
        self._replica.refresh()
        every = dict.fromkeys(each for form in forms for each in form.coefficients())
        functions = [each for each in every if each not in (self._u, *self._functions)]
        return [
            [form.signature() for form in forms],
            self.functionals,
            np.nan_to_num(levels),
            np.isnan(levels),
            [each.value for form in forms for each in form.constants()],
            [self._unknowns.array_of(each) for each in functions],
            [(each.prior, each.each, each.length) for each in self._quantities()],
            self._replica.tagged,
            [(each.name, each.sources) for each in self._fields.parts if self.cells.fields],
            *([] if self._unexplained is None else [self._unexplained]),
        ], levels

    def _levels(self) -> Floats:
        """Return the Dirichlet value of each entry, or NaN where u is free."""
        held = fem.Function(self.space)
        held.x.array[:] = np.nan
        for condition in self._bcs:
            condition.set(held.x.array)
        held.x.scatter_forward()
        return self._replica.gathered(held, self._u)

    def _levels_by_inputs(self, levels: Floats) -> sparse.csr_array:
        """Return the levels' derivative by the inputs, of which only constants can be levels."""
        columns = [sparse.csr_array((len(levels), 0))]
        for each in self._unknowns.inputs:
            array = self._unknowns.array_of(each)
            columns.append(sparse.csr_array((len(levels), len(array))))
            if isinstance(each, fem.Constant):
                given, array[:] = array.copy(), array + 1
                columns[-1] = sparse.csr_array(np.nan_to_num(self._levels() - levels)[:, None])
                array[:] = given
        return sparse.hstack(columns, format="csr")
