"""What the user states of an equation is checked and compiled, and gives its `FormSystem`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.grid.geometry import Grid
from fem_pickle.models.forms.assembly import Assembly, Terminal, Unknowns, terminals_of
from fem_pickle.models.forms.checks import check_dependence, checked_form, takes
from fem_pickle.models.forms.expressions import expression_of
from fem_pickle.models.forms.fields import FormField, FormFields, stated_fields
from fem_pickle.models.forms.load_cases import Experiments, Loading
from fem_pickle.models.forms.replica import Replica
from fem_pickle.models.forms.solvability import make_solvable
from fem_pickle.models.forms.state_space import nodal_components, nodes_of
from fem_pickle.models.forms.stepping import Stepping
from fem_pickle.models.forms.system import FormSystem
from fem_pickle.models.parameters import Quantity, Uncertain
from fem_pickle.models.solvers.choice import LinearSolvers
from fem_pickle.models.spaces import Cells

type FormOf = Callable[..., ufl.Form]


class Statement:
    """A statement holds the compiled forms. `Equation` describes the arguments. Collective."""

    def __init__(
        self,
        grid: Grid,
        residual: FormOf,
        space: fem.FunctionSpace,
        bcs: Sequence[fem.DirichletBC],
        fields: Mapping[str, Any] | None,
        uncertain: Mapping[str, Uncertain],
        functionals: Mapping[str, FormOf],
        experiments: Experiments,
        initial: Any,
        zero_mean: ufl.Measure | None,
        mass: FormOf | None,
        stepping: Stepping | None,
    ) -> None:
        self._uncertain, self._zero_mean, self.stepping = dict(uncertain), zero_mean, stepping
        if zero_mean is not None and not isinstance(zero_mean, ufl.Measure):
            raise InputError("zero_mean must be a measure, such as ufl.dx or ufl.ds.")
        u, v = fem.Function(space, name="u"), ufl.TestFunction(space)
        self.notes: list[str] = []
        stated, self._has_own_fields = stated_fields(fields, grid, self.notes), fields is not None
        functions = [function for function, _ in stated]
        form = checked_form(residual, "The residual", 1, u, *functions, v)
        self._start = _start_of(initial, functions, stepping is not None)
        self._initial = initial if self._start is None else 0.0
        if mass is not None and stepping is not None:
            arguments = (u, *functions, v) if takes(mass, u, *functions, v) else (u, v)
            stored = checked_form(mass, "The mass", 1, *arguments)
            form = form + stepping.rate * stored
        totals = {
            name: checked_form(each, f"The functional '{name}'", 0, u, *functions)
            for name, each in functionals.items()
        }
        self._forms = forms = [form, *totals.values()]
        in_start = set() if self._start is None else terminals_of(self._start)
        check_dependence(form, u, "leaves u undetermined")
        for each in (each for each in functions if each not in in_start):
            check_dependence(form, each, "no reading can tell anything of it")

        replica, in_forms = Replica(grid), in_start.union(*map(terminals_of, forms))
        if stepping is not None and isinstance(initial, fem.Function):
            in_forms.add(initial)
        own = [
            FormField(each, zones, None if fields is None or each in in_start else forms, replica)
            for each, zones in stated
        ]
        inputs = [_input(name, each, in_forms) for name, each in uncertain.items()]
        self.nodes, self.unknowns = (
            nodes_of(u, replica),
            Unknowns(replica, u, FormFields(own), inputs),
        )
        self._loading = Loading(self.unknowns, bcs, experiments, in_forms)
        self.form = Assembly(form, self.unknowns)
        self.functionals = {name: Assembly(each, self.unknowns) for name, each in totals.items()}
        if stepping is not None:
            stepping.mass = Assembly(stored, self.unknowns)
            varied = {*inputs}.union(*experiments.values())
            self._check_time(stepping, in_forms, varied)
            if isinstance(initial, fem.Function) and initial in varied:
                self._start, self._initial = initial, 0.0
            if self._start is not None:
                stepping.start_from(self._start, self.unknowns, self.nodes)
        self._tagged = list(replica.tagged)

    def forms_with(self, field: FormField) -> list[ufl.Form] | None:
        """Return the forms that may read a field, or None if the start in time reads all of it."""
        is_in_start = self._start is not None and field.function in terminals_of(self._start)
        return None if is_in_start else self._forms

    def contents(self) -> list[Any]:
        """Refresh the copies, and return the present values of all that the forms read."""
        forms, unknowns, (first, *others) = self._forms, self.unknowns, self._loading.cases()
        unknowns.replica.refresh()
        if self._start is not None:
            square = ufl.inner(self._start, self._start)
            forms = [*forms, square * ufl.dx(domain=unknowns.replica.grid.mesh)]
        every = dict.fromkeys(each for form in forms for each in form.coefficients())
        functions = [each for each in every if each not in {unknowns.u, *unknowns.functions}]
        found = [
            [form.signature() for form in forms],
            list(self.functionals),
            np.nan_to_num(first.levels),
            np.isnan(first.levels),
            [each.value for form in forms for each in form.constants()],
            [unknowns.array_of(each) for each in functions],
            [(each.prior, each.each, each.length) for each in self._quantities()],
            self._tagged,
            [(each.name, each.sources) for each in unknowns.fields.parts if self._has_own_fields],
            [(each.label, [*each.values.values()], np.nan_to_num(each.levels)) for each in others],
        ]
        # A signature does not say which function or constant has which part.
        terminals = [*every, *(each for form in forms for each in form.constants())]
        parts = [*first.values, *(unknowns.functions if self._has_own_fields else [])]
        if self.stepping is not None:
            found += [self.stepping.ends, self.stepping.rates, self._initial_state()]
            parts.append(self.stepping.time)
        found.append([[n for n, t in enumerate(terminals) if t is each] for each in parts])
        if self._zero_mean is not None:
            found.append([self._zero_mean.integral_type(), str(self._zero_mean.subdomain_id())])
        return found

    def system(self, cells: Cells, solvers: LinearSolvers, sources: Floats | None) -> FormSystem:
        """Return the system for the present values, with any unexplained source in each cell."""
        cases = [[each] for each in self._loading.cases()]
        if (stepping := self.stepping) is not None:
            steps = range(1, len(stepping.ends))
            cases = [[stepping.case(each, n) for n in steps] for (each,) in cases]
        parts = self._quantities(), cases, self._loading.levels_by_inputs(), self._initial_state()
        system = FormSystem(self.form, self.functionals, *parts, cells, solvers)
        if sources is not None:
            loads = system.sign * sources @ self.nodes.cell_means
            system.cases = [[replace(each, loads=loads) for each in own] for own in cases]
        make_solvable(system, self.nodes, self._zero_mean)
        return system

    def _initial_state(self) -> Floats:
        u, initial = self.unknowns.u, self._initial
        if isinstance(initial, Real):
            return np.where(nodal_components(self.nodes)[1] >= 0, float(initial), 0.0)
        if not isinstance(initial, fem.Function) or initial.ufl_element() != u.ufl_element():
            raise InputError("initial must be a number, or a function in the space of u.")
        return self.unknowns.replica.gathered(initial, u)

    def _quantities(self) -> list[Quantity]:
        found, dim = [], self.nodes.grid.dim
        for name, stated in self._uncertain.items():
            given, points = self.unknowns.array_of(stated.value).copy(), np.zeros((1, dim))
            if not (is_single := isinstance(stated.value, fem.Constant)):
                space = self.unknowns.replica.copy_of(stated.value).function_space
                points = space.tabulate_dof_coordinates()[:, :dim].repeat(space.dofmap.bs, axis=0)
            quantity = Quantity(name, "rate", given, np.ones(len(given)), is_single, points)
            found.append(quantity.with_prior(stated, f"uncertain['{name}']"))
        return found

    def _check_time(
        self, stepping: Stepping, in_forms: set[Terminal], taken: set[Terminal]
    ) -> None:
        time = stepping.time
        if self.unknowns.u not in stepping.mass.terminals:
            raise InputError("The mass does not depend on u. Use its argument u in the form.")
        if time is not None and (
            time not in in_forms or time in taken or self._loading.is_level(time)
        ):
            raise InputError(
                "time must be a constant of the forms, which is not uncertain, not set by an "
                "experiment and not the value of a Dirichlet condition."
            )


def _input(name: str, stated: Uncertain, in_forms: set[Terminal]) -> Terminal:
    given: Any = getattr(stated, "value", None)
    if isinstance(given, fem.Constant) and given.ufl_shape == () and stated.each is None:
        return given
    is_function = isinstance(given, fem.Function) and given in in_forms
    if (
        is_function
        and not given.ufl_element().is_mixed
        and given.function_space.element.interpolation_ident
    ):
        return given
    raise InputError(
        f"uncertain['{name}'] must be Uncertain(constant, std=...) for a scalar fem.Constant, "
        "or the same for a Lagrange or DG function of the form, which alone may take `each`."
    )


def _start_of(initial: Any, fields: Sequence[fem.Function], is_in_time: bool) -> Any:
    """Return the expression of the fields that `initial` stands for, or None if it has none."""
    if not isinstance(initial, str) and (
        isinstance(initial, fem.Function) or not callable(initial)
    ):
        return None
    if not is_in_time:
        raise InputError(
            "initial may depend on the fields only in time. Give mass and times, or for Newton's "
            "method a number or a function in the space of u."
        )
    if isinstance(initial, str):
        for each in (each for each in fields if each.name == initial):
            return each
        names = ", ".join(each.name for each in fields)
        raise InputError(f"initial names '{initial}', which is no field. Name one of {names}.")
    try:
        return expression_of(initial, "initial", *fields)
    except (IndexError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"initial is called with the fields, and failed ({error}). Interpolate a function of x "
            "into a fem.Function first."
        ) from error
