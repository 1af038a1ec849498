"""A boundary or source is placed on the grid here, with a value for each of its faces or cells."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.grid import inner_boundaries, locate
from fem_pickle.grid.geometry import Grid
from fem_pickle.models.engines.step_function import StepFunction
from fem_pickle.models.groundwater import conditions
from fem_pickle.models.groundwater.conditions import Boundary, Certain, Series, Source, Value
from fem_pickle.models.parameter_map import UNEXPLAINED
from fem_pickle.models.parameters import POSITIVE, Quantity, Role, Uncertain
from fem_pickle.models.spaces import ScalarParameter

ON_FACES = ("dirichlet", "flux", "robin")
INFLOWS = ("flux", "recharge", "well")
HEAD_DEPENDENT = ("robin", "leakage", "drain", "aquitard")


@dataclass(frozen=True)
class PlacedCondition:
    """One condition on its faces or cells. The fields that compare make its fingerprint."""

    kind: str
    label: str = field(compare=False)
    places: Ints  # boundary faces for the kinds ON_FACES, and otherwise cells
    cells: Ints
    values: Floats  # for INFLOWS the total through each place, and otherwise a level
    conductances: Floats | None = None  # the total of each place
    priors: tuple[ScalarParameter, ...] = ()  # of its uncertain quantities
    wells: tuple[Floats, Floats] | None = None  # their points, and their radii or 0
    quantities: tuple[Quantity, ...] = field(default=(), compare=False)
    key: str = field(default="", compare=False)  # the kinds of one table of faces share it
    name: str | None = field(default=None, compare=False)
    where: str | None = field(default=None, compare=False)
    points: Floats | None = field(default=None, compare=False)  # of wells, with or without a radius
    series: StepFunction | None = None  # multiplies `values`
    bottoms: Floats | None = None  # of a river's bed
    details: tuple[object, ...] = ()  # skins, casings and fields, for the fingerprint

    def quantity(self, *roles: Role) -> Quantity | None:
        return next((each for each in self.quantities if each.role in roles), None)


def unexplained_inflow(
    cells: Ints, inflows: Floats, sizes: Floats | None = None
) -> PlacedCondition:
    """Return the equation's residual as a source. With `sizes` it is uncertain, by such weights."""
    name, ones = UNEXPLAINED, np.ones(len(cells))
    prior = None if sizes is None else ScalarParameter(name, 0.0, 1.0, meaning="offset")
    weights = ones if sizes is None else sizes
    quantity = Quantity(name, "rate", inflows / weights, weights, False, ones[:, None], prior)
    return PlacedCondition(
        "recharge", name, cells, cells, inflows, quantities=(quantity,), key=name
    )


def with_inner_boundaries(grid: Grid, stated: Sequence[Boundary | Source]) -> Grid:
    """Return the grid with one-sided faces along the inner lines that conditions name."""
    held, passed = list[Ints](), list[Ints]()
    for condition in stated:
        if (faces := _named_faces(grid, condition)) is not None:
            is_held = isinstance(condition, conditions.Dirichlet | conditions.Fixed)
            (held if is_held else passed).append(faces)
    return inner_boundaries.with_inner_boundaries(grid, held, passed)


def _named_faces(grid: Grid, condition: Boundary | Source) -> Ints | None:
    """Return the group of faces that a condition names. A source can name only an inner line."""
    if isinstance(condition, conditions.Dirichlet | conditions.Flux | conditions.Robin):
        return locate.find_group(grid.face_groups, condition.where)
    if isinstance(condition, conditions.Fixed | conditions.Leakage):
        faces = locate.find_group(grid.face_groups, condition.at)
        is_line = faces is not None and (faces < 0).any()
        if is_line and locate.find_group(grid.cell_groups, condition.at) is None:
            return faces
    return None


