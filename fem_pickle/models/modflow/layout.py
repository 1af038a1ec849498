"""A MODFLOW grid is a stack of layers under one plan of polygons, whether DIS or DISV.

A *place* is a polygon of the plan, a *node* is a place in a layer, and a *cell* is an active node.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_pickle.base.arrays import Floats, Ints


@dataclass(frozen=True)
class Edges:
    """An edge is where two places, or two cells of a layer, meet."""

    pairs: Ints  # (2, edges)
    widths: Floats
    distances: Floats  # (2, edges): from each centre to the edge's line
    normals: Floats  # (edges, 2), in the grid's own axes


@dataclass(frozen=True)
class Layout:
    """The layout is the grid's geometry, in its own coordinates unless they are called world."""

    shape: tuple[int, ...]  # layers, then rows and columns or places
    vertices: Floats
    rings: Ints  # (places, corners), clockwise and closed: the first vertex fills up each row
    centres: Floats
    tops: Floats  # of each node
    bottoms: Floats
    domain: Ints  # above zero if active; below zero if water passes through to the next layer
    origin: tuple[float, float] = (0.0, 0.0)
    angle: float = 0.0  # degrees anticlockwise

    @cached_property
    def nodes(self) -> Ints:
        """Return the node of each cell."""
        return np.flatnonzero(self.domain > 0)

    @cached_property
    def cell_of_node(self) -> Ints:
        """Return the cell of each node, or -1 if it is not active."""
        return np.where(self.domain > 0, np.cumsum(self.domain > 0) - 1, -1)

    @cached_property
    def layers(self) -> Ints:
        """Return the layer of each cell, from 0."""
        return self.nodes // len(self.centres)

    @cached_property
    def places(self) -> Ints:
        return self.nodes % len(self.centres)

    @cached_property
    def bottom(self) -> Floats:
        """Return the bottom of each cell."""
        return self.bottoms[self.nodes]

    @cached_property
    def thickness(self) -> Floats:
        return self.tops[self.nodes] - self.bottom

    @cached_property
    def areas(self) -> Floats:
        corners = self.vertices[self.rings] - self.centres[:, None]
        x, y = corners[..., 0], corners[..., 1]
        return np.abs(np.sum(x[:, :-1] * y[:, 1:] - x[:, 1:] * y[:, :-1], axis=1))[self.places] / 2

    @cached_property
    def sideways(self) -> Edges:
        """Return the edges between the cells of each layer."""
        edges, cells = self._edges, self.cell_of_node.reshape(self.shape[0], -1)
        layer, edge = np.nonzero((cells[:, edges.pairs] >= 0).all(axis=1))
        pairs = cells[layer, edges.pairs[:, edge]]
        return Edges(pairs, edges.widths[edge], edges.distances[:, edge], edges.normals[edge])

    @cached_property
    def outer_widths(self) -> Floats:
        """Return the length of each cell's sides beyond which no layer is active."""
        edges, count = self._edges, len(self.centres)
        perimeters = np.linalg.norm(np.diff(self.vertices[self.rings], axis=1), axis=2).sum(axis=1)
        inner = edges.widths * np.isin(edges.pairs, self.places).all(axis=0)
        outer = perimeters - np.bincount(edges.pairs.ravel(), np.tile(inner, 2), count)
        return np.where(outer > 1e-6 * perimeters, outer, 0.0)[self.places]

    @cached_property
    def below(self) -> Ints:
        """Return the cell that each one rests on, or -1."""
        cells, domain = (a.reshape(self.shape[0], -1) for a in (self.cell_of_node, self.domain))
        found = np.full(cells.shape, -1)
        for layer in range(self.shape[0] - 1, 0, -1):
            found[layer - 1] = np.where(domain[layer] < 0, found[layer], cells[layer])
        return found.ravel()[self.nodes]

    @cached_property
    def node_points(self) -> Floats:
        """Return the middle of each node in world coordinates, of shape (nodes, 3)."""
        plan = np.tile(self.to_world(self.centres), (self.shape[0], 1))
        return np.column_stack([plan, (self.tops + self.bottoms) / 2])

    def to_world(self, points: Floats) -> Floats:
        return points @ self._rotation() + self.origin

    def from_world(self, points: Floats) -> Floats:
        return (points - self.origin) @ self._rotation().T

    def describe(self, node: int) -> str:
        """Return a node's indices in words, counted from 1 as MODFLOW does."""
        words = ("layer", "row", "column") if len(self.shape) == 3 else ("layer", "cell")
        indices = np.unravel_index(node, self.shape)
        return ", ".join(f"{word} {n + 1}" for word, n in zip(words, indices, strict=True))

    def _rotation(self) -> Floats:
        cosine, sine = np.cos(np.radians(self.angle)), np.sin(np.radians(self.angle))
        return np.array([[cosine, sine], [-sine, cosine]])

    @cached_property
    def _edges(self) -> Edges:
        """Return the plan's edges. Places with several common sides meet at the first."""
        start, end = self.rings[:, :-1].ravel(), self.rings[:, 1:].ravel()
        owners = np.repeat(np.arange(len(self.rings)), self.rings.shape[1] - 1)
        start, end, owners = (each[start != end] for each in (start, end, owners))
        forth, back = start * len(self.vertices) + end, end * len(self.vertices) + start
        order = np.argsort(forth)
        opposite = order[np.searchsorted(forth, back, sorter=order).clip(max=len(order) - 1)]
        shared = np.flatnonzero((forth[opposite] == back) & (owners < owners[opposite]))
        pair_numbers = owners[shared] * len(self.rings) + owners[opposite[shared]]
        shared = shared[np.unique(pair_numbers, return_index=True)[1]]
        pairs = np.array([owners[shared], owners[opposite[shared]]])
        first = self.vertices[start[shared]]
        along = self.vertices[end[shared]] - first
        widths = np.hypot(*along.T)
        normals = along[:, ::-1] * [-1, 1] / np.maximum(widths, 1e-300)[:, None]
        distances = np.abs(np.sum((self.centres[pairs] - first) * normals, axis=2))
        kept = widths > 0
        return Edges(pairs[:, kept], widths[kept], distances[:, kept], normals[kept])


def rectangles(widths: Floats, heights: Floats) -> tuple[Floats, Ints, Floats]:
    """Return the vertices, rings and centres of rows that run from north to south."""
    x, y = np.r_[0, np.cumsum(widths)], heights.sum() - np.r_[0, np.cumsum(heights)]
    first = np.arange(len(x) * len(y)).reshape(len(y), len(x))[:-1, :-1].reshape(-1, 1)
    vertices = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    rings = first + np.array([0, 1, len(x) + 1, len(x), 0])
    return vertices, rings, (vertices[rings[:, 0]] + vertices[rings[:, 2]]) / 2
