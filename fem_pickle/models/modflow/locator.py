"""Points are located in the layers of a MODFLOW grid here.

A point is a row of x and y in world coordinates, and a layer counted from 1.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.models.mesh_problem import neighbours_of
from fem_pickle.models.modflow.inputs import Inputs
from fem_pickle.models.solvers.choice import LinearSolvers
from fem_pickle.models.spaces import Cells

# The prior sees the layers side by side, so many times their size apart that they are independent.
_APART = 300
PLACE_NAMES = ("x", "y", "z", "layer", "row", "column", "cell", "node")


class Locator:
    """The locator finds cells by coordinates or indices, and interpolates heads within a layer."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs, self.layout = inputs, inputs.layout
        corners = self.layout.vertices[np.unique(self.layout.rings[self.layout.places])]
        self.outline = self.layout.to_world(corners)
        self.size = float(np.linalg.norm(np.ptp(self.outline, axis=0)))

    @cached_property
    def centres(self) -> Floats:
        """Return the cells' centres as points."""
        layout = self.layout
        return np.column_stack([layout.node_points[layout.nodes, :2], layout.layers + 1])

    def to_prior(self, points: Floats) -> Floats:
        return points[:, :2] + _APART * self.size * (points[:, 2:] - 1) * [1, 0]

    def from_prior(self, points: Floats) -> Floats:
        layers = np.round((points[:, :1] - self.outline[:, 0].mean()) / (_APART * self.size))
        return np.hstack([points - _APART * self.size * layers * [1, 0], layers + 1])

    def cells(self, solvers: LinearSolvers) -> Cells:
        """Return the cells as the prior sees them, with the layers side by side in one plane."""
        layout, points = self.layout, self.to_prior(self.centres)

        def describe(point: Floats) -> str:
            return layout.describe(layout.nodes[np.abs(points - point).sum(axis=1).argmin()])

        neighbours = neighbours_of(layout.sideways.pairs.T, layout.sideways.widths, points, solvers)
        return Cells(
            points,
            layout.areas,
            self.outline,
            solvers.comm,
            neighbours,
            describe,
            are_layered=bool(np.ptp(layout.layers)),
            to_plan=lambda points: self.from_prior(points)[:, :2],
        )

    def ways(self) -> str:
        """Return a sentence on how a place may be stated."""
        indices = "layer, row and column" if len(self.layout.shape) == 3 else "layer and cell"
        return f"Give {indices}, counted from 1; or x, y and layer."

    def of_indices(self, indices: Floats, labels: Sequence[str]) -> Floats:
        """Return the centres of nodes as points, for rows of MODFLOW's indices from 1."""
        shape = self.layout.shape
        if indices.shape[1] != len(shape):
            raise InputError(f"{labels[0]}: the grid has {len(shape)} indices. {self.ways()}")
        is_sound = (indices == np.round(indices)) & (indices >= 1) & (indices <= shape)
        for row, axis in np.argwhere(~is_sound)[:1]:
            name = self.index_names[axis]
            raise InputError(
                f"{labels[row]}: there is no {name} {indices[row, axis]:g}. Give one from 1 to "
                f"{shape[axis]}, as MODFLOW counts. FloPy counts from 0."
            )
        nodes = np.ravel_multi_index(tuple(indices.T.astype(int) - 1), shape)
        return np.column_stack([self.layout.node_points[nodes, :2], indices[:, 0]])

    def of_columns(self, given: Mapping[str, Floats], labels: Sequence[str], where: str) -> Floats:
        """Return points from any `PLACE_NAMES` that suffice. Indices and coordinates must agree."""
        layout, names = self.layout, self.index_names
        columns = {name: each for name, each in given.items() if not np.isnan(each).all()}
        if "node" in columns and not set(names[1:]) <= columns.keys():
            nodes, count = columns["node"], len(layout.domain)
            for row in np.flatnonzero(~np.isin(nodes, np.arange(1, count + 1)))[:1]:
                raise InputError(
                    f"{labels[row]}: give a node from 1 to {count}, not {nodes[row]:g}."
                )
            indices = np.array(np.unravel_index(nodes.astype(int) - 1, layout.shape)) + 1.0
            columns = dict(zip(names, indices, strict=True)) | columns
        has_indices, has_plan = set(names[1:]) <= columns.keys(), {"x", "y"} <= columns.keys()
        if has_plan and "z" in columns and "layer" not in columns and layout.shape[0] > 1:
            columns["layer"] = self._layers_at(np.column_stack([columns[a] for a in "xyz"]), labels)
        if columns and layout.shape[0] == 1:
            columns.setdefault("layer", np.ones(len(labels)))
        if "layer" not in columns or not (has_indices or has_plan):
            said = ", ".join(given) or "nothing"
            raise InputError(f"{where} has {said} to say which cell is meant. {self.ways()}")
        blank = np.full(len(labels), np.nan)
        points = np.column_stack([columns.get(name, blank) for name in ("x", "y", "layer")])
        indices = np.column_stack([columns.get(name, blank) for name in names])
        by_plan, by_index = ~np.isnan(points).any(axis=1), ~np.isnan(indices).any(axis=1)
        for row in np.flatnonzero(~by_plan & ~by_index)[:1]:
            raise InputError(f"{labels[row]}: the place is not whole. {self.ways()}")
        rows = np.flatnonzero(by_index)
        named = [labels[row] for row in rows.tolist()]
        centres = self.of_indices(indices[rows], named)
        # Coordinates that were rounded from a centre's need no search.
        gaps = np.hypot(*(points[rows, :2] - centres[:, :2]).T)
        for n in np.flatnonzero(gaps > 1e-7 * self.size).tolist():
            own = np.ravel_multi_index(tuple(indices[rows[n]].astype(int) - 1), layout.shape)
            if own % len(layout.centres) not in (
                found := self._places_at(points[rows[n]], named[n])
            ):
                other = own - own % len(layout.centres) + found[0]
                raise InputError(
                    f"{named[n]}: x and y lie in {layout.describe(other)}, and not in "
                    f"{layout.describe(own)}. Correct one of the two, or remove its columns."
                )
        points[rows[~(gaps > 1e-7 * self.size)]] = centres[~(gaps > 1e-7 * self.size)]
        return points

    def locate(self, points: Floats, labels: Sequence[str]) -> Ints:
        """Return the cell that holds each point."""
        layout = self.layout
        unique, firsts, rows = np.unique(points, axis=0, return_index=True, return_inverse=True)
        cells = np.empty(len(unique), int)
        for n in np.argsort(firsts):
            layer, label = unique[n, 2], labels[firsts[n]]
            if layer not in range(1, layout.shape[0] + 1):
                raise InputError(
                    f"{label}: there is no layer {layer:g}. Give one from 1 to {layout.shape[0]}."
                )
            nodes = self._places_at(unique[n], label) + int(layer - 1) * len(layout.centres)
            cells[n] = layout.cell_of_node[nodes].max()
            if cells[n] < 0:
                raise InputError(
                    f"{label}: {layout.describe(nodes[0])} is not active. Correct the place, or "
                    "remove the entry."
                )
        return cells[rows.ravel()]

    @property
    def index_names(self) -> tuple[str, ...]:
        return ("layer", "row", "column") if len(self.layout.shape) == 3 else ("layer", "cell")

    @cached_property
    def _by_centre(self) -> dict[tuple[float, ...], int]:
        centres = self.layout.node_points[: len(self.layout.centres), :2]
        return {tuple(centre): place for place, centre in enumerate(centres.tolist())}

    @cached_property
    def _boxes(self) -> tuple[Floats, Floats]:
        corners = self.layout.vertices[self.layout.rings]
        return corners.min(axis=1) - 1e-9 * self.size, corners.max(axis=1) + 1e-9 * self.size

    def _places_at(self, point: Floats, label: str) -> Ints:
        """Return the polygons that hold a point in plan: one, or more if it lies on a side."""
        if (place := self._by_centre.get(tuple(point[:2].tolist()))) is not None:
            return np.array([place])
        layout, (low, high) = self.layout, self._boxes
        local = layout.from_world(point[:2])
        near = np.flatnonzero(((low <= local) & (local <= high)).all(axis=1))
        found = near[_holds(layout.vertices[layout.rings[near]] - local, 1e-9 * self.size)]
        if len(found) == 0:
            (west, south), (east, north) = self.outline.min(axis=0), self.outline.max(axis=0)
            raise InputError(
                f"{label}: ({point[0]:.9g}, {point[1]:.9g}) lies outside the grid, which spans x "
                f"from {west:.9g} to {east:.9g} and y from {south:.9g} to {north:.9g}. Give "
                "world coordinates, which include the model's XORIGIN, YORIGIN and ANGROT."
            )
        return found

    def _layers_at(self, points: Floats, labels: Sequence[str]) -> Floats:
        """Return the layer that holds each point's elevation z."""
        layout, layers = self.layout, np.full(len(points), np.nan)
        for row in np.flatnonzero(~np.isnan(points).any(axis=1)).tolist():
            first, z = self._places_at(points[row], labels[row])[0], points[row, 2]
            nodes = np.arange(first, len(layout.domain), len(layout.centres))
            holds = (layout.bottoms[nodes] <= z) & (z <= layout.tops[nodes])
            if not (holds := holds & (layout.domain[nodes] > 0)).any():
                raise InputError(
                    f"{labels[row]}: no active cell holds the elevation {z:g} there. Give a column "
                    "'layer', or the elevation of the screen as z."
                )
            layers[row] = holds.argmax() + 1
        return layers

    def differences(self, cells: Ints, is_wet: Bools) -> tuple[sparse.csr_array, Ints, Ints]:
        """Return the differences of head to the neighbours of some cells, as a matrix on the heads.

        It also returns, for each difference, its position in `cells` and the neighbour. A
        neighbour behind a barrier says nothing of the slope.
        """
        pairs = self.layout.sideways.pairs
        is_open = is_wet[pairs].all(axis=0)
        for barriers in filter(None, self.inputs.barriers):
            is_open[barriers.edges] = False
        ends = np.hstack([pairs[:, is_open], pairs[::-1, is_open]])
        graph = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (len(is_wet),) * 2)
        rows, others = graph[cells].nonzero()
        return _picking(others, len(is_wet)) - _picking(cells[rows], len(is_wet)), rows, others

    def interpolation(self, points: Floats, cells: Ints, is_wet: Bools) -> sparse.csr_array:
        """Return the matrix to heads at points, by the least-squares slope among the neighbours."""
        offsets = points[:, :2] - self.centres[cells, :2]
        offsets[np.hypot(*offsets.T) < 1e-4 * np.sqrt(self.layout.areas[cells])] = 0
        differences, rows, others = self.differences(cells, is_wet)
        ways = self.centres[others, :2] - self.centres[cells[rows], :2]
        # Weights that fall as the cube make the slope second-order between unequal neighbours.
        weighed, normal = ways / np.hypot(*ways.T)[:, None] ** 3, np.zeros((len(cells), 2, 2))
        np.add.at(normal, rows, weighed[:, :, None] * ways[:, None])
        along = np.einsum("ri,rij->rj", offsets, np.linalg.pinv(normal, 1e-2, hermitian=True))
        shares = np.sum(along[rows] * weighed, axis=1), (rows, np.arange(len(rows)))
        slopes = sparse.csr_array(shares, (len(cells), len(rows))) @ differences
        return sparse.csr_array(_picking(cells, len(is_wet)) + slopes)