def place(grid: Grid, condition: Boundary | Source, fallback: str, key: str) -> PlacedCondition:
    """Find a condition's faces or cells, and evaluate its values there. Collective.

    Unless it has its own, its label is `fallback` ("source 1") and its key is `key` ("source.0").
    """
    at = _Places(grid, condition, fallback, condition.key or key)
    kind, places, sizes, label = at.kind, at.places, at.sizes, at.label
    conductances, wells, bottoms, details = None, None, None, []
    match condition:
        case conditions.Robin() | conditions.Leakage() | conditions.Drain():
            values = at.totals(condition.level, "level", "level")
            per = sizes if at.on_faces else 1.0
            if at.on_line:  # Leakage is given for each face, and the face's two sides share it.
                face_of = np.unique(grid.outer.facets[places], return_inverse=True)[1]
                per = sizes / np.bincount(face_of, sizes)[face_of]
            conductances = at.totals(condition.conductance, "conductance", "conductance", per)
            if (bottom := getattr(condition, "bottom", None)) is not None:
                bottoms = at.evaluate(bottom, "bottom")
                lowest = values * (1 if at.series is None else at.series.values.min())
                for row in np.flatnonzero(bottoms > lowest).tolist():
                    raise InputError(
                        f"{at.label_of(row)}: the bottom, {bottoms[row]:g}, lies above the level, "
                        f"{lowest[row]:g}. Correct one of them."
                    )
        case conditions.Aquitard():
            values = at.totals(condition.level, "level", "level")
            shares = np.bincount(places)[places] / sizes
            resistances = at.totals(condition.resistance, "resistance", "resistance", shares)
            if not resistances.all():
                raise InputError(f"{label}: resistance is 0. Give one above 0, or fix u there.")
            conductances = 1 / resistances
        case conditions.Recharge():  # Points that share a cell share its size.
            values = at.totals(condition.rate, "rate", "rate", sizes / np.bincount(places)[places])
        case conditions.Well():
            values, radii = at.totals(condition.rate, "rate", "rate"), at.radii(condition.radius)
            wells = (at.points, np.nan_to_num(radii)) if (radii > 0).any() else None
            stated: dict[Role, Value | None] = {"skin": condition.skin, "casing": condition.casing}
            details = [at.totals(v, name, name) for name, v in stated.items() if v is not None]
            if details and wells is None:
                raise InputError(f"{label}: a skin or a casing needs the well's radius. Give it.")
        case conditions.Flux():
            values = at.totals(condition.value, "value", "rate", sizes)
        case _:
            values = at.totals(condition.value, "value", "level")
    cells = grid.outer.cells[places] if at.on_faces else places
    if at.on_line:
        kind = "dirichlet" if kind == "fixed" else "robin"
    elif kind == "flux" and (places >= len((grid.whole or grid).outer.cells)).any():
        kind, places = "recharge", cells  # Water still crosses the line, so it bounds nothing.
    return PlacedCondition(
        kind,
        label,
        places,
        cells,
        values,
        conductances,
        tuple(each.prior for each in at.quantities if each.prior),
        wells,
        tuple(at.quantities),
        at.key,
        condition.name,
        str(at.where) if isinstance(at.where, str | int | np.integer) else None,
        at.points if kind == "well" else None,
        at.series,
        bottoms,
        (*details, *((q.name, q.each, q.length) for q in at.quantities if q.each)),
    )


