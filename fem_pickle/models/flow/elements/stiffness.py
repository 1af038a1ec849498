"""The matrix of linear elements: a sum of k times a fixed block for each cell."""

import basix
import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.grid.geometry import Grid
from fem_pickle.grid.nodes import Nodes, gradients_at, pull_back

# So many cells from a well, the elements show its cone well.
_CONE_CELLS = 12


class Stiffness:
    """All matrices share one pattern, and are known by their data.

    Attributes:
        blocks: Of shape (cells, corners, corners), for k = 1.
        means: The weights of its corners in a cell's mean.
        assemble: From k to the data.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid, self.nodes, cells = grid, Nodes.at_corners(grid), np.arange(grid.n_cells)
        corners, size = self.nodes.of_cells, len(self.nodes)
        degree = 1 if corners.shape[1] == grid.dim + 1 else 3
        self.blocks, self.means = (
            np.zeros((*corners.shape, corners.shape[1])),
            np.zeros(corners.shape),
        )
        for place, weight in zip(
            *basix.make_quadrature(basix.CellType[grid.cell_type], degree), strict=True
        ):
            gradients, sizes = gradients_at(grid, cells, place[None])
            self.blocks += (weight * sizes)[:, None, None] * (
                gradients @ gradients.transpose(0, 2, 1)
            )
            self.means += (
                weight * sizes[:, None] * self.nodes.element.tabulate(0, place[None])[0, 0, :, 0]
            )
        self.means /= self.means.sum(axis=1, keepdims=True)
        self._keys = np.unique(corners[:, :, None] * size + corners[:, None])
        self.rows, self.columns = np.divmod(self._keys, size)
        self.starts = np.searchsorted(self.rows, np.arange(size + 1))
        self.assemble = self.into_data(corners, self.blocks)

    def into_data(self, nodes: Ints, blocks: Floats) -> sparse.csr_array:
        """The map from a weight for each block to the data of their sum."""
        places = np.searchsorted(self._keys, nodes[:, :, None] * len(self.nodes) + nodes[:, None])
        owners = np.repeat(np.arange(len(nodes)), nodes.shape[1] ** 2)
        return sparse.csr_array(
            (blocks.ravel(), (places.ravel(), owners)), (len(self._keys), len(nodes))
        )

    def matrix(self, data: Floats) -> sparse.csr_array:
        return sparse.csr_array((data, self.columns, self.starts), (len(self.nodes),) * 2)

    def by_log_k(self, u: Floats, k: Floats) -> sparse.csr_array:
        """The derivative of the matrix times u, of shape (nodes, cells)."""
        outflows = np.einsum("nab,nb->na", self.blocks, u[self.nodes.of_cells]) * k[:, None]
        return self.nodes.rows(self.nodes.of_cells, outflows).T.tocsr()

    def face_nodes(self, faces: Ints) -> Ints:
        cells = self.grid.outer.cells[faces]
        corners = np.argmax(
            self.grid.vertices[cells, None] == self.grid.outer.vertices[faces, :, None], axis=2
        )
        return self.nodes.of_cells[cells[:, None], corners]

    def face_slopes(self, faces: Ints) -> sparse.csr_array:
        """From u to the inflow that the cells' slopes give through boundary faces, at k = 1."""
        grid, cells, middles = (
            self.grid,
            self.grid.outer.cells[faces],
            self.grid.outer.midpoints[faces],
        )
        gradients, _ = gradients_at(grid, cells, pull_back(grid, cells, middles))
        corners = grid.points[grid.outer.vertices[faces]] - middles[:, None]
        normals = np.linalg.svd(corners).Vh[:, -1]
        normals *= np.sign(
            np.sum(normals * (middles - grid.centroids[cells]), axis=1, keepdims=True)
        )
        slopes = np.einsum("ncd,nd->nc", gradients, normals) * grid.outer.areas[faces, None]
        return self.nodes.rows(self.nodes.of_cells[cells], slopes)

    def equivalent_radius(self, cell: int, point: Floats) -> float:
        """The distance from a well at which the true cone has the elements' value at the well."""
        from scipy.sparse.linalg import spsolve

        distances = np.linalg.norm(self.nodes.points - point, axis=1)
        is_free = distances < _CONE_CELLS * self.grid.sizes[cell]
        is_free[self.face_nodes(np.arange(len(self.grid.outer.cells)))] = False
        free, cone = (
            np.flatnonzero(is_free),
            -np.log(np.maximum(distances, 0.2 * self.grid.sizes[cell])) * ~is_free,
        )
        matrix = self.matrix(self.assemble @ np.ones(self.grid.n_cells))[free]
        source = self.nodes.at(np.array([cell]), point[None]).toarray()[0]
        if len(free):
            cone[free] = spsolve(matrix[:, free].tocsc(), 2 * np.pi * source[free] - matrix @ cone)
        return float(np.exp(-source @ cone))
