"""A state is evaluated at an operator's places: components, expressions and functionals."""

from collections.abc import Mapping
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.grid.nodes import Nodes
from fem_pickle.models.engines.linear import scatter
from fem_pickle.models.forms.assembly import Differentiable
from fem_pickle.models.forms.evaluation import Points
from fem_pickle.models.forms.expressions import AtPoints, Expression
from fem_pickle.models.forms.state_space import MixedNodes
from fem_pickle.models.forms.system import FormAt, FormSystem
from fem_pickle.models.observations.data import FIRST_EXPRESSION
from fem_pickle.models.observations.lagrange import differences_at, values_at
from fem_pickle.models.observations.operator import Places


class Observer:
    """An observer gives y(u, m), which has a value for each place, and its derivatives.

    What is affine in u, and the same for all parameters and load cases, is held as one matrix.

    Attributes:
        in_derivative: The functions and constants on which ∂y/∂u depends.
    """

    def __init__(
        self,
        system: FormSystem,
        nodes: Nodes,
        places: Places,
        expressions: Mapping[int, Expression],
    ) -> None:
        self._system, self._nodes, self._places, self._known = system, nodes, places, expressions
        unknowns, numbers, count = system.unknowns, np.asarray(places.components), len(places)
        self._is_plain = (places.cells >= 0) & (numbers < FIRST_EXPRESSION)
        plain = Places(np.where(self._is_plain, places.cells, -1), places.points, numbers)
        self._matrix, self._offsets = values_at(nodes, plain), np.zeros(count)
        parts: list[tuple[Ints, Differentiable]] = [
            (np.array([row]), system.functionals[str(key)]) for row, key in places.flow_keys.items()
        ]
        for number in np.unique(numbers[numbers >= FIRST_EXPRESSION]).tolist():
            rows = np.flatnonzero(numbers == number)
            points = Points(unknowns.replica, places.cells[rows], places.points[rows])
            parts.append((rows, AtPoints(expressions[number], points)))
        varying = {*unknowns.functions, *unknowns.inputs, *system.varied}
        self._parts: list[tuple[sparse.csr_array, Differentiable]] = []
        with system.at_rest().assembling(np.zeros(len(nodes))):
            for rows, part in parts:
                to_places = scatter(rows, np.arange(len(rows)), (count, len(rows)))
                if part.is_linear and not part.terminals & varying:
                    self._matrix = self._matrix + to_places @ part.by_state()
                    self._offsets[rows] = part.value()
                else:
                    self._parts.append((to_places, part))
        self._none = cache(lambda *shape: sparse.csr_array(shape))
        self.in_derivative = set().union(*(part.in_derivative for _, part in self._parts))

    def value(self, at: FormAt, u: Floats) -> Floats:
        found = self._matrix @ u + self._offsets
        if self._parts:
            with at.assembling(u):
                found += sum(rows @ np.atleast_1d(part.value()) for rows, part in self._parts)
        return found

    def by_state(self, at: FormAt, u: Floats) -> sparse.csr_array:
        if not self._parts:
            return self._matrix
        with at.assembling(u):
            return sum((rows @ part.by_state() for rows, part in self._parts), self._matrix)

    def by_mapped(self, at: FormAt, u: Floats) -> sparse.csr_array:
        none = self._none(len(self._places), len(at.mapped))
        return sum((rows @ at.derivative(part, u) for rows, part in self._parts), none)

    def differences(self, at: FormAt, u: Floats) -> Floats:
        """Return each place's departures around its cell from their mean, as in `lagrange.py`."""
        nodes, places = self._nodes, self._places
        if not isinstance(nodes, MixedNodes) and self._is_plain[places.cells >= 0].all():
            return (differences_at(nodes, places) @ u).reshape(-1, nodes.of_cells.shape[1])
        found, at_points = np.zeros((len(places), nodes.grid.vertices.shape[1])), places.cells >= 0
        found[at_points] = self._at_corners.value(at, u).reshape(-1, found.shape[1])
        found = np.nan_to_num(found - found.mean(axis=1, keepdims=True), posinf=0, neginf=0)
        return found * 2 / np.sqrt(nodes.grid.dim)

    @cached_property
    def _at_corners(self) -> "Observer":
        grid, own = self._nodes.grid, self._places.where(self._places.cells >= 0)
        corners = grid.points[grid.vertices[own.cells]]
        cells, numbers = (np.repeat(each, corners.shape[1]) for each in (own.cells, own.components))
        places = Places(cells, corners.reshape(-1, grid.dim), numbers)
        return Observer(self._system, self._nodes, places, self._known)
