"""The user's space, conditions and forms are checked before anything is compiled."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import basix
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from fem_pickle.base.errors import InputError


def check_space(space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> None:
    """Refuse a space that is not Lagrange's, and conditions that are not on it."""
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
    """Say whether a condition's space, which DOLFINx gives unwrapped, is within this one."""
    return space._cpp_object.contains(getattr(part, "_cpp_object", part))


def checked_form(
    function: Callable[..., ufl.Form], label: str, rank: int, *arguments: Any
) -> ufl.Form:
    """Return the form that a function gives, if it takes these arguments and has this rank."""
    functions = arguments[: len(arguments) - rank]
    names = f"({', '.join([*(each.name for each in functions), *'v' * rank])})"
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
            check_integrand_arity(integral.integrand(), tuple(arguments[len(functions) :]))
    except (ArityMismatch, ValueError):
        need = (
            "be linear in v, with v in every term, and have no trial function: u takes its place"
            if rank
            else "have no test or trial function"
        )
        raise InputError(f"{label} has the wrong arity. It must {need}.") from None
    return form


def checked_residual(
    residual: Callable[..., ufl.Form], u: fem.Function, fields: Sequence[fem.Function]
) -> ufl.Form:
    """Return the residual's form, if it depends on u and on every field."""
    form = checked_form(residual, "The residual", 1, u, *fields, ufl.TestFunction(u.function_space))
    for each, effect in (
        (u, "leaves u undetermined"),
        *((each, "no reading can tell anything of it") for each in fields),
    ):
        derivative = ufl.derivative(form, each, ufl.TrialFunction(each.function_space))
        if expand_derivatives(derivative).empty():
            raise InputError(
                f"The residual does not depend on {each.name}, so {effect}. Use its argument "
                f"{each.name} in the form, not a function of your own."
            )
    return form
