"""A groundwater problem tells its user what it understood, and what looks wrong."""

from collections.abc import Sequence

import numpy as np

from fem_pickle.base.errors import describe_range
from fem_pickle.grid import sides
from fem_pickle.grid.geometry import describe_point
from fem_pickle.models.groundwater.placement import INFLOWS, ON_FACES, PlacedCondition
from fem_pickle.models.groundwater.schemes.skew import Skew
from fem_pickle.models.groundwater.site import Site
from fem_pickle.models.parameters import Quantity

# Beyond this error of two-point flows, "auto" takes elements.
MOST_FLOW_ERROR = 0.05
# Beyond this error of the linear patch test, the scheme's own error can rival the heads'.
_PATCH_LIMIT = 0.01


def describe(site: Site, skew: Skew) -> list[str]:
    """Return the lines of `fem-pickle check` on the mesh, the aquifer and the conditions."""
    table, grid, aquifer = site.table, site.table.grid, site.aquifer
    lower, upper = describe_point(grid.points.min(axis=0)), describe_point(grid.points.max(axis=0))
    lines = [
        f"Mesh: {grid.n_cells:,} cells ({grid.cell_type}) of size {describe_range(grid.sizes, 3)}, "
        f"from {lower} to {upper}",
        f"Patch test: two-point fluxes miss a linear u by {skew.head_error:.2%} of its spread, "
        f"and its flow by {skew.flow_error:.1%}",
        f"Scheme: {site.scheme.name}",
    ]
    if site.is_around_wells:
        lines[1:] = [
            "Made around the wells. Maps show {} to {}".format(
                *map(describe_point, site.cells.outline)
            )
        ]
    parts = [
        f"water table over {describe_range(aquifer.bottom.given)}" if aquifer.bottom else "confined"
    ]
    for name, each in aquifer.storages.items():
        parts.append(
            f"{name} {'estimated' if name == aquifer.guessed else describe_range(each.given)}"
        )
    if aquifer.ratios:
        ratios = " : ".join(describe_range(each.given) for each in aquifer.ratios)
        parts.append(f"anisotropy {ratios}" + f" at {aquifer.angle:g}°" * bool(aquifer.angle))
    lines.append(f"Aquifer: {', '.join(parts)}" + ", in a steady state" * (not site.is_in_time))
    if site.is_in_time:
        start = "a steady state" if site.start is None else f"u = {describe_range(site.start)}"
        count = len(site.outputs)
        outputs = f", with {count} output(s) at {describe_range(site.outputs)}" if count else ""
        lines.append(f"Time: from {start}{outputs}")
    for title, groups in (("Boundary", grid.face_groups), ("Region", grid.cell_groups)):
        if names := [name for name in groups if isinstance(name, str)] or list(map(str, groups)):
            lines.append(f"{title} names: {', '.join(names)}")
    closed = len(grid.outer.cells) - sum(len(rows) for _, rows in table.with_rows(*ON_FACES))
    lines += [
        "Boundaries and sources:",
        *map(_condition, table.acting_in(0)),
        f"  closed: {closed:,} faces",
    ]
    for state, name in enumerate(site.experiments, 1):
        own = [each for each, s in zip(table.conditions, table.added_in, strict=True) if s == state]
        lines += [f"Experiment {name} adds:", *map(_condition, own)]
    uncertain = {each.name: _prior(each) for each in site.quantities if each.prior}
    return lines + ["Uncertain numbers:", *uncertain.values()] * bool(uncertain)


def warnings(site: Site, skew: Skew, is_chosen: bool) -> list[str]:
    """Return warnings on the conditions, and on a scheme that `is_chosen` by the user or not."""
    table, grid, found = site.table, site.table.grid, list[str | None]()
    on_faces = [each for each, _ in table.with_rows(*ON_FACES)]
    taken = np.concatenate([np.empty(0, np.int64), *(each.places for each in on_faces)])
    for each in (each for each in on_faces if sides.is_side(grid, each.where)):
        found.append(sides.side_warning(grid, each.where))
        found.append(sides.partial_side_warning(grid, str(each.where), each.label, taken))
    found += _pumping_before_start(table.acting_in(0) if site.start is None else ())[:3]
    off = f"The cells are skewed: two-point fluxes miss the flow by {skew.flow_error:.0%}"
    is_skewed = skew.flow_error > MOST_FLOW_ERROR
    if site.scheme.nodes and not is_chosen and not site.is_around_wells:
        reason = off if is_skewed else "The cells' faces are not square to the axes of anisotropy"
        found.append(
            f"{reason}, so linear elements are used. Set mesh.scheme to choose for yourself."
        )
    elif not (site.scheme.nodes or site.is_around_wells) and (
        is_skewed or skew.head_error > _PATCH_LIMIT
    ):
        found.append(
            f"{off} and a linear u by {skew.head_error:.1%} of its spread, and refining does not "
            'cure that. Set mesh.scheme = "elements", or use rectangles, bricks or Delaunay '
            "triangles."
        )
    for each, _ in table.with_rows("well"):
        if table.fixed[each.cells].any():
            found.append(f"{each.label}: a well in a fixed cell has no effect on u.")
    if site.is_in_time or not site.is_linear:
        found += site.solvers.warnings_for_one_rank()
    return [each for each in found if each]


def _pumping_before_start(conditions: Sequence[PlacedCondition]) -> list[str]:
    return [
        f"{each.label}: the rate at time 0 is part of the steady start, as if the well had "
        "always pumped so. If it starts then, begin the series with a rate of 0 and give the "
        "first rate just after, or make it an experiment."
        for each in conditions
        if each.kind == "well"
        and each.series
        and each.series.before(0.0) == 0 != each.series.after(0.0)
    ]


def _condition(each: PlacedCondition) -> str:
    places = f"{len(each.places):,} {'face' if each.kind in ON_FACES else 'cell'}(s)"
    word = "total inflow" if each.kind in INFLOWS else "level"
    values = each.values.sum() if each.kind in INFLOWS else each.values
    amount = f"{word} {describe_range(values)}"
    if each.series and len(times := each.series.times):
        amount = f"{word} {describe_range(each.series.values * np.mean(values))}"
        amount += f", changing at {len(times):,} time(s) in {describe_range(times)}"
    name = f" '{each.name}'" if each.name else ""
    radius = f", radius {describe_range(each.wells[1][each.wells[1] > 0])}" if each.wells else ""
    return f"  {each.kind}{name}: {places}, {amount}{radius}"


def _prior(quantity: Quantity) -> str:
    prior = quantity.prior
    assert prior is not None
    centre = {"value": f"{prior.centre:.6g}", "offset": "one offset", "factor": "one factor"}
    width = f"std {prior.std:.6g}" if prior.std else f"within a factor of {prior.factor:.3g}"
    each = {None: "", "entry": ", for each entry", "cell": ", as a smooth field"}[quantity.each]
    return f"  {prior.name}: {centre[prior.meaning]}, {width}{each}"
