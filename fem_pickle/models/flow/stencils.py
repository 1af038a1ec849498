"""Which flows enter each reading, and with what weights. These depend on the geometry alone."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cache, partial

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.grid.geometry import Grid
from fem_pickle.grid.interpolation import face_weights
from fem_pickle.grid.point_source import SourceWeights, cell_response, thiem
from fem_pickle.models.flow.diffusion import Diffusion
from fem_pickle.models.flow.probes import Probes, bores
from fem_pickle.models.flow.terms import INFLOWS

type Entries = tuple[Ints, Ints, Floats]
"""Readings, links or rows of the wiring, and weights."""


class Stencils:
    """Arrays of faces have the shape (heads, a cell's faces).

    Attributes:
        on_links: The weights of the links' flows.
        on_rows: The weights of given inflows.
        sites: Equal for readings that have the same derivative by u, whatever their states.
    """

    def __init__(
        self, problem: Diffusion, probes: Probes, shifts: Mapping[int, SourceWeights] | None = None
    ) -> None:
        """`shifts` are those of the wells that act at their points, by their rows."""
        grid, self.probes, self._shifts = problem.grid, probes, shifts or {}
        self.network, self.wiring = problem.network, problem.wiring
        self.heads = heads = np.flatnonzero(probes.cells >= 0)
        cells = probes.cells[heads]
        faces, free = grid.faces[cells], ~problem.fixed[cells, None]
        self.face_links = links = np.where(free, self.wiring.face_links[faces], -1)
        self.face_rows = rows = np.where(free, self.wiring.face_rows[faces], -1)
        starts_here = self.network.cells[0, links] == cells[:, None]
        self.outward = np.where(starts_here, 1.0, -1.0) * (links >= 0)
        outer = faces - len(grid.inner.cells)
        self.outer_halves = np.where(outer >= 0, grid.outer.resistances[outer.clip(0)], 0)

        def through_faces(places: Ints, weights: Floats) -> Entries:
            used = np.nonzero(weights * (places >= 0))
            return heads[used[0]], places[used], weights[used]

        weights = face_weights(grid, cells, probes.points[heads], links >= 0)
        self.on_links = _joined([through_faces(links, -weights * self.outward), *self._anchors()])
        self.on_rows = _joined(
            [through_faces(rows, weights), *self._inflows(), *self._wells(grid, weights)]
        )
        places = np.column_stack([probes.cells, np.nan_to_num(probes.points)])
        keys = sorted(set(probes.keys.values()))
        for reading, key in probes.keys.items():
            places[reading, 1] = keys.index(key)
        self.sites = np.unique(places, axis=0, return_inverse=True)[1].ravel()

    def _anchors(self) -> Iterator[Entries]:
        """A flow through a condition that holds a level."""
        wiring, inner = self.wiring, self.network.n_inner
        terms, free = (
            wiring.terms_of(wiring.anchor_rows),
            ~wiring.fixed[self.network.cells[0, inner:]],
        )
        for reading, key in self.probes.keys.items():
            chosen = np.isin(terms, wiring.with_key(key, self.probes.states[reading]))
            links = inner + np.flatnonzero(chosen & free)
            yield np.full(len(links), reading), links, np.full(len(links), -1.0)

    def _inflows(self) -> Iterator[Entries]:
        """A flow through a condition that gives it."""
        wiring = self.wiring
        for reading, key in self.probes.keys.items():
            for n in wiring.with_key(key, self.probes.states[reading]):
                if wiring.terms[n].kind in INFLOWS:
                    rows = wiring.rows(n)[~wiring.fixed[wiring.terms[n].cells]]
                    yield np.full(len(rows), reading), rows, np.ones(len(rows))

    def _wells(self, grid: Grid, weights: Floats) -> Iterator[Entries]:
        """In its cell, a well's exact cone replaces what the scheme makes of it."""
        probes, heads, response = self.probes, self.heads, cache(partial(cell_response, grid))
        for bore in bores(self.wiring):
            acts = (probes.states[heads] == bore.state) | (bore.state == 0)
            near = np.flatnonzero(acts & (probes.cells[heads] == bore.cell))
            if len(near):
                shift = self._shifts.get(bore.row)
                u, outflows = (
                    cell_response(grid, bore.cell, shift) if shift else response(bore.cell)
                )
                distances = np.linalg.norm(probes.points[heads[near]] - bore.point, axis=1)
                missed = thiem(np.maximum(distances, bore.radius)) - (u - weights[near] @ outflows)
                yield heads[near], np.full(len(near), bore.row), missed


def _joined(parts: Iterable[Entries]) -> Entries:
    readings, places, weights = map(np.concatenate, zip(*parts, strict=True))
    return readings, places, weights
