"""The network that placed conditions make, and what stands behind each of its links."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.grid.geometry import Grid
from fem_pickle.models.flow.network import Network
from fem_pickle.models.flow.terms import ANCHORS, INFLOWS, ON_FACES, Term, fixed_levels
from fem_pickle.numerics.cholesky.symbolic import label_components


@dataclass(frozen=True)
class Wiring:
    """A *row* is one place of one term, counted through all terms. -1 stands for none."""

    terms: list[Term]  # the problem's own, then those of each experiment
    added_in: Ints  # for each term the state that adds it, or 0 if all states have it
    starts: Ints  # each term's first row, and the number of rows
    values: Floats  # of each row
    anchor_rows: Ints
    face_links: Ints  # the link through each face of the grid
    face_rows: Ints  # the row that gives each face's inflow
    fixed: Bools  # cells

    def rows(self, term: int) -> Ints:
        return np.arange(self.starts[term], self.starts[term + 1])

    def terms_of(self, rows: Ints) -> Ints:
        return np.searchsorted(self.starts, rows, side="right") - 1

    def acting_in(self, state: int) -> list[int]:
        """The terms that a state has."""
        return np.flatnonzero(np.isin(self.added_in, (0, state))).tolist()

    def with_key(self, key: str, state: int) -> list[int]:
        return [n for n in self.acting_in(state) if self.terms[n].key == key]


def connect(
    grid: Grid, terms: Sequence[Term], experiments: Sequence[Sequence[Term]]
) -> tuple[Network, Wiring]:
    """The network of the scheme."""
    _refuse_overlaps(grid, terms)
    for extra in [[], *experiments]:
        _refuse_namesakes([*terms, *extra])
    fixed = ~np.isnan(fixed_levels(grid, terms))
    every = [*terms, *(term for extra in experiments for term in extra)]
    starts = np.cumsum([0, *(len(term.places) for term in every)])
    values = np.concatenate([np.empty(0), *(term.values for term in every)])
    ends, halves = grid.inner.cells.T, grid.inner.resistances.T
    free = ~fixed[ends].any(axis=0)
    cells, resistances = [ends[:, free]], [np.vstack([halves[:, free], np.zeros(free.sum())])]
    face_links, face_rows = np.full((2, len(free) + len(grid.outer.cells)), -1)
    face_links[np.flatnonzero(free)] = np.arange(free.sum())
    anchor_rows, fixing_rows = [], np.full(grid.n_cells, -1)
    for term, start in zip(terms, starts, strict=False):
        if term.kind == "fixed":
            fixing_rows[term.cells] = start + np.arange(len(term.cells))
        elif term.kind == "flux":
            face_rows[len(free) + term.places] = start + np.arange(len(term.cells))

    def anchor(first: Ints, second: Ints, rows: Ints, *parts: Floats | float) -> Ints:
        links = sum(each.shape[1] for each in cells) + np.arange(len(first))
        cells.append(np.array([first, second]))
        resistances.append(np.array([np.broadcast_to(part, first.shape) for part in parts]))
        anchor_rows.append(rows)
        return links

    for near, far in ((0, 1), (1, 0)):
        edge = np.flatnonzero(~fixed[ends[near]] & fixed[ends[far]])
        first, second = ends[near, edge], ends[far, edge]
        face_links[edge] = anchor(
            first, second, fixing_rows[second], halves[near, edge], halves[far, edge], 0
        )
    # A fixed cell keeps its place among the unknowns, tied to its level and to nothing else.
    held = np.flatnonzero(fixed)
    anchor(held, held, fixing_rows[held], grid.sizes[held] ** (2 - grid.dim), 0, 0)
    for term, start in zip(terms, starts, strict=False):
        if term.kind in ANCHORS:
            outside = np.inf if term.conductances is None else term.conductances
            conductances = np.broadcast_to(outside, term.cells.shape)
            active = np.flatnonzero(~fixed[term.cells] & (conductances > 0))
            inside = grid.outer.resistances[term.places[active]] if term.kind in ON_FACES else 0.0
            first = term.cells[active]
            links = anchor(first, first, start + active, inside, 0, 1 / conductances[active])
            if term.kind in ON_FACES:
                face_links[len(free) + term.places[active]] = links

    base, rows = _inflow(terms, fixed), np.concatenate(anchor_rows)
    network = Network(
        np.ascontiguousarray(np.hstack(cells)),
        np.ascontiguousarray(np.hstack(resistances), dtype=float),
        values[rows],
        np.array([base, *(base + _inflow(extra, fixed) for extra in experiments)]),
    )
    added_in = np.repeat(np.arange(network.n_states), [len(terms), *map(len, experiments)])
    return network, Wiring(every, added_in, starts, values, rows, face_links, face_rows, fixed)


def _inflow(terms: Sequence[Term], fixed: Bools) -> Floats:
    total = np.zeros(len(fixed))
    for term in terms:
        if term.kind in INFLOWS:
            total += np.bincount(term.cells, term.values, len(fixed))
    return np.where(fixed, 0, total)


def _refuse_overlaps(grid: Grid, terms: Sequence[Term]) -> None:
    taken: dict[int, str] = {}
    for term in terms:
        for face in term.places.tolist() if term.kind in ON_FACES else ():
            if face in taken:
                raise InputError(
                    f"{term.label}: the face at {grid.describe(grid.outer.midpoints[face])} "
                    f"already has a condition, from {taken[face]}. Give each face one."
                )
            taken[face] = term.label


def _refuse_namesakes(terms: Sequence[Term]) -> None:
    keys = {term.key: term.key for term in terms}
    for term in terms:
        if term.name is not None and keys.setdefault(term.name, term.key) != term.key:
            raise InputError(
                f"{term.label}: the name '{term.name}' already stands for {keys[term.name]}. "
                "Rename one."
            )


def refuse_floating(grid: Grid, network: Network) -> None:
    """A steady state needs a level in each part of the mesh."""
    remedy = "a dirichlet or robin boundary, or a source of kind fixed or leakage"
    if len(network.levels) == 0:
        raise InputError(f"Nothing fixes the level of u. Add {remedy}.")
    parts = label_components(grid.n_cells, network.cells, network.n_inner)
    floating = ~np.isin(parts, parts[network.cells[0, network.n_inner :]])
    if floating.any():
        raise InputError(
            f"{grid.label}: nothing fixes the level of u in a disconnected part of the mesh "
            f"({floating.sum()} cells, such as {grid.describe_cell(int(floating.argmax()))}). "
            f"Join it to the rest, remove it, or give it {remedy}."
        )
