"""Continuous linear elements serve skewed cells, and anisotropy that the faces do not follow.

Storage, drains and rivers with a bottom are lumped at the nodes.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.grid.geometry import Grid
from fem_pickle.grid.nodes import Nodes, gradients_at, pull_back
from fem_pickle.models.engines.linear import scaled_rows, scatter
from fem_pickle.models.groundwater.aquifer import PlacedAquifer
from fem_pickle.models.groundwater.condition_table import ConditionTable, RadialWell
from fem_pickle.models.groundwater.placement import (
    HEAD_DEPENDENT,
    INFLOWS,
    ON_FACES,
    PlacedCondition,
)
from fem_pickle.models.groundwater.schemes.connections import (
    Connections,
    FluxWeights,
    HeldNodes,
    Inflows,
    PlaceWeights,
)
from fem_pickle.models.groundwater.schemes.discretisation import Discretisation
from fem_pickle.models.groundwater.schemes.element_blocks import element_blocks, face_mass
from fem_pickle.models.observations.lagrange import differences_at, values_at
from fem_pickle.models.observations.operator import Places

# So many cells from a well, the elements show its cone well.
_CONE_CELLS = 12


class Elements:
    """This `Scheme` has its nodes at the vertices. Making it is collective."""

    name = "elements"

    def __init__(self, grid: Grid, aquifer: PlacedAquifer) -> None:
        self.grid, self.nodes, self._aquifer = grid, Nodes.at_corners(grid), aquifer
        self.points, self.of_cells = self.nodes.points, self.nodes.of_cells
        self.sides = self.of_cells.shape[1]
        # The conductivity is k × the sum of these tensors, each times the ratio of its axis.
        along = [np.outer(each, each) for each in aquifer.directions(grid.dim)]
        self._tensors = dict(enumerate(along)) if aquifer.ratios else {-1: np.eye(grid.dim)}
        blocks, self.volumes = element_blocks(grid, np.array([*self._tensors.values()]))
        cells, unit = np.arange(grid.n_cells), ((1.0, 0.0),)
        self._stiffness = Connections.joined(
            [
                Connections.of_blocks(cells, self.of_cells, each, resistances=unit, axes=axis)
                for axis, each in zip(self._tensors, blocks, strict=True)
            ]
        )
        self._resistances: dict[bytes, float] = {}

    def connections(self, table: ConditionTable) -> Connections:
        parts = [self._stiffness]
        for each, rows in table.with_rows(*HEAD_DEPENDENT):
            acts = ~table.fixed[each.cells] & (np.asarray(each.conductances) > 0)
            nodes, shares = self._shares(each)
            nodes, shares = nodes[acts], shares[acts]
            cells, rows, count = each.cells[acts], rows[acts], nodes.shape[1]
            of_nodes = rows.repeat(count)
            own = {"rows": of_nodes, "beds": of_nodes, "weights": shares.ravel()}
            parts.append(Connections.within(cells.repeat(count), nodes.ravel(), -1, **own))
            if each.kind != "drain" and each.bottoms is None:  # the rest of the mass matrix
                is_face = each.kind in ON_FACES
                masses = face_mass(count) if is_face else shares[..., None] * shares[:, None]
                parts.append(Connections.of_blocks(cells, nodes, masses, beds=rows))
        return Connections.joined(parts)

    def inflows(self, table: ConditionTable) -> Inflows:
        parts = [Inflows(np.empty(0, int), np.empty(0, int), 0)]
        for each, rows in table.with_rows(*INFLOWS):
            nodes, shares = self._shares(each)
            cells, rows = each.cells.repeat(nodes.shape[1]), rows.repeat(nodes.shape[1])
            parts.append(
                Inflows(rows, nodes.ravel(), cells, shares.ravel()).where(~table.fixed[cells])
            )
        return Inflows.joined(parts)

    def held_nodes(self, table: ConditionTable) -> HeldNodes:
        """Return the held nodes. One that several conditions hold takes the mean of their levels.

        A face has the flow of its cell's gradient, and a share by size of what else its nodes take.
        """
        grid, shape, none = self.grid, (len(table), len(self.points)), np.empty(0, int)
        levels, spread = sparse.csr_array(shape[::-1]), sparse.csr_array(shape)
        sizes = np.zeros(shape[0])
        holders = np.zeros(shape[1])
        middles = np.zeros((shape[0], grid.dim))
        slopes = [Connections.within(none, none, none)]
        for each, rows in table.with_rows("dirichlet", "fixed"):
            acts = ~table.fixed[each.cells] | (each.kind == "fixed")
            (nodes, shares), rows, places = self._shares(each), rows[acts], each.places[acts]
            entries = rows.repeat(nodes.shape[1]), nodes[acts].ravel()
            spread += scatter(*entries, shape, shares[acts].ravel())
            touching = scatter(*entries, shape).T.tocsr()
            counts = np.diff(touching.indptr)
            own = scaled_rows(1 / np.maximum(counts, 1), touching)
            if each.kind == "fixed":
                sizes[rows] = grid.sizes[places] ** (grid.dim - 1)
            elif acts.any():
                sizes[rows], middles[rows] = grid.outer.areas[places], grid.outer.midpoints[places]
                slopes += self._gradient_flows(places, rows)
                own = _linear_fit(touching, self.points, middles) if np.ptp(each.values) else own
            levels, holders = levels + own, holders + (counts > 0)
        to_shares = sparse.diags_array(1 / np.maximum(sizes @ spread, 1e-300))
        shares, every = scaled_rows(sizes, spread) @ to_shares, Connections.joined(slopes)
        direct = scatter(every.rows, np.arange(len(every)), (len(table), len(every)))
        levels = scaled_rows(1 / np.maximum(holders, 1), levels)
        of_slopes = direct - shares @ (spread.T @ direct)
        return HeldNodes(levels, 0 * holders, shares, replace(every, rows=-1), of_slopes)

    def well_shares(self, table: ConditionTable, well: RadialWell) -> tuple[Ints, Floats]:
        found = self.nodes.at(np.array([well.cell]), well.point[None])
        return found.indices.astype(int), found.data

    def well_corrections(
        self, mesh: Discretisation, well: RadialWell, places: Places
    ) -> tuple[Ints, Floats]:
        inside = np.flatnonzero((places.points == well.point).all(axis=1) & (places.cells >= 0))
        return inside, np.full(len(inside), len(inside) and self.well_resistance(mesh.table, well))

    def well_resistance(self, table: ConditionTable, well: RadialWell) -> float:
        """Return ln(r₀ / radius) / 2π, where Thiem's cone has the elements' value at r₀."""
        ratios = np.array([each.given[well.cell] for each in self._aquifer.ratios] or [1.0, 1.0])
        ratios /= np.sqrt(ratios.prod())
        if (key := well.point.tobytes()) not in self._resistances:
            self._resistances[key] = -self._cone_at_well(well, ratios)
        # Stretched to isotropy, the well is an ellipse. It acts as a circle of its mean half-axis.
        return (self._resistances[key] - np.log(well.radius * np.sqrt(ratios).mean())) / (2 * np.pi)

    def interpolation(self, mesh: Discretisation, places: Places) -> PlaceWeights:
        return _of_nodes(values_at(self.nodes, places), mesh)

    def differences(self, mesh: Discretisation, places: Places) -> PlaceWeights:
        return _of_nodes(differences_at(self.nodes, places), mesh)

    def _shares(self, condition: PlacedCondition) -> tuple[Ints, Floats]:
        """Return the nodes of each of a condition's places, and their weights in its mean."""
        if condition.kind in ON_FACES:
            nodes = self._face_nodes(condition.places)
            return nodes, np.full(nodes.shape, 1 / nodes.shape[1])
        nodes, volumes = self.of_cells[condition.cells], self.volumes[condition.cells]
        if condition.points is None:
            return nodes, volumes / volumes.sum(axis=1, keepdims=True)
        return nodes, self.nodes.at(condition.cells, condition.points).data.reshape(nodes.shape)

    def _face_nodes(self, faces: Ints) -> Ints:
        grid, cells = self.grid, self.grid.outer.cells[faces]
        corners = np.argmax(
            grid.vertices[cells, None] == grid.outer.vertices[faces, :, None], axis=2
        )
        return self.of_cells[cells[:, None], corners]

    def _gradient_flows(self, faces: Ints, rows: Ints) -> list[Connections]:
        """Return connections that sum to each boundary face's inflow, area × K ∇u · normal."""
        grid = self.grid
        cells = self.grid.outer.cells[faces]
        middles = self.grid.outer.midpoints[faces]
        gradients, _ = gradients_at(grid, cells, pull_back(grid, cells, middles))
        normals = np.linalg.svd(grid.points[grid.outer.vertices[faces]] - middles[:, None]).Vh[
            :, -1
        ]
        outward = np.sign(np.sum(normals * (middles - grid.centroids[cells]), axis=1))
        normals *= (outward * grid.outer.areas[faces])[:, None]
        nodes, count = self.of_cells[cells], self.of_cells.shape[1] - 1
        return [
            Connections.within(
                cells.repeat(count),
                nodes[:, 1:].ravel(),
                nodes[:, 0].repeat(count),
                resistances=((1.0, 0.0),),
                weights=np.einsum("ncd,nd->nc", gradients[:, 1:], normals @ tensor).ravel(),
                rows=rows.repeat(count),
                axes=axis,
            )
            for axis, tensor in self._tensors.items()
        ]

    def _cone_at_well(self, well: RadialWell, ratios: Floats) -> float:
        """Return the elements' u at a source of 2π, with the exact u = −ln r some cells away."""
        from scipy.sparse.linalg import spsolve

        grid, links, size = self.grid, self._stiffness, self.grid.sizes[well.cell]
        offsets = (self.points - well.point) @ self._aquifer.directions(2).T
        distances = np.linalg.norm(offsets / np.sqrt(ratios), axis=1)
        is_free = distances < _CONE_CELLS * size
        is_free[self._face_nodes(np.arange(len(grid.outer.cells)))] = False
        free, cone = np.flatnonzero(is_free), -np.log(np.maximum(distances, 0.2 * size)) * ~is_free
        numbers, shape = np.arange(len(links)), (len(links), len(self.points))
        drops = scatter(numbers, links.first, shape) - scatter(numbers, links.second, shape)
        matrix = drops[:, free].T @ scaled_rows(links.weights * ratios[links.axes], drops)
        source = self.nodes.at(np.array([well.cell]), well.point[None]).toarray()[0]
        if len(free):
            cone[free] = spsolve(matrix[:, free].tocsc(), 2 * np.pi * source[free] - matrix @ cone)
        return float(source @ cone)