class _Places:
    """The faces or cells of one condition, with the quantities that have been evaluated there."""

    def __init__(self, grid: Grid, condition: Boundary | Source, fallback: str, key: str) -> None:
        self.kind, self.key, self._dim = type(condition).__name__.lower(), key, grid.dim
        self.label = label = condition.label or f"{fallback} ({self.kind})"
        self._labels = condition.point_labels
        self.where = where = getattr(condition, "where", getattr(condition, "at", None))
        is_source = self.kind not in ON_FACES
        self.on_line = is_source and _named_faces(grid.whole or grid, condition) is not None
        self.on_faces, points = self.on_line or not is_source, None
        if where is None:
            self.places = np.arange(grid.n_cells)
        elif callable(where) or isinstance(where, str | int | np.integer):
            select = locate.select_faces if self.on_faces else locate.select_cells
            selector = int(where) if isinstance(where, np.integer) else where
            self.places = select(grid, selector, label)
        else:
            points = locate.as_points(where, grid, label)
            labels = self._labels or [f"{label}, point {n + 1}" for n in range(len(points))]
            find = locate.locate_faces if self.on_faces else locate.locate_cells
            self.places = find(grid, points, labels)
        self._centres = (grid.outer.midpoints if self.on_faces else grid.centroids)[self.places]
        self.sizes = (grid.outer.areas if self.on_faces else grid.volumes)[self.places]
        self.points = self._centres if points is None else points
        self.quantities: list[Quantity] = []
        self.series: StepFunction | None = None

    def label_of(self, row: int) -> str:
        return self._labels[row] if self._labels else self.label

    def evaluate(self, value: Certain, name: str, least: float = -np.inf) -> Floats:
        """Return a number, an array or a function at each place. Only a radius may be NaN."""
        if isinstance(value, Uncertain):
            raise InputError(f"{self.label}: {name} cannot be uncertain. Give a plain number.")
        evaluated = value(locate.padded(self._centres).T) if callable(value) else value
        given = np.asarray(evaluated, float)
        if given.shape not in ((), (1,), self.places.shape):
            raise InputError(
                f"{self.label}: {name} has {given.size} values for {len(self.places)} places. "
                "Give one number, one for each place, or a function."
            )
        values = np.broadcast_to(given, self.places.shape)
        is_blank = np.isnan(values) & (name == "radius")
        for row in np.flatnonzero((~np.isfinite(values) | (values < least)) & ~is_blank).tolist():
            need = "zero or more" if least == 0 else "a finite number"
            raise InputError(f"{self.label_of(row)}: {name} is {values[row]:g}. It must be {need}.")
        return values

    def totals(self, stated: Value, name: str, role: Role, per: Floats | float = 1.0) -> Floats:
        """Add a quantity that is given `per` some size, and return its total at each place."""
        value = stated.value if isinstance(stated, Uncertain) else stated
        if isinstance(value, Series):
            if role not in ("level", "rate"):
                raise InputError(f"{self.label}: {name} cannot change in time. Give a number.")
            self.series = _step_function(value, role == "level", self.label)
            value = np.ones(len(self.places))
        if value is None or isinstance(value, Uncertain):
            raise InputError(
                f"{self.label}: {name} has no value. Give a number, an array or a function."
            )
        given = self.evaluate(value, name, 0 if role in POSITIVE else -np.inf)
        keys_of_boundaries = {"robin": f"robin.{name}", "dirichlet": "dirichlet", "flux": "flux"}
        part = keys_of_boundaries.get(self.kind, name)
        is_single = not callable(value) and np.ndim(value) == 0 and len(self.places) > 0
        sizes = np.broadcast_to(per, given.shape)
        found = Quantity(f"{self.key}.{part}", role, given, sizes, is_single, self._centres)
        self.quantities.append(found.with_prior(stated, f"{self.label}: {part}"))
        return found.totals

    def radii(self, given: Certain | None) -> Floats:
        """Return the radius of each well, or NaN where it has none."""
        radii = self.evaluate(np.nan if given is None else given, "radius")
        for row in np.flatnonzero(radii <= 0).tolist():
            raise InputError(
                f"{self.label_of(row)}: radius is {radii[row]:g}. Give one above 0, or none."
            )
        for row in np.flatnonzero((radii > 0) & (self._dim != 2)).tolist():
            raise InputError(
                f"{self.label_of(row)}: a well's radius needs a mesh of 2 dimensions, where flow "
                f"to it is radial; this one has {self._dim}. Remove radius."
            )
        return radii


def _step_function(series: Series, is_level: bool, label: str) -> StepFunction:
    """Return a series in the order of time, with only the rows that change its value."""
    times, values = (np.atleast_1d(np.asarray(a, float)) for a in (series.times, series.values))
    if times.ndim != 1 or times.shape != values.shape or len(times) == 0:
        raise InputError(
            f"{label}: the series has {times.size} times and {values.size} values. "
            "Give one value for each time, and one time at least."
        )

    def label_of(row: int) -> str:
        return series.labels[row] if series.labels else f"{label}, row {row + 1} of the series"

    for row in np.flatnonzero(~np.isfinite(times + values)).tolist():
        raise InputError(
            f"{label_of(row)}: the time or the value is missing. Fill it in, or remove the row so "
            "that the value before it holds on."
        )
    order = np.argsort(times, kind="stable")
    times, values = times[order], values[order]
    for n in np.flatnonzero((np.diff(times) == 0) & (np.diff(values) != 0)).tolist():
        raise InputError(
            f"{label_of(order[n + 1])}: this time already has the value {values[n]:g}, in "
            f"{label_of(order[n])}. Each value holds until the next time, so keep one of the two."
        )
    values = np.r_[values[0] if is_level else 0.0, values]  # before its first row, a rate is 0
    differs = np.diff(values) != 0
    return StepFunction(times[differs], values[np.r_[True, differs]])
