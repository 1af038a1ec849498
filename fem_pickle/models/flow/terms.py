"""Conditions placed on a grid: a value for each face or cell."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.grid import locate
from fem_pickle.grid.geometry import Grid
from fem_pickle.models.flow import conditions
from fem_pickle.models.flow.conditions import Boundary, Source, Value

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
