"""The two-point flux approximation has one head in each cell, and one flow through each face."""

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.grid.geometry import Grid
from fem_pickle.grid.interpolation import face_weights
from fem_pickle.grid.nodes import Nodes
from fem_pickle.grid.point_source import SourceWeights, cell_response, source_weights, thiem
from fem_pickle.models.engines.linear import scatter
from fem_pickle.models.groundwater.condition_table import ConditionTable, RadialWell
from fem_pickle.models.groundwater.placement import HEAD_DEPENDENT, INFLOWS, ON_FACES
from fem_pickle.models.groundwater.schemes.connections import (
    Connections,
    FluxWeights,
    HeldNodes,
    Inflows,
    PlaceWeights,
)
from fem_pickle.models.groundwater.schemes.discretisation import Discretisation
from fem_pickle.models.observations.operator import Places

# A face is square to an axis if its normal has at least this cosine with it.
_SQUARE = 1 - 1e-4


def face_axes(grid: Grid, directions: Floats) -> Ints:
    """Return the principal axis to which each face is square, or -1 if there is none."""
    facets, cells = np.r_[grid.inner.facets, grid.outer.facets], np.arange(grid.n_cells)
    axes = np.zeros(facets.max() + 1, int)
    for side, faces in enumerate(grid.faces.T):
        cosines = np.abs(grid.normals(cells, np.full(len(cells), side)) @ directions.T)
        axes[facets[faces]] = np.where(cosines.max(axis=1) < _SQUARE, -1, cosines.argmax(axis=1))
    return axes[facets]


