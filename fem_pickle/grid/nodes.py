"""The nodes of a Lagrange space, and its basis at points, in the order of the grid's cells."""

from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.grid.geometry import Grid

# Newton's method finds a point's place in the reference cell in a few steps.
_PULLING_STEPS = 12


@dataclass(frozen=True)
class Nodes:
    """A state has `components` entries at each node, one after another."""

    grid: Grid
    element: basix.finite_element.FiniteElement
    of_cells: Ints  # (cells, nodes of a cell)
    points: Floats  # (nodes, dim)
    components: int = 1

    @classmethod
    def at_corners(cls, grid: Grid) -> "Nodes":
        """Of continuous linear elements."""
        used, numbers = np.unique(grid.vertices, return_inverse=True)
        return cls(
            grid, linear_element(grid), numbers.reshape(grid.vertices.shape), grid.points[used]
        )

    def __len__(self) -> int:
        return len(self.points) * self.components

    @cached_property
    def weights(self) -> Floats:
        """The volume that each entry stands for."""
        each = self.of_cells.shape[1]
        volumes = np.bincount(self.of_cells.ravel(), np.repeat(self.grid.volumes / each, each))
        return np.repeat(volumes, self.components)

    @cached_property
    def cells_of_entries(self) -> Ints:
        """A cell that has each."""
        cells = np.empty(len(self.points), dtype=np.int64)
        cells[self.of_cells] = np.arange(len(self.of_cells))[:, None]
        return np.repeat(cells, self.components)

    def entries(self, cells: Ints, components: Ints | int = 0) -> Ints:
        """Of shape (cells, nodes of a cell)."""
        return self.of_cells[cells] * self.components + np.reshape(components, (-1, 1))

    def nearest(self, cells: Ints, points: Floats, components: Ints | int = 0) -> Ints:
        """The entry of its cell that is nearest to each point."""
        distances = np.linalg.norm(self.points[self.of_cells[cells]] - points[:, None], axis=2)
        return self.entries(cells, components)[np.arange(len(cells)), distances.argmin(axis=1)]

    def at(self, cells: Ints, points: Floats, components: Ints | int = 0) -> sparse.csr_array:
        """The matrix from a state to its values at points within these cells."""
        values = self.element.tabulate(0, pull_back(self.grid, cells, points))[0, :, :, 0]
        return self.rows(self.entries(cells, components), values)

    def rows(self, entries: Ints, values: Floats) -> sparse.csr_array:
        """A matrix that acts on a state, with as many entries in each row."""
        starts = entries.shape[1] * np.arange(len(entries) + 1)
        return sparse.csr_array(
            (values.ravel(), entries.ravel(), starts), (len(entries), len(self))
        )

    def in_cells(self, states: Floats) -> Floats:
        """The values at the centroids, of shape (states × components, cells)."""
        by_component = states.reshape(len(states), -1, self.components).transpose(0, 2, 1)
        return (self._at_centroids @ by_component.reshape(-1, len(self.points)).T).T

    @cached_property
    def _at_centroids(self) -> sparse.csr_array:
        return self.at(np.arange(self.grid.n_cells), self.grid.centroids)[:, :: self.components]


def linear_element(grid: Grid) -> basix.finite_element.FiniteElement:
    """The one that maps the reference cell to the grid's."""
    return basix.create_element(basix.ElementFamily.P, basix.CellType[grid.cell_type], 1)


def pull_back(grid: Grid, cells: Ints, points: Floats) -> Floats:
    """The places of points in the reference cell."""
    element, corners = linear_element(grid), grid.points[grid.vertices[cells]] - points[:, None]
    places = np.tile(element.points.mean(axis=0), (len(cells), 1))
    for _ in range(_PULLING_STEPS if len(cells) else 0):
        table = element.tabulate(1, places)[..., 0]
        misses, jacobians = (
            np.einsum("nc,ncd->nd", table[0], corners),
            np.einsum("rnc,ncd->ndr", table[1:], corners),
        )
        step = np.linalg.solve(jacobians, misses[..., None])[..., 0]
        # Beyond the cell, the map of one that is not convex may fold.
        places = np.clip(places - step, -0.1, 1.1)
        if np.abs(step).max() < 1e-13:
            break
    return places


def gradients_at(grid: Grid, cells: Ints, places: Floats) -> tuple[Floats, Floats]:
    """Of the linear basis, (cells, corners, dim), and the size of the map, at reference places."""
    corners = grid.points[grid.vertices[cells]] - grid.centroids[cells, None]
    table = linear_element(grid).tabulate(1, places)[1:, :, :, 0]
    slopes = np.broadcast_to(table.transpose(1, 0, 2), (len(cells), grid.dim, corners.shape[1]))
    jacobians = slopes @ corners
    return np.linalg.solve(jacobians, slopes).transpose(0, 2, 1), np.abs(np.linalg.det(jacobians))
