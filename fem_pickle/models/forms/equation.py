"""A stationary equation that the user states as a weak form."""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.grid.geometry import Grid, dg0_space
from fem_pickle.grid.nodes import Nodes
from fem_pickle.models.digest import contents, digest
from fem_pickle.models.flow.amounts import width_fault
from fem_pickle.models.flow.conditions import Uncertain
from fem_pickle.models.forms.assembly import Assembly, Unknowns
from fem_pickle.models.forms.replica import Replica
from fem_pickle.models.forms.system import FormSystem
from fem_pickle.models.on_mesh import Field, MeshProblem
from fem_pickle.models.spaces import Number

type Functional = Callable[[fem.Function, fem.Function], ufl.Form]


class Equation(MeshProblem):
    """residual(u, log_k, v) = 0 for all v. All calls are collective.

    Args:
        residual: Gives the UFL form. log_k is a DG0 function, whatever it means physically.
        space: The Lagrange space of u, scalar or vector.
        bcs: DOLFINx's Dirichlet conditions on it.
        uncertain: Scalar constants to estimate too, by name: `Uncertain(constant, std=1)`.
        functionals: Forms of (u, log_k) by name, for a `Flow` or a `Prediction` to name.
        initial: Where Newton's method starts; by default at zero.
    """

    def __init__(
        self,
        residual: Callable[[fem.Function, fem.Function, ufl.Argument], ufl.Form],
        space: fem.FunctionSpace,
        bcs: Sequence[fem.DirichletBC] = (),
        *,
        uncertain: Mapping[str, Uncertain] | None = None,
        functionals: Mapping[str, Functional] | None = None,
        initial: fem.Function | float = 0.0,
    ) -> None:
        _check_space(space, bcs)
        super().__init__(Grid(space.mesh), space.mesh.comm)
        self.space, self._bcs, self._initial, self._uncertain = (
            space,
            list(bcs),
            initial,
            dict(uncertain or {}),
        )
        self._u, self._log_k = (
            fem.Function(space, name="u"),
            fem.Function(dg0_space(self.mesh), name="log_k"),
        )
        self._form = _checked_residual(residual, self._u, self._log_k)
        self._functionals = {
            name: _checked(each, f"The functional '{name}'", 0, self._u, self._log_k)
            for name, each in (functionals or {}).items()
        }
        self._replica = replica = Replica(self.grid)
        twin = replica.twin(self._u).function_space
        replica.twin(self._log_k)
        element, size = twin.element.basix_element, twin.dofmap.bs
        self._nodes = Nodes(
            self.grid,
            element,
            twin.dofmap.list[replica.cells].astype(np.int64),
            twin.tabulate_dof_coordinates()[:, : self.grid.dim],
            size,
        )
        numbers = tuple(_number(*each) for each in self._uncertain.items())
        constants: tuple[Any, ...] = tuple(each.value for each in self._uncertain.values())
        self._unknowns = Unknowns(replica, self._u, self._log_k, constants, numbers)
        self._assembly = Assembly(self._form, self._unknowns)
        self._totals: dict[Hashable, Assembly] = {
            name: Assembly(form, self._unknowns) for name, form in self._functionals.items()
        }
        self._system: tuple[str, FormSystem] | None = None
        self.system()

    @property
    def nodes(self) -> Nodes:
        return self._nodes

    @property
    def functionals(self) -> list[str]:
        return list(self._functionals)

    def system(self) -> FormSystem:
        """For the present values of the user's constants, functions and conditions."""
        parts, levels = self._contents()
        key = digest(contents(parts, np.float64))
        if self._system is None or self._system[0] != key:
            numbers = tuple(_number(*each) for each in self._uncertain.items())
            unknowns = replace(self._unknowns, numbers=numbers)
            by_constants = np.zeros((len(levels), len(numbers)))
            for column, constant in enumerate(unknowns.constants):
                constant.value = numbers[column].centre + 1
                by_constants[:, column] = np.nan_to_num(self._levels() - levels)
                constant.value = numbers[column].centre
            initial = self._initial
            start = (
                self._replica.gathered(initial, self._u)
                if isinstance(initial, fem.Function)
                else np.full(len(levels), float(initial))
            )
            self._system = (
                key,
                FormSystem(
                    unknowns, self.nodes, self._assembly, self._totals, levels, by_constants, start
                ),
            )
        return self._system[1]

    def solve(self, log_k: Field, experiment: str | None = None) -> fem.Function:
        """u in its space, for any log_k that `values` takes."""
        self.state_of(experiment)
        system = self.system()
        values = np.pad(self.values(log_k), (0, len(system.numbers)))
        return self.state_function(system.solve(values)[0][0], "u")

    def values(self, field: Field) -> Floats:
        """A function in u's space is read at the centroids, giving (cells[, components])."""
        if isinstance(field, fem.Function) and field.function_space == self.space:
            found = self.nodes.in_cells(self._replica.gathered(field, self._u)[None])
            return found[0] if self.space.value_shape == () else found.T
        return super().values(field)

    def state_function(self, entries: Floats, name: str) -> fem.Function:
        return self._replica.scattered(entries, self._u, name)

    def describe_solver(self) -> dict[str, Any]:
        system = self.system()
        return {
            "kind": system.factoring.name,
            "linear": self._assembly.is_linear,
            "failed_members": self.comm.allreduce(system.failures),
        }

    def fingerprint(self) -> dict[str, str]:
        return {
            "the mesh": digest([self.grid.points, self.grid.vertices]),
            "the equation": digest(contents(self._contents()[0])),
        }

    def _contents(self) -> tuple[list[Any], Floats]:
        """All that the forms read, and the levels. It refreshes the copies."""
        forms, levels = [self._form, *self._functionals.values()], self._levels()
        self._replica.refresh()
        functions = dict.fromkeys(
            each
            for form in forms
            for each in form.coefficients()
            if each not in (self._u, self._log_k)
        )
        parts = [
            [form.signature() for form in forms],
            self.functionals,
            np.nan_to_num(levels),
            np.isnan(levels),
            [each.value for form in forms for each in form.constants()],
            [self._replica.twin(each).x.array for each in functions],
            [_number(*each) for each in self._uncertain.items()],
            self._replica.tagged,
        ]
        return parts, levels

    def _levels(self) -> Floats:
        """NaN where u is free."""
        held = fem.Function(self.space)
        held.x.array[:] = np.nan
        for condition in self._bcs:
            condition.set(held.x.array)
        held.x.scatter_forward()
        return self._replica.gathered(held, self._u)


