"""The laws give the inflows of WEL, RCH, EVT, GHB, RIV and DRN, and the heads of CHD."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.models.engines.laws import Input, Law, State
from fem_pickle.models.modflow.inputs import Inputs, Package
from fem_pickle.models.modflow.multipliers import Indices, scaled, shifted

type _Columns = Mapping[str, Floats]
type _Flow = tuple[Callable[..., Any], tuple[Input, ...]]

# The column that an auxiliary multiplier and an uncertain factor act on, and the one of a level.
SIZES = {"wel": "q", "rch": "recharge", "evt": "rate", "sfr": "rhk", "chd": "head"}
SIZES |= dict.fromkeys(("ghb", "riv", "drn"), "cond")
LEVELS = {"chd": "head", "ghb": "bhead", "riv": "stage", "drn": "elev"}


def wet_cells(inputs: Inputs, package: Package, cells: Ints, is_wet: Bools) -> Ints:
    """Return the cell where each entry acts, or -1. Recharge and EVT sink through dry cells."""
    cells = cells.copy()
    if package.kind in ("rch", "evt") and not package.options.get("fixed_cell"):
        while (is_dry := (cells >= 0) & ~is_wet[cells]).any():
            cells[is_dry] = inputs.layout.below[cells[is_dry]]
    return np.where((cells >= 0) & is_wet[cells], cells, -1)


def stress(
    inputs: Inputs, package: Package, cells: Ints, columns: _Columns, indices: Indices
) -> Law:
    """Return a package's law. That of CHD gives its heads in place of flows."""
    size = columns[SIZES[package.kind]] * columns.get("multiplier", 1.0)
    if package.kind in ("rch", "evt"):
        size = size * inputs.layout.areas[cells]
    amount, head = scaled(size, indices.factors), State(cells)
    level = shifted(columns.get(LEVELS.get(package.kind, ""), size), indices.offsets)
    found: _Flow
    match package.kind:
        case "chd":
            found = _as_given, (shifted(size, indices.offsets),)
        case "wel" if "auto_flow_reduce" in package.options:
            found = _reduced_well(inputs, package, cells, size, amount)
        case "wel" | "rch":
            found = _as_given, (amount,)
        case "ghb":
            found = (lambda h, c, level: c * (level - h)), (head, amount, level)
        case "riv":
            found = _river, (head, amount, level, shifted(columns["rbot"], indices.offsets))
        case "drn" if "ddrn" in columns:
            found = _seepage_face(inputs, (head, amount, level), columns["ddrn"])
        case "drn":
            found = (lambda h, c, level: c * np.minimum(level - h, 0)), (head, amount, level)
        case _:
            found = _evaporation(head, amount, columns)
    return Law(*found, cells, name=package.name)


def _as_given(amount: Any) -> Any:
    return amount


def _river(head: Any, conductance: Any, stage: Any, bed: Any) -> Any:
    return conductance * (stage - np.maximum(head, bed))


def reduction(head: Any, bottom: Floats, span: Floats) -> Any:
    """Return AUTO_FLOW_REDUCE's factor, which rises from 0 to 1 over a span above the bottom."""
    share = np.clip((head - bottom) / span, 0, 1)
    return share * share * (3 - 2 * share)


def _reduced_well(
    inputs: Inputs, package: Package, cells: Ints, rates: Floats, amount: Input
) -> _Flow:
    """Return pumping that fades near a convertible cell's bottom, as in AUTO_FLOW_REDUCE."""
    layout, reach = inputs.layout, package.options["auto_flow_reduce"]
    spans = np.full(len(cells), reach if reach > 0 else 0.1)
    if not package.options.get("flow_reduction_length"):
        spans = np.minimum(spans, 1) * layout.thickness[cells]
    fades = inputs.aquifer.is_convertible[cells] & (rates < 0)

    def flow(head: Any, rate: Any, bottom: Floats, span: Floats) -> Any:
        return rate * reduction(head, bottom, span)

    return flow, (State(cells), amount, np.where(fades, layout.bottom[cells], -1e30), spans)


def _seepage_face(inputs: Inputs, given: tuple[Input, ...], depths: Floats) -> _Flow:
    """Return a drain whose conductance grows over a depth, as AUXDEPTHNAME has it."""

    def flow(head: Any, conductance: Any, level: Any, depth: Floats) -> Any:
        above = np.maximum(head - level - np.minimum(depth, 0), 0)
        share = np.minimum(above / np.maximum(abs(depth), 1e-30), 1)
        return -conductance * above * (share * share * (2 - share) if inputs.is_newton else share)

    return flow, (*given, depths)


def _evaporation(head: State, amount: Input, columns: _Columns) -> _Flow:
    """Return evaporation that falls along straight segments to the depth of extinction."""
    count, ones = sum(name.startswith("pxdp") for name in columns), np.ones(len(head.entries))
    shares = np.array([0 * ones, *(columns[f"pxdp{n + 1}"] for n in range(count)), ones])
    rates = [columns.get("petm0", ones), *(columns[f"petm{n + 1}"] for n in range(count)), 0 * ones]
    if count == 0 and "petm0" in columns:  # which MODFLOW then applies above the surface alone
        shares, rates = shares[[0, 0, 1]], [rates[0], ones, rates[1]]
    # A segment of no height is a jump, which Newton's method needs a slope to cross.
    heights = np.maximum(np.diff(shares, axis=0) * columns["depth"], 1e-9)
    lows = columns["surface"] - shares[:-1] * columns["depth"] - heights
    segments = zip(lows, heights, -np.diff(rates, axis=0), strict=True)

    def flow(head: Any, rate: Any, *rest: Floats) -> Any:
        parts = zip(rest[::3], rest[1::3], rest[2::3], strict=True)
        return -rate * sum(gain * np.clip((head - low) / high, 0, 1) for low, high, gain in parts)

    return flow, (head, amount, *(each for segment in segments for each in segment))
