"""A UFL expression is evaluated at any points, one in each of some cells.

DOLFINx compiles an expression for fixed points of the reference cell, and readings lie anywhere. So
UFL lowers the expression to the reference cell, Basix tabulates its functions there, and NumPy does
the arithmetic. Nothing is compiled.
"""

from collections.abc import Callable
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.grid.nodes import linear_element, pull_back
from fem_pickle.models.forms.replica import Replica, to_reference

_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{"Sum": np.add, "Product": np.multiply, "Division": np.divide, "Power": np.power},
    **{"Abs": np.abs, "MinValue": np.minimum, "MaxValue": np.maximum, "Conditional": np.where},
    **{"Sqrt": np.sqrt, "Exp": np.exp, "Ln": np.log, "Atan2": np.arctan2},
    **{"Sin": np.sin, "Cos": np.cos, "Tan": np.tan, "Sinh": np.sinh, "Cosh": np.cosh},
    **{"Tanh": np.tanh, "Asin": np.arcsin, "Acos": np.arccos, "Atan": np.arctan},
    **{"EQ": np.equal, "NE": np.not_equal, "LT": np.less, "LE": np.less_equal},
    **{"GT": np.greater, "GE": np.greater_equal, "NotCondition": np.logical_not},
    **{"AndCondition": np.logical_and, "OrCondition": np.logical_or},
}


class NoValueAtPoints(Exception):
    """An expression has a part, such as a facet's normal, that has no value at a point."""


def lowered(expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Return an expression in terms of functions and derivatives on the reference cell."""
    found = apply_function_pullbacks(apply_derivatives(apply_algebra_lowering(expression)))
    for _ in range(2):  # differentiating the geometry brings more of it
        found = apply_derivatives(apply_geometry_lowering(found, (classes.Jacobian,)))
    return remove_complex_nodes(found)


class Points:
    """Points evaluate `lowered` scalar expressions, from the replica's copies of the functions."""

    def __init__(self, replica: Replica, cells: Ints, points: Floats) -> None:
        self._replica, self._cells = replica, cells
        self._places = pull_back(replica.grid, cells, points)
        self._tables: dict[Any, Any] = {}

    def __len__(self) -> int:
        return len(self._cells)

    def value(self, expression: ufl.core.expr.Expr) -> Floats:
        """Return an expression's value at each point."""
        return self._evaluated(expression, None, 1)[:, 0]

    def matrix(self, expression: ufl.core.expr.Expr, function: fem.Function) -> sparse.csr_array:
        """Return the matrix, (points, entries), of an expression that is linear in an argument.

        The argument lies in the space of `function`.
        """
        entries, size = self._entries(function), len(self._replica.copy_of(function).x.array)
        values = self._evaluated(expression, function, entries.shape[1])
        starts = entries.shape[1] * np.arange(len(self) + 1)
        return sparse.csr_array((values.ravel(), entries.flatten(), starts), (len(self), size))

    def _evaluated(self, expression: Any, varied: fem.Function | None, columns: int) -> Floats:
        known: dict[Any, Any] = {}

        def at(node: Any, component: tuple[int, ...], indices: dict[int, int]) -> Any:
            key = id(node), component, tuple(indices[n] for n in node.ufl_free_indices)
            if key not in known:
                known[key] = compute(node, component, indices)
            return known[key]

        def compute(node: Any, component: tuple[int, ...], indices: dict[int, int]) -> Any:
            parts, kind = node.ufl_operands, type(node).__name__
            if kind in _OPERATIONS or kind == "Erf":
                given = (at(each, component if each.ufl_shape else (), indices) for each in parts)
                return _OPERATIONS.get(kind, _erf)(*given)
            match node:
                case classes.Indexed():
                    chosen = (
                        int(n) if isinstance(n, classes.FixedIndex) else indices[n.count()]
                        for n in parts[1]
                    )
                    return at(parts[0], tuple(chosen), indices)
                case classes.ComponentTensor():
                    bound = {n.count(): each for n, each in zip(parts[1], component, strict=True)}
                    return at(parts[0], (), indices | bound)
                case classes.IndexSum():
                    index, each = parts[1][0].count(), range(node.dimension())
                    return sum(at(parts[0], component, indices | {index: n}) for n in each)
                case classes.ListTensor():
                    return at(parts[component[0]], component[1:], indices)
                case classes.Variable():
                    return at(parts[0], component, indices)
            return self._terminal(node, component, varied)

        with np.errstate(all="ignore"):  # a branch that is not taken may be undefined
            return np.broadcast_to(at(expression, (), {}), (len(self), columns)).astype(float)

    def _terminal(self, node: Any, component: tuple[int, ...], varied: Any) -> Any:
        """Return a number, a column of values, or a column for each basis function of a cell."""
        directions: tuple[int, ...] = ()
        while isinstance(node, classes.ReferenceGrad | classes.Jacobian):
            directions, component = (*directions, component[-1]), component[:-1]
            is_jacobian = isinstance(node, classes.Jacobian)
            node = ufl.SpatialCoordinate(node._domain) if is_jacobian else node.ufl_operands[0]
        match node:
            case classes.Zero() | classes.ScalarValue():
                return float(getattr(node, "_value", 0))
            case classes.Identity():
                return float(component[0] == component[1])
            case classes.Constant():
                return float(node.value[component])
            case classes.SpatialCoordinate():
                geometry, own = self._replica.mesh.geometry, self._replica.cells[self._cells]
                corners = geometry.x[geometry.dofmaps[0][own], component[0]]
                table = self._tabulated(linear_element(self._replica.grid), directions)
                return (table * corners).sum(axis=1, keepdims=True)
            case classes.ReferenceValue():
                (function,) = node.ufl_operands
                flat = int(np.ravel_multi_index(component, node.ufl_shape)) if component else 0
                if isinstance(function, classes.Argument):
                    return self._basis(varied, flat, directions)
                values = self._replica.copy_of(function).x.array[self._entries(function)]
                return (self._basis(function, flat, directions) * values).sum(axis=1, keepdims=True)
        raise NoValueAtPoints(type(node).__name__)

    def _basis(self, function: fem.Function, flat: int, directions: tuple[int, ...]) -> Floats:
        """Return a derivative of a component of a cell's basis, as (points, basis functions)."""
        if (key := (id(function), flat, directions)) not in self._tables:
            space = self._replica.copy_of(function).function_space
            if space.ufl_element().is_quadrature:
                raise NoValueAtPoints("function in a quadrature space")
            element, first, stride = space.ufl_element().get_component_element(flat)
            own = self._tabulated(element, directions)
            table = np.zeros((len(self), space.ufl_element().dim))
            table[:, first + stride * np.arange(own.shape[1])] = own
            if space.element.needs_dof_transformations:
                turns = np.tile(np.eye(table.shape[1]), (len(self), 1, 1))
                to_reference(space, turns, self._replica.cells[self._cells])
                table = np.einsum("pr,prb->pb", table, turns)
            self._tables[key] = table
        return self._tables[key]

    def _tabulated(self, element: Any, directions: tuple[int, ...]) -> Floats:
        counts = [directions.count(n) for n in range(self._places.shape[1])]
        table = element.tabulate(len(directions), self._places)[basix.index(*counts)]
        return table.reshape(len(self), -1)

    def _entries(self, function: fem.Function) -> Ints:
        if (key := id(function)) not in self._tables:
            self._tables[key] = self._replica.entries(function)[self._cells]
        return self._tables[key]


def _erf(values: Floats) -> Floats:
    from scipy.special import erf

    return erf(values)
