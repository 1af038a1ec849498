"""What a reading measures at its point may be any UFL expression of u and the fields."""

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl.algorithms import extract_arguments

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.models.digest import contents, digest
from fem_pickle.models.forms.assembly import Differentiable, Unknowns, derivative_by, terminals_of
from fem_pickle.models.forms.checks import called
from fem_pickle.models.forms.evaluation import NoValueAtPoints, Points, lowered
from fem_pickle.models.observations.data import FIRST_EXPRESSION


class Expression:
    """A scalar expression is held with its derivatives, all lowered for `Points`. Collective."""

    def __init__(self, given: ufl.core.expr.Expr, unknowns: Unknowns, label: str) -> None:
        self.unknowns, self.terminals, grid = unknowns, terminals_of(given), unknowns.replica.grid
        for each in self.terminals:
            unknowns.array_of(each)  # copies a function that no form has
        found = {by: derivative_by(given, by, 0) for by in unknowns.all if by in self.terminals}
        self.in_derivative = terminals_of(found[unknowns.u]) if unknowns.u in found else set()
        try:
            self.value = lowered(given)
            self.derivatives = {by: lowered(each) for by, each in found.items()}
            Points(unknowns.replica, np.zeros(1, int), grid.centroids[:1]).value(self.value)
        except (NoValueAtPoints, ValueError) as error:
            raise InputError(
                f"{label} cannot be evaluated at a point, as it has a {error}. Write it in terms "
                "of functions, constants and coordinates, or measure a functional."
            ) from None


class AtPoints(Differentiable):
    """An expression at some points has a row for each. Call its methods within `Unknowns.at`."""

    def __init__(self, expression: Expression, points: Points) -> None:
        self._expression, self._points = expression, points
        self.unknowns, self.rows = expression.unknowns, len(points)
        self.terminals, self.in_derivative = expression.terminals, expression.in_derivative

    def value(self) -> Floats:
        return self._points.value(self._expression.value)

    def by(self, given: fem.Constant | fem.Function) -> sparse.csr_array | None:
        if (derivative := self._expression.derivatives.get(given)) is None:
            return None
        if isinstance(given, fem.Constant):
            return sparse.csr_array(self._points.value(derivative)[:, None])
        return self._points.matrix(derivative, given)


class Quantities:
    """The quantities that are read have numbers, for `Places.components`.

    The components of u count from 0. Any other expression's number is a hash of it, so that it is
    the same in a run that takes up stored work.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns, self.expressions = unknowns, dict[int, Expression]()
        self._numbers: dict[Any, int] = {}

    def numbers(self, of: Callable[..., Any], label: str) -> list[int]:
        """Return the number of each component of what a function of (u, *fields) gives."""
        unknowns = self._unknowns
        given = expression_of(of, f"{label}: `of`", unknowns.u, *unknowns.functions)
        if not terminals_of(given) & set(unknowns.all):
            raise InputError(
                f"{label}: `of` depends on neither u nor a field. Use its arguments, not functions "
                "of your own."
            )
        return [self._number(each, f"{label}: `of`") for each in components_of(given)]

    def _number(self, given: ufl.core.expr.Expr, label: str) -> int:
        unknowns = self._unknowns
        for n, each in enumerate(components_of(unknowns.u)):
            if bool(each == given):
                return n
        form = given * ufl.dx(domain=unknowns.replica.grid.mesh)
        terminals = [*form.coefficients(), *form.constants()]
        if (key := (form.signature(), tuple(map(id, terminals)))) not in self._numbers:
            expression, own = Expression(given, unknowns, label), [unknowns.u, *unknowns.functions]
            read = [
                each.name if each in set(own) else unknowns.array_of(each) for each in terminals
            ]
            number = FIRST_EXPRESSION + zlib.crc32(digest(contents([key[0], read])).encode()) // 4
            while number in self.expressions:
                number += 1
            self._numbers[key], self.expressions[number] = number, expression
        return self._numbers[key]


def expression_of(function: Callable[..., Any], label: str, *arguments: fem.Function) -> Any:
    """Return the UFL expression that a function of these arguments gives, or refuse it."""
    given = called(function, label, "expression", *arguments)
    if isinstance(given, list | tuple):
        given = ufl.as_tensor(given)
    if (
        not isinstance(given, ufl.core.expr.Expr)
        or given.ufl_free_indices
        or extract_arguments(given)
    ):
        raise InputError(
            f"{label} gave {type(given).__name__}, not a UFL expression with a value at each "
            "point. Leave out any measure, test function or free index."
        )
    return given


def components_of(given: ufl.core.expr.Expr) -> list[ufl.core.expr.Expr]:
    """Return the scalar components of an expression, row by row."""
    return [given[each] for each in np.ndindex(given.ufl_shape)] if given.ufl_shape else [given]
