"""Conditions placed on a grid: a value for each face or cell."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.grid import inner_boundaries, locate
from fem_pickle.grid.geometry import Grid
from fem_pickle.models.flow import conditions
from fem_pickle.models.flow.amounts import POSITIVE, Amount, Role, uncertain_number
from fem_pickle.models.flow.changes import Changes, changes_of
from fem_pickle.models.flow.conditions import Boundary, Certain, Series, Source, Uncertain, Value
from fem_pickle.models.spaces import Number

ON_FACES = ("dirichlet", "flux", "robin")
INFLOWS = ("flux", "recharge", "well")
ANCHORS = ("dirichlet", "robin", "leakage", "drain", "aquitard")


@dataclass(frozen=True)
class Term:
    """One condition on its boundary faces or cells."""

    kind: str
    label: str = field(compare=False)
    places: Ints  # boundary faces for the kinds ON_FACES, otherwise cells
    cells: Ints
    values: Floats  # for INFLOWS the total through each place, otherwise a level
    conductances: Floats | None = None  # in total for each place
    numbers: tuple[Number, ...] = ()
    bores: tuple[Floats, Floats] | None = None  # the wells' points, and their radii or 0
    amounts: tuple[Amount, ...] = field(default=(), compare=False)
    key: str = field(default="", compare=False)  # shared by the kinds of one table of faces
    name: str | None = field(default=None, compare=False)
    where: str | None = field(default=None, compare=False)
    points: Floats | None = field(default=None, compare=False)  # of wells, for elements
    changes: Changes | None = None  # of a factor on `values`
    bottoms: Floats | None = None  # of a river's bed
    well_details: tuple[Floats, ...] | None = None  # any skins and casings, for the fingerprint

    def amount(self, *roles: Role) -> Amount | None:
        return next((each for each in self.amounts if each.role in roles), None)


def with_lines(grid: Grid, stated: Sequence[Boundary | Source]) -> Grid:
    """The grid with banks along the inner lines that conditions name."""
    held, passed = list[Ints](), list[Ints]()
    for condition in stated:
        if (faces := _named_faces(grid, condition)) is not None:
            is_held = isinstance(condition, conditions.Dirichlet | conditions.Fixed)
            (held if is_held else passed).append(faces)
    return inner_boundaries.with_inner_boundaries(grid, held, passed)


def _named_faces(grid: Grid, condition: Boundary | Source) -> Ints | None:
    """The group of faces that a condition names. A source can name only an inner line."""
    if isinstance(condition, conditions.Dirichlet | conditions.Flux | conditions.Robin):
        return locate.find_group(grid.face_groups, condition.where)
    if isinstance(condition, conditions.Fixed | conditions.Leakage):
        faces = locate.find_group(grid.face_groups, condition.at)
        is_line = faces is not None and (faces < 0).any()
        if is_line and locate.find_group(grid.cell_groups, condition.at) is None:
            return faces
    return None


def place(grid: Grid, condition: Boundary | Source, fallback_label: str, key: str) -> Term:
    """Find a condition's faces or cells and its values there. Collective."""
    kind = type(condition).__name__.lower()
    label = condition.label or f"{fallback_label} ({kind})"
    where = getattr(condition, "where", getattr(condition, "at", None))
    on_faces, key, points = kind in ON_FACES, condition.key or key, None
    whole = grid.whole or grid
    on_line = not on_faces and _named_faces(whole, condition) is not None
    on_faces |= on_line
    if where is None:
        places = np.arange(grid.n_cells)
    elif callable(where) or isinstance(where, str | int | np.integer):
        select = locate.select_faces if on_faces else locate.select_cells
        places = select(grid, int(where) if isinstance(where, np.integer) else where, label)
    else:
        points = locate.as_points(where, grid, label)
        labels = condition.point_labels or [f"{label}, point {i + 1}" for i in range(len(points))]
        places = (locate.locate_faces if on_faces else locate.locate_cells)(grid, points, labels)
    positions = (grid.outer.midpoints if on_faces else grid.centroids)[places]
    sizes = (grid.outer.areas if on_faces else grid.volumes)[places]

    def evaluate(value: Certain, name: str, least: float = -np.inf, blank: bool = False) -> Floats:
        given = np.asarray(value(locate.padded(positions).T) if callable(value) else value, float)
        if given.shape not in ((), (1,), places.shape):
            raise InputError(
                f"{label}: {name} has {given.size} values for {len(places)} places. "
                "Give one number, one for each place, or a function."
            )
        values = np.broadcast_to(given, places.shape)
        faulty = (~np.isfinite(values) | (values < least)) & ~(blank & np.isnan(values))
        for row in np.flatnonzero(faulty).tolist():
            at = condition.point_labels[row] if condition.point_labels else label
            need = "zero or more" if least == 0 else "a finite number"
            raise InputError(f"{at}: {name} is {values[row]:g}. It must be {need}.")
        return values

    amounts, numbers, changes = [], [], None

    def totals(stated: Value, name: str, role: Role, per: Floats | float = 1.0) -> Floats:
        nonlocal changes
        value = stated.value if isinstance(stated, Uncertain) else stated
        if isinstance(value, Series):
            if role not in ("level", "rate"):
                raise InputError(f"{label}: {name} cannot change in time. Give a number.")
            changes, value = changes_of(value, role == "level", label), np.ones(len(places))
        if value is None or isinstance(value, Uncertain):
            raise InputError(
                f"{label}: {name} has no value. Give a number, an array or a function."
            )
        given = evaluate(value, name, 0 if role in POSITIVE else -np.inf)
        part = name if kind not in ON_FACES else f"robin.{name}" if kind == "robin" else kind
        is_single = not callable(value) and np.ndim(value) == 0 and len(places) > 0
        amount = Amount(f"{key}.{part}", role, given, np.broadcast_to(per, given.shape), is_single)
        amounts.append(amount)
        if isinstance(stated, Uncertain):
            numbers.append(uncertain_number(amount, stated, f"{label}: {part}"))
        return amount.totals

    conductances, bores, bottoms, details = None, None, None, None
    match condition:
        case conditions.Robin() | conditions.Leakage() | conditions.Drain():
            values = totals(condition.level, "level", "level")
            per = sizes if on_faces else 1.0
            if on_line:  # Leakage is given for each face, and a face's banks share it.
                face_of = np.unique(grid.outer.facets[places], return_inverse=True)[1]
                per = sizes / np.bincount(face_of, sizes)[face_of]
            conductances = totals(condition.conductance, "conductance", "conductance", per)
            if (bottom := getattr(condition, "bottom", None)) is not None:
                bottoms = evaluate(bottom, "bottom")
                lowest = values * (1 if changes is None else changes.values.min())
                for row in np.flatnonzero(bottoms > lowest).tolist():
                    raise InputError(
                        f"{condition.point_labels[row] if condition.point_labels else label}: the "
                        f"bottom, {bottoms[row]:g}, lies above the level, {lowest[row]:g}. "
                        "Correct one of them."
                    )
        case conditions.Aquitard():
            values = totals(condition.level, "level", "level")
            shares = np.bincount(places)[places] / sizes
            resistances = totals(condition.resistance, "resistance", "resistance", shares)
            if not resistances.all():
                raise InputError(f"{label}: resistance is 0. Give one above 0, or fix u there.")
            conductances = 1 / resistances
        case conditions.Recharge():
            # Points that share a cell share its size.
            values = totals(condition.rate, "rate", "rate", sizes / np.bincount(places)[places])
        case conditions.Well():
            values = totals(condition.rate, "rate", "rate")
            if isinstance(condition.radius, Uncertain):
                raise InputError(f"{label}: radius cannot be uncertain. Give a plain number.")
            if condition.radius is not None:
                radii = evaluate(condition.radius, "radius", blank=True)
                _check_radii(grid, radii, condition.point_labels or [label] * len(radii))
                if not np.isnan(radii).all():
                    bores = positions if points is None else points, np.nan_to_num(radii)
            stated: dict[Role, Value | None] = {"skin": condition.skin, "casing": condition.casing}
            details = tuple(totals(v, k, k) for k, v in stated.items() if v is not None) or None
            if details and bores is None:
                raise InputError(f"{label}: a skin or a casing needs the well's radius. Give it.")
        case conditions.Flux():
            values = totals(condition.value, "value", "rate", sizes)
        case _:
            values = totals(condition.value, "value", "level")
    cells = grid.outer.cells[places] if on_faces else places
    if on_line:
        kind = "dirichlet" if kind == "fixed" else "robin"
    elif kind == "flux" and (places >= len(whole.outer.cells)).any():
        kind, places = "recharge", cells  # Water still crosses the line, so it bounds nothing.
    return Term(
        kind,
        label,
        places,
        cells,
        values,
        conductances,
        tuple(numbers),
        bores,
        tuple(amounts),
        key,
        condition.name,
        str(where) if isinstance(where, str | int | np.integer) else None,
        (positions if points is None else points) if kind == "well" else None,
        changes,
        bottoms,
        details,
    )


def _check_radii(grid: Grid, radii: Floats, labels: Sequence[str]) -> None:
    for row in np.flatnonzero(radii <= 0).tolist():
        raise InputError(f"{labels[row]}: radius is {radii[row]:g}. Give one above 0, or none.")
    if grid.dim != 2 and (radii > 0).any():
        raise InputError(
            f"{labels[int(np.argmax(radii > 0))]}: a well's radius needs a mesh of 2 dimensions, "
            f"where flow to it is radial; this one has {grid.dim}. Remove radius."
        )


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
    for term in (each for each in fixed if each.numbers):
        others = [other.cells for other in fixed if other is not term]
        for cell in np.intersect1d(term.cells, np.concatenate([term.cells[:0], *others])):
            raise InputError(
                f"{term.label}: {grid.describe_cell(cell)} is fixed twice, once at an uncertain "
                "value. Keep one of them."
            )
    return levels
