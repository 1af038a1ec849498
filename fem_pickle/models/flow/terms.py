"""Conditions placed on a grid: a value for each face or cell, and the network that they make."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.grid import locate
from fem_pickle.grid.geometry import Grid, describe_point
from fem_pickle.models.flow import conditions
from fem_pickle.models.flow.conditions import Boundary, Source, Value
from fem_pickle.models.flow.network import Network
from fem_pickle.numerics.cholesky.symbolic import label_parts

ON_FACES = ("dirichlet", "flux", "robin")
INFLOWS = ("flux", "recharge", "well")


@dataclass(frozen=True)
class Term:
    """One condition on its boundary faces or cells."""

    kind: str
    label: str = field(compare=False)
    places: Ints  # boundary faces for the kinds ON_FACES, otherwise cells
    cells: Ints
    values: Floats  # for INFLOWS the total through each place, otherwise a level
    conductances: Floats | None = None  # in total for each place


def place(grid: Grid, condition: Boundary | Source, fallback_label: str) -> Term:
    """Find a condition's faces or cells and its values there. Collective."""
    kind = type(condition).__name__.lower()
    label = condition.label or f"{fallback_label} ({kind})"
    where = getattr(condition, "where", getattr(condition, "at", None))
    on_faces = kind in ON_FACES
    if where is None:
        places = np.arange(grid.n_cells)
    elif callable(where) or isinstance(where, str | int | np.integer):
        select = locate.select_faces if on_faces else locate.select_cells
        places = select(grid, int(where) if isinstance(where, np.integer) else where, label)
    else:
        points = locate.as_points(where, grid.dim, label)
        labels = condition.point_labels or [f"{label}, point {i + 1}" for i in range(len(points))]
        places = (locate.locate_faces if on_faces else locate.locate_cells)(grid, points, labels)
    positions = (grid.outer.midpoints if on_faces else grid.centroids)[places]
    sizes = (grid.outer.areas if on_faces else grid.volumes)[places]

    def evaluate(value: Value, name: str, least: float = -np.inf) -> Floats:
        given = np.asarray(value(locate.padded(positions).T) if callable(value) else value, float)
        if given.shape not in ((), (1,), places.shape):
            raise InputError(
                f"{label}: {name} has {given.size} values for {len(places)} places. "
                "Give one number, one for each place, or a function."
            )
        values = np.broadcast_to(given, places.shape)
        for row in np.flatnonzero(~np.isfinite(values) | (values < least)).tolist():
            at = condition.point_labels[row] if condition.point_labels else label
            need = "zero or more" if least == 0 else "a finite number"
            raise InputError(f"{at}: {name} is {values[row]:g}. It must be {need}.")
        return values

    conductances = None
    match condition:
        case conditions.Robin() | conditions.Leakage():
            values = evaluate(condition.level, "level")
            conductances = evaluate(condition.conductance, "conductance", least=0)
            conductances = conductances * sizes if on_faces else conductances
        case conditions.Recharge():
            # Points that share a cell share its size.
            values = evaluate(condition.rate, "rate") * sizes / np.bincount(places)[places]
        case conditions.Well():
            values = evaluate(condition.rate, "rate")
        case _:
            values = evaluate(condition.value, "value") * (sizes if kind == "flux" else 1)
    cells = grid.outer.cells[places] if on_faces else places
    return Term(kind, label, places, cells, values, conductances)


def fixed_levels(grid: Grid, terms: Sequence[Term]) -> Floats:
    """The value of u in each fixed cell, and NaN in the others."""
    levels = np.full(grid.n_cells, np.nan)
    fixed = [term for term in terms if term.kind == "fixed"]
    for term in fixed:
        levels[term.cells] = term.values
    for term in fixed:
        for cell in term.cells[levels[term.cells] != term.values]:
            raise InputError(
                f"{term.label}: {grid.describe_cell(cell)} is fixed twice, at different values. "
                "Keep one of them."
            )
    return levels


def connect(
    grid: Grid, terms: Sequence[Term], experiments: Sequence[Sequence[Term]]
) -> tuple[Network, list[str]]:
    """The network of the scheme, and the kind of condition behind each anchor."""
    _refuse_overlaps(grid, terms)
    levels = fixed_levels(grid, terms)
    fixed = ~np.isnan(levels)
    ends, halves = grid.inner.cells.T, grid.inner.resistances.T
    free = ~fixed[ends].any(axis=0)
    cells, resistances = [ends[:, free]], [np.vstack([halves[:, free], np.zeros(free.sum())])]
    anchor_levels, kinds = [np.empty(0)], []

    def anchor(kind: str, first: Ints, second: Ints, level: Floats, *parts: Floats | float) -> None:
        cells.append(np.array([first, second]))
        resistances.append(np.array([np.broadcast_to(part, first.shape) for part in parts]))
        anchor_levels.append(level)
        kinds.extend([kind] * len(first))

    for near, far in ((0, 1), (1, 0)):
        edge = ~fixed[ends[near]] & fixed[ends[far]]
        first, second = ends[near, edge], ends[far, edge]
        anchor("fixed", first, second, levels[second], halves[near, edge], halves[far, edge], 0)
    # A fixed cell keeps its place among the unknowns, tied to its level and to nothing else.
    held = np.flatnonzero(fixed)
    anchor("fixed", held, held, levels[held], grid.sizes[held] ** (2 - grid.dim), 0, 0)
    for term in terms:
        if term.kind in ("dirichlet", "robin", "leakage"):
            outside = np.inf if term.conductances is None else term.conductances
            conductances = np.broadcast_to(outside, term.cells.shape)
            active = ~fixed[term.cells] & (conductances > 0)
            inside = grid.outer.resistances[term.places[active]] if term.kind in ON_FACES else 0.0
            first = term.cells[active]
            anchor(
                term.kind, first, first, term.values[active], inside, 0, 1 / conductances[active]
            )

    base = _inflow(terms, fixed)
    inflows = np.array([base, *(base + _inflow(extra, fixed) for extra in experiments)])
    network = Network(
        np.ascontiguousarray(np.hstack(cells)),
        np.ascontiguousarray(np.hstack(resistances), dtype=float),
        np.concatenate(anchor_levels),
        inflows,
    )
    _refuse_floating(grid, network)
    return network, kinds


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
                    f"{term.label}: the face at {describe_point(grid.outer.midpoints[face])} "
                    f"already has a condition, from {taken[face]}. Give each face one."
                )
            taken[face] = term.label


def _refuse_floating(grid: Grid, network: Network) -> None:
    remedy = "a dirichlet or robin boundary, or a source of kind fixed or leakage"
    if len(network.levels) == 0:
        raise InputError(f"Nothing fixes the level of u. Add {remedy}.")
    parts = label_parts(grid.n_cells, network.cells, network.n_inner)
    floating = ~np.isin(parts, parts[network.cells[0, network.n_inner :]])
    if floating.any():
        raise InputError(
            f"{grid.label}: nothing fixes the level of u in a disconnected part of the mesh "
            f"({floating.sum()} cells, such as {grid.describe_cell(int(floating.argmax()))}). "
            f"Join it to the rest, remove it, or give it {remedy}."
        )
