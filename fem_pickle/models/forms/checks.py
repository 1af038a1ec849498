"""The user's space, conditions and forms are checked before anything is compiled."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from fem_pickle.base.errors import InputError


def check_space(space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> None:
    """Refuse a space that has no values at points, and conditions that are not on it."""
    if (
        not isinstance(space, fem.FunctionSpace)
        or space.component()
        or not _has_basis(space.ufl_element())
    ):
        raise InputError(
            'u needs one space of finite elements, such as functionspace(mesh, ("Lagrange", 2)). '
            "Join several with basix.ufl.mixed_element. It takes no real or quadrature ones."
        )
    if isinstance(bcs, fem.DirichletBC):
        raise InputError("bcs must be a list of Dirichlet conditions. Give one as [bc].")
    for number, each in enumerate(bcs):
        if not isinstance(each, fem.DirichletBC) or not _is_within(each.function_space, space):
            raise InputError(
                f"bcs[{number}] is no Dirichlet condition on u's space. Make it with "
                "dolfinx.fem.dirichletbc on that space."
            )


def _has_basis(element: Any) -> bool:
    if element.sub_elements:
        return all(map(_has_basis, element.sub_elements))
    return not (element.is_quadrature or getattr(element, "is_real", False))


def _is_within(part: Any, space: fem.FunctionSpace) -> bool:
    """Say whether a condition's space, which DOLFINx gives unwrapped, is within this one."""
    return space._cpp_object.contains(getattr(part, "_cpp_object", part))


def takes(function: Callable[..., Any], *arguments: Any) -> bool:
    """Say whether a function takes so many arguments."""
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        return False
    return True


def called(function: Callable[..., Any], label: str, gives: str, *arguments: Any) -> Any:
    """Return what the user's function gives, if it takes these functions and any test function."""
    # UFL's own objects can be called too.
    if isinstance(function, ufl.Form | ufl.core.expr.Expr) or not takes(function, *arguments):
        names = ", ".join(getattr(each, "name", "v") for each in arguments)
        raise InputError(f"{label} must be a function of ({names}) that gives a UFL {gives}.")
    _check_order(function, label, arguments)
    return function(*arguments)


def _check_order(function: Callable[..., Any], label: str, arguments: Sequence[Any]) -> None:
    """Refuse a function that gives one field the name of another, since they go by position."""
    names = [each.name if isinstance(each, fem.Function) else None for each in arguments]
    fields = [name for name in names if name not in (None, "u")]
    for own, name in zip(inspect.signature(function).parameters.values(), names, strict=False):
        if own.kind is own.VAR_POSITIONAL:
            break
        if name in fields and own.name in fields and own.name != name:
            raise InputError(
                f"{label} has the argument {own.name} where it is given the field {name}. Take "
                f"the fields in the order of `fields`: {', '.join(map(str, fields))}."
            )


def check_not_symbolic(given: Any, label: str) -> None:
    """Refuse a UFL expression or a constant as the value of a field."""
    if isinstance(given, ufl.core.expr.Expr) and not isinstance(given, fem.Function):
        raise InputError(
            f"{label} cannot be a UFL expression or a fem.Constant. Give a number or a function "
            "of x, or interpolate it into a fem.Function."
        )


def checked_form(
    function: Callable[..., ufl.Form], label: str, rank: int, *arguments: Any
) -> ufl.Form:
    """Return the form that a function gives, if it takes these arguments and has this rank."""
    form = called(function, label, "form", *arguments)
    if not isinstance(form, ufl.Form) or form.empty():
        raise InputError(
            f"{label} gave {type(form).__name__}, not a form. Multiply each term by a measure such "
            "as ufl.dx, and write a − L, not a == L."
        )
    try:
        for integral in remove_complex_nodes(expand_derivatives(form)).integrals():
            check_integrand_arity(integral.integrand(), tuple(arguments[len(arguments) - rank :]))
    except (ArityMismatch, ValueError):
        need = (
            "be linear in v, with v in every term, and have no trial function: u takes its place"
            if rank
            else "have no test or trial function"
        )
        raise InputError(f"{label} has the wrong arity. It must {need}.") from None
    return form


def check_dependence(form: ufl.Form, function: fem.Function, effect: str) -> None:
    """Refuse a residual that does not depend on u or on a field."""
    derivative = ufl.derivative(form, function, ufl.TrialFunction(function.function_space))
    if expand_derivatives(derivative).empty():
        raise InputError(
            f"The residual does not depend on {function.name}, so {effect}. Use its argument "
            f"{function.name} in the form, not a function of your own."
        )