class TwoPoint:
    """This `Scheme` takes the `face_axes` of an anisotropic aquifer, or else None."""

    name = "two-point"
    nodes: Nodes | None = None

    def __init__(self, grid: Grid, axes: Ints | None) -> None:
        self.grid, self.points, self._n_inner = grid, grid.centroids, len(grid.inner.cells)
        self.of_cells, self.volumes = np.arange(grid.n_cells)[:, None], grid.volumes[:, None]
        self.sides, self._n_faces = grid.faces.shape[1], self._n_inner + len(grid.outer.cells)
        self._axes = np.broadcast_to(-1, self._n_faces) if axes is None else axes
        self._responses: dict[bytes, tuple[float, Floats]] = {}

    def connections(self, table: ConditionTable) -> Connections:
        inner, outer = self.grid.inner, self.grid.outer
        faces = np.flatnonzero(~table.fixed[inner.cells].all(axis=1))
        cells, resistances = inner.cells[faces], inner.resistances[faces]
        parts = [Connections(*cells.T, cells, resistances, axes=self._axes[faces], faces=faces)]  # type: ignore[call-arg, misc]
        for each, rows in table.with_rows("dirichlet", *HEAD_DEPENDENT):
            acts = ~table.fixed[each.cells] & (each.conductances is None or each.conductances > 0)
            columns = {"rows": rows[acts], "beds": -1 if each.conductances is None else rows[acts]}
            if each.kind in ON_FACES:
                faces, own = self._n_inner + each.places[acts], outer.resistances[each.places[acts]]
                columns |= {"faces": faces, "axes": self._axes[faces]}
                columns["resistances"] = np.c_[own, 0 * own]
            parts.append(Connections.within(each.cells[acts], each.cells[acts], -1, **columns))
        return Connections.joined(parts)

    def inflows(self, table: ConditionTable) -> Inflows:
        parts = [Inflows(np.empty(0, int), np.empty(0, int), 0)]
        for each, rows in table.with_rows(*INFLOWS):
            faces = self._n_inner + each.places if each.kind in ON_FACES else -1
            found = Inflows(rows, each.cells, each.cells, faces=faces)
            parts.append(found.where(~table.fixed[each.cells]))
        return Inflows.joined(parts)

    def held_nodes(self, table: ConditionTable) -> HeldNodes:
        grid, none = self.grid, np.empty(0, int)
        levels = scatter(np.arange(grid.n_cells), table.fixing_rows, (grid.n_cells, len(table)))
        slopes, of_slopes = Connections.within(none, none, none), sparse.csr_array((len(table), 0))
        return HeldNodes(levels, grid.sizes ** (2 - grid.dim), levels.T.tocsr(), slopes, of_slopes)

    def well_shares(self, table: ConditionTable, well: RadialWell) -> tuple[Ints, Floats]:
        found = self._source(table, well)
        return np.r_[well.cell, found.cells], np.r_[1 - found.shares.sum(), found.shares]

    def well_corrections(
        self, mesh: Discretisation, well: RadialWell, places: Places
    ) -> tuple[Ints, Floats]:
        near = np.flatnonzero(places.cells == well.cell)
        if len(near) == 0:
            return near, np.empty(0)
        u, outflows = self._response(mesh.table, well)
        distances = np.linalg.norm(places.points[near] - well.point, axis=1)
        interpolated = u - self._face_weights(mesh, places.where(near)) @ outflows
        return near, thiem(np.maximum(distances, well.radius)) - interpolated

    def well_resistance(self, table: ConditionTable, well: RadialWell) -> float:
        grid = self.grid
        source = self._source(table, well)
        u, outflows = self._response(table, well)
        for side, face in enumerate(grid.faces[well.cell]):
            # The head of the cell beyond an inner face has its share in the head at the point.
            if face < self._n_inner:
                share = source.shares @ (source.cells == grid.inner.cells[face].sum() - well.cell)
                u -= share * outflows[side] * grid.inner.resistances[face].sum()
        return float(thiem(np.array(well.radius)) - u)

    def interpolation(self, mesh: Discretisation, places: Places) -> PlaceWeights:
        """Return u(point) = u(cell) − Σ weight × outflow / k, over the cell's faces."""
        numbers, weights = np.arange(len(places)), self._face_weights(mesh, places)
        nodes = scatter(numbers, places.cells, (len(places), len(mesh.points)))
        return PlaceWeights(nodes, *self._of_outflows(mesh, places, numbers[:, None], -weights))

    def differences(self, mesh: Discretisation, places: Places) -> PlaceWeights:
        """Return u(cell) − u(neighbour), or at a boundary twice the drop to the face."""
        grid, cells = self.grid, places.cells[:, None]
        faces, is_free = grid.faces[places.cells], (cells >= 0) & ~mesh.table.fixed[cells]
        numbers, is_inner = np.arange(faces.size).reshape(faces.shape), faces < self._n_inner
        inner = np.nonzero(is_inner & is_free)
        own, shape = places.cells[inner[0]], (faces.size, len(mesh.points))
        beyond = grid.inner.cells[faces[inner]].sum(axis=1) - own
        nodes = scatter(numbers[inner], own, shape) - scatter(numbers[inner], beyond, shape)
        to_faces = grid.outer.resistances[(faces - self._n_inner).clip(0)]
        weights = 2 * to_faces * (~is_inner & is_free)
        return PlaceWeights(nodes, *self._of_outflows(mesh, places, numbers, weights))

    def _face_weights(self, mesh: Discretisation, places: Places) -> Floats:
        weights = np.zeros((len(places), self.grid.faces.shape[1]))
        at = np.flatnonzero((places.cells >= 0) & ~mesh.table.fixed[places.cells])
        is_connected = self._through(mesh.connections.faces, places.cells[at]) >= 0
        weights[at] = face_weights(self.grid, places.cells[at], places.points[at], is_connected)
        return weights

    def _through(self, faces: Ints, cells: Ints) -> Ints:
        """Return the position in `faces` of each face of some cells, or -1."""
        positions = np.full(self._n_faces + 1, -1)
        positions[faces] = np.arange(len(faces))
        return positions[self.grid.faces[cells]]

    def _of_outflows(
        self, mesh: Discretisation, places: Places, numbers: Ints, weights: Floats
    ) -> tuple[FluxWeights, FluxWeights]:
        """Return the sums of weight × outflow / k, for weights of shape (places, faces)."""
        numbers, found = np.broadcast_to(numbers, weights.shape), []
        for table in (mesh.connections, mesh.inflows):
            through = self._through(table.faces, places.cells)
            used = np.nonzero(weights * (through >= 0))
            cells, axes = places.cells[used[0]], self._axes[table.faces[through[used]]]
            is_out = table is mesh.connections and mesh.connections.first[through[used]] == cells
            signed = np.where(is_out, 1, -1) * weights[used]
            entries = numbers[used], through[used], signed, cells, np.c_[axes, axes]
            found.append(FluxWeights(*entries, nodes=cells))
        return found[0], found[1]

    def _source(self, table: ConditionTable, well: RadialWell) -> SourceWeights:
        return source_weights(self.grid, well.cell, well.point, ~table.fixed)

    def _response(self, table: ConditionTable, well: RadialWell) -> tuple[float, Floats]:
        """Return the scheme's head in a well's cell and the outflows from it, for a unit rate."""
        source = self._source(table, well)
        key = np.r_[well.cell, well.point, source.cells].tobytes()
        if key not in self._responses:
            shared = source if len(source.cells) else None
            self._responses[key] = cell_response(self.grid, well.cell, shared)
        return self._responses[key]
