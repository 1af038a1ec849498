"""Number the nodes of a Lagrange space on a grid, and evaluate its basis at points."""

from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.grid.geometry import Grid

# Newton's method finds a point's place in the reference cell in a few steps.
_NEWTON_STEPS = 12


@dataclass(frozen=True)
class Nodes:
    """This holds the nodes of a Lagrange space, in the same order on every rank.

    A state is a vector with `components` consecutive *entries* (degrees of freedom) at each node.
    `len` gives the number of entries.
    """

    grid: Grid
    element: basix.finite_element.FiniteElement
    of_cells: Ints  # (cells, nodes of a cell)
    points: Floats  # (nodes, dim)
    components: int = 1

    @classmethod
    def at_corners(cls, grid: Grid) -> "Nodes":
        """Return the nodes of continuous linear elements, which are the cells' corners."""
        used, numbers = np.unique(grid.vertices, return_inverse=True)
        return cls(
            grid, linear_element(grid), numbers.reshape(grid.vertices.shape), grid.points[used]
        )

    def __len__(self) -> int:
        return len(self.points) * self.components

    @cached_property
    def weights(self) -> Floats:
        """Return each entry's volume: an equal share of every cell that has its node."""
        each = self.of_cells.shape[1]
        volumes = np.bincount(self.of_cells.ravel(), np.repeat(self.grid.volumes / each, each))
        return np.repeat(volumes, self.components)

    @cached_property
    def cell_means(self) -> sparse.csr_array:
        """Return the matrix from a scalar state to its mean over each reference cell."""
        points, weights = basix.make_quadrature(self.element.cell_type, self.element.degree)
        means = weights @ self.element.tabulate(0, points)[0, :, :, 0] / weights.sum()
        return self.rows(self.of_cells, np.tile(means, (len(self.of_cells), 1)))

    @cached_property
    def cells_of_entries(self) -> Ints:
        """Return one cell that has each entry's node."""
        cells = np.empty(len(self.points), dtype=np.int64)
        cells[self.of_cells] = np.arange(len(self.of_cells))[:, None]
        return np.repeat(cells, self.components)

    def entries(self, cells: Ints, components: Ints | int = 0) -> Ints:
        """Return the cells' entries of one component, of shape (cells, nodes of a cell)."""
        return self.of_cells[cells] * self.components + np.reshape(components, (-1, 1))

    def nearest(self, cells: Ints, points: Floats, components: Ints | int = 0) -> Ints:
        """Return for each point the entry at the nearest node of its cell."""
        distances = np.linalg.norm(self.points[self.of_cells[cells]] - points[:, None], axis=2)
        return self.entries(cells, components)[np.arange(len(cells)), distances.argmin(axis=1)]

    def readable(self) -> Ints:
        """Return the entries that are values at a point, in a row for each node."""
        return np.arange(len(self)).reshape(-1, self.components)

    def readable_near(self, cells: Ints, points: Floats) -> Ints:
        """Return for each point the nearest such entry of each component."""
        return self.nearest(cells, points)[:, None] + np.arange(self.components)

    def at(self, cells: Ints, points: Floats, components: Ints | int = 0) -> sparse.csr_array:
        """Return the interpolation matrix from a state to its values at points in these cells."""
        values = self.element.tabulate(0, pull_back(self.grid, cells, points))[0, :, :, 0]
        return self.rows(self.entries(cells, components), values)

    def rows(self, entries: Ints, values: Floats) -> sparse.csr_array:
        """Return the sparse matrix whose row i has `values[i]` in the columns `entries[i]`."""
        starts = entries.shape[1] * np.arange(len(entries) + 1)
        return sparse.csr_array(
            (values.ravel(), entries.ravel(), starts), (len(entries), len(self))
        )

    def in_cells(self, states: Floats) -> Floats:
        """Return the states' values at the centroids, of shape (states × components, cells)."""
        by_component = states.reshape(len(states), -1, self.components).transpose(0, 2, 1)
        return (self._at_centroids @ by_component.reshape(-1, len(self.points)).T).T

    @cached_property
    def _at_centroids(self) -> sparse.csr_array:
        return self.at(np.arange(self.grid.n_cells), self.grid.centroids)[:, :: self.components]


def linear_element(grid: Grid) -> basix.finite_element.FiniteElement:
    """Return the degree-1 element, which maps the reference cell to the grid's cells."""
    return basix.create_element(basix.ElementFamily.P, basix.CellType[grid.cell_type], 1)


def pull_back(grid: Grid, cells: Ints, points: Floats) -> Floats:
    """Return the reference coordinates of points in their cells, found by Newton's method."""
    element, corners = linear_element(grid), grid.points[grid.vertices[cells]] - points[:, None]
    places = np.tile(element.points.mean(axis=0), (len(cells), 1))
    for _ in range(_NEWTON_STEPS if len(cells) else 0):
        table = element.tabulate(1, places)[..., 0]
        residuals = np.einsum("nc,ncd->nd", table[0], corners)
        jacobians = np.einsum("rnc,ncd->ndr", table[1:], corners)
        step = np.linalg.solve(jacobians, residuals[..., None])[..., 0]
        # Beyond the cell, the map of one that is not convex may fold.
        places = np.clip(places - step, -0.1, 1.1)
        if np.abs(step).max() < 1e-13:
            break
    return places


def gradients_at(grid: Grid, cells: Ints, places: Floats) -> tuple[Floats, Floats]:
    """Return the linear basis's gradients and |det J| at reference coordinates in each cell.

    The shapes are (cells, corners, dim) and (cells,). J is the Jacobian of the cell's map.
    """
    corners = grid.points[grid.vertices[cells]] - grid.centroids[cells, None]
    table = linear_element(grid).tabulate(1, places)[1:, :, :, 0]
    slopes = np.broadcast_to(table.transpose(1, 0, 2), (len(cells), grid.dim, corners.shape[1]))
    jacobians = slopes @ corners
    return np.linalg.solve(jacobians, slopes).transpose(0, 2, 1), np.abs(np.linalg.det(jacobians))