def _check_space(space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> None:
    element = space.ufl_element() if isinstance(space, fem.FunctionSpace) else None
    if (
        element is None
        or element.is_mixed
        or element.element_family != basix.ElementFamily.P
        or len(space.value_shape) > 1
    ):
        raise InputError(
            'u needs a scalar or vector Lagrange space, such as functionspace(mesh, ("Lagrange", '
            "2))."
        )
    for number, each in enumerate(bcs):
        if not isinstance(each, fem.DirichletBC) or not _is_within(each.function_space, space):
            raise InputError(
                f"bcs[{number}] is no Dirichlet condition on u's space. Make it with "
                "dolfinx.fem.dirichletbc on that space."
            )


def _is_within(part: Any, space: fem.FunctionSpace) -> bool:
    """A condition gives its space unwrapped, and for a component, the component's."""
    return space._cpp_object.contains(getattr(part, "_cpp_object", part))


def _checked(function: Callable[..., ufl.Form], label: str, rank: int, *arguments: Any) -> ufl.Form:
    """The form that a function gives, if it takes these arguments and has this rank."""
    names = "(u, log_k, v)" if rank else "(u, log_k)"
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        raise InputError(f"{label} must be a function of {names} that gives a UFL form.") from None
    form = function(*arguments)
    if not isinstance(form, ufl.Form) or form.empty():
        raise InputError(
            f"{label} gave {type(form).__name__}, not a form. Multiply each term by a measure such "
            "as ufl.dx, and write a − L, not a == L."
        )
    try:
        for integral in remove_complex_nodes(expand_derivatives(form)).integrals():
            check_integrand_arity(integral.integrand(), tuple(arguments[2:]))
    except (ArityMismatch, ValueError):
        need = (
            "be linear in v, with v in every term, and have no trial function: u takes its place"
            if rank
            else "have no test or trial function"
        )
        raise InputError(f"{label} has the wrong arity. It must {need}.") from None
    return form


def _checked_residual(
    residual: Callable[..., ufl.Form], u: fem.Function, log_k: fem.Function
) -> ufl.Form:
    form = _checked(residual, "The residual", 1, u, log_k, ufl.TestFunction(u.function_space))
    for each, effect in (
        (u, "leaves u undetermined"),
        (log_k, "no reading can tell anything of it"),
    ):
        if expand_derivatives(
            ufl.derivative(form, each, ufl.TrialFunction(each.function_space))
        ).empty():
            raise InputError(
                f"The residual does not depend on {each.name}, so {effect}. Use its argument "
                f"{each.name} in the form, not a function of your own."
            )
    return form


def _number(name: str, stated: Uncertain) -> Number:
    constant = getattr(stated, "value", None)
    if not isinstance(constant, fem.Constant) or constant.ufl_shape != ():
        raise InputError(
            f"uncertain['{name}'] must be Uncertain(constant, std=...) for a scalar fem.Constant."
        )
    if fault := width_fault(stated.std, stated.factor) or (
        stated.factor and not constant.value and "a factor cannot change 0. Give std"
    ):
        raise InputError(f"uncertain['{name}']: {fault}.")
    return Number(name, float(constant.value), stated.std or 0.0, stated.factor or 1.0)
