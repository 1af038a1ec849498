"""The entries of a state are the degrees of freedom of u, in a space of any kind."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.grid.nodes import Nodes, linear_element
from fem_pickle.models.forms.evaluation import Points, lowered
from fem_pickle.models.forms.expressions import components_of
from fem_pickle.models.forms.replica import Replica


@dataclass(frozen=True, kw_only=True)
class MixedNodes(Nodes):
    """In a mixed, H(div) or H(curl) space, each degree of freedom counts as a node of its own.

    One that is a moment and not a value lies at the middle of its edge, face or cell.

    Attributes:
        carries: Marks the degrees of freedom of a cell that make up each component of u.
        are_values: Marks those of a cell that are the value of a component at their point.
    """

    replica: Replica = field(repr=False)
    u: fem.Function
    carries: Bools
    are_values: Bools

    def nearest(self, cells: Ints, points: Floats, components: Ints | int = 0) -> Ints:
        distances = np.linalg.norm(self.points[self.of_cells[cells]] - points[:, None], axis=2)
        distances = np.where(self.carries[components], distances, np.inf)
        return self.of_cells[cells, distances.argmin(axis=1)]

    def readable(self) -> Ints:
        return np.unique(self.of_cells[:, self.carries[self._nodal_components].any(axis=0)])[
            :, None
        ]

    def readable_near(self, cells: Ints, points: Floats) -> Ints:
        return np.column_stack([self.nearest(cells, points, n) for n in self._nodal_components])

    def at(self, cells: Ints, points: Floats, components: Ints | int = 0) -> sparse.csr_array:
        components, every = np.broadcast_to(components, len(cells)), sparse.eye_array(len(cells))
        found = sparse.csr_array((len(cells), len(self)))
        for component in np.unique(components).tolist():
            own = np.flatnonzero(components == component)
            at = Points(self.replica, cells[own], points[own])
            found += every.tocsr()[:, own] @ at.matrix(self._arguments[component], self.u)
        return found

    def in_cells(self, states: Floats) -> Floats:
        return (self._at_centroids @ states.T).T.reshape(-1, self.grid.n_cells)

    def std_in_cells(self, stds: Floats) -> Floats:
        """Return the std at the centroids. Moments have signs, and are taken as independent."""
        is_value = np.repeat(self.carries @ self.are_values, self.grid.n_cells)
        of_moments = np.sqrt(self._at_centroids.power(2) @ stds.T**2).T
        found = np.where(is_value, (self._at_centroids @ stds.T).T, of_moments)
        return found.reshape(-1, self.grid.n_cells)

    @property
    def _nodal_components(self) -> Ints:
        if not self.are_values.any():
            raise InputError(
                "No component of u is in a Lagrange or DG space, so no place to read it can be "
                "suggested. Ask for places to sample a field."
            )
        return np.flatnonzero(self.carries @ self.are_values)

    @cached_property
    def _at_centroids(self) -> sparse.csr_array:
        at = Points(self.replica, np.arange(self.grid.n_cells), self.grid.centroids)
        return sparse.vstack([at.matrix(each, self.u) for each in self._arguments], format="csr")

    @cached_property
    def _arguments(self) -> list[ufl.core.expr.Expr]:
        return [*map(lowered, components_of(ufl.TestFunction(self.u.function_space)))]


def nodes_of(u: fem.Function, replica: Replica) -> Nodes:
    """Return the nodes of u's space on the replica."""
    space, grid = replica.copy_of(u).function_space, replica.grid
    element = space.ufl_element()
    if (
        not element.is_mixed
        and element.element_family == basix.ElementFamily.P
        and len(space.value_shape) < 2
        and space.element.interpolation_ident
    ):
        of_cells = space.dofmap.list[replica.cells].astype(np.int64)
        points = space.tabulate_dof_coordinates()[:, : grid.dim]
        return Nodes(grid, space.element.basix_element, of_cells, points, space.dofmap.bs)
    places, are_values, carries = np.empty((element.dim, grid.dim)), np.empty(element.dim, bool), []
    for part, dofs in _parts(element, np.arange(element.dim)):
        own = part.basix_element
        are_values[dofs] = is_nodal = own.interpolation_is_identity and not own.value_shape
        places[dofs] = own.points if is_nodal else _middles(own)
        carries += [np.isin(np.arange(element.dim), dofs)] * _components(part, space.mesh)
    of_cells, linear = replica.entries(u).astype(np.int64), linear_element(grid)
    points = np.empty((of_cells.max() + 1, grid.dim))
    points[of_cells] = linear.tabulate(0, places)[0, :, :, 0] @ grid.points[grid.vertices]
    more: dict[str, Any] = {"carries": np.array(carries), "are_values": are_values}
    return MixedNodes(grid, linear, of_cells, points, replica=replica, u=u, **more)


def nodal_components(nodes: Nodes) -> tuple[Floats, Ints]:
    """Return each entry's point, and the component of u whose value there it is, or else -1."""
    if not isinstance(nodes, MixedNodes):
        return nodes.points.repeat(nodes.components, 0), np.arange(len(nodes)) % nodes.components
    found = np.empty(len(nodes), int)
    found[nodes.of_cells] = np.where(nodes.are_values, nodes.carries.argmax(axis=0), -1)
    return nodes.points, found


def _parts(element: Any, dofs: Ints) -> Iterator[tuple[Any, Ints]]:
    """Yield the Basix elements within an element, each with its degrees of freedom of a cell."""
    if element.is_mixed:
        ends = np.cumsum([each.dim for each in element.sub_elements])
        for each, own in zip(element.sub_elements, np.split(dofs, ends[:-1]), strict=True):
            yield from _parts(each, own)
    elif element.sub_elements:
        for n in range(element.block_size):
            yield from _parts(element.sub_elements[0], dofs[n :: element.block_size])
    else:
        yield element, dofs


def _components(element: Any, mesh: Any) -> int:
    return int(np.prod(ufl.FunctionSpace(mesh.ufl_domain(), element).value_shape))


def _middles(element: basix.finite_element.FiniteElement) -> Floats:
    """Return the middle of the entity to which each degree of freedom belongs."""
    corners, found = basix.geometry(element.cell_type), np.empty((element.dim, 3))
    for entities, dofs in zip(basix.topology(element.cell_type), element.entity_dofs, strict=True):
        for entity, own in zip(entities, dofs, strict=True):
            found[own, : corners.shape[1]] = corners[entity].mean(axis=0)
    return found[:, : corners.shape[1]]