def as_points(given: Any, label: str) -> Floats:
    """Return one point or many as an array of shape (points, 3)."""
    points = np.asarray(given, float)
    points = points.reshape(-1, 3) if points.size == 0 or points.shape == (3,) else points
    if points.ndim != 2 or points.shape[1] != 3 or not np.isfinite(points).all():
        raise InputError(
            f"{label}: a place in a MODFLOW model is three numbers: x, y and a layer from 1. "
            "`Modflow.at` gives those of cells."
        )
    return points


def _picking(cells: Ints, count: int) -> sparse.csr_array:
    return sparse.csr_array(
        (np.ones(len(cells)), (np.arange(len(cells)), cells)), (len(cells), count)
    )


def _holds(rings: Floats, slack: float) -> Bools:
    """Mark the closed polygons that hold the origin, if only on a side."""
    start, end = rings[:, :-1], rings[:, 1:]
    cross = start[..., 0] * end[..., 1] - start[..., 1] * end[..., 0]
    dot, lengths = np.sum(start * end, axis=2), np.linalg.norm(end - start, axis=2)
    touches = (np.abs(cross) <= slack * lengths) & (dot <= slack * lengths)
    return touches.any(axis=1) | (np.abs(np.arctan2(cross, dot).sum(axis=1)) > np.pi)