def _of_nodes(weights: sparse.csr_array, mesh: Discretisation) -> PlaceWeights:
    weights.resize(weights.shape[0], len(mesh.points))
    return PlaceWeights(weights, FluxWeights.none(), FluxWeights.none())


def _linear_fit(touching: sparse.csr_array, nodes: Floats, middles: Floats) -> sparse.csr_array:
    """Return weights from levels at faces' midpoints to their nodes, exact for a linear level.

    `touching` marks each node's faces. A node takes those where they surround it, and else their
    neighbours too.
    """
    wider, rows, columns, weights = touching @ (touching.T @ touching), [], [], []
    for node in np.flatnonzero(np.diff(touching.indptr)):
        for ring in (touching, wider):
            faces = ring.indices[ring.indptr[node] : ring.indptr[node + 1]]
            offsets = middles[faces] - nodes[node]
            offsets /= np.abs(offsets).max() or 1
            nearness = 1 / (np.square(offsets).sum(axis=1) + 1e-9)
            # A slight bend of the boundary is no reason to reach across it.
            basis = np.column_stack([np.ones(len(faces)), offsets])
            normal = basis.T * nearness**2 @ basis
            found = nearness**2 * (basis @ np.linalg.pinv(normal, 1e-4, hermitian=True)[0])
            found /= found.sum()
            if np.abs(found @ offsets).max() < 1e-6:
                break
        rows.append(np.full(len(faces), node))
        columns.append(faces)
        weights.append(found)
    return scatter(
        np.concatenate(rows), np.concatenate(columns), touching.shape, np.concatenate(weights)
    )
