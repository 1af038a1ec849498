"""Water flows between cells as in NPF, with the barriers of HFB."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.models.engines.duals import value_of
from fem_pickle.models.engines.laws import Input, Law, State, at_places
from fem_pickle.models.modflow.inputs import Barriers, Inputs
from fem_pickle.models.modflow.multipliers import Multipliers
from fem_pickle.models.modflow.saturation import NEWTON_ROUNDING, saturation
from fem_pickle.models.parameter_map import Coefficient

# The thickness left to a cell that is about to dry, so that its balance still has a solution.
_LEAST_SATURATION = 1e-8


def _log_mean(a: Any, b: Any) -> Any:
    is_close = abs(b / a - 1) <= 0.005
    return np.where(is_close, (a + b) / 2, (b - a) / np.log(np.where(is_close, 2.0, b / a)))


# Resistances, from each cell's k, wet thickness, and distance to the edge over the edge's width.
RESISTANCES: dict[str, Callable[..., Any]] = {
    "harmonic": lambda ka, kb, ta, tb, la, lb: la / ta / ka + lb / tb / kb,
    "logarithmic": lambda ka, kb, ta, tb, la, lb: (la + lb) / _log_mean(ka * ta, kb * tb),
    "amt-lmk": lambda ka, kb, ta, tb, la, lb: 2 * (la + lb) / (ta + tb) / _log_mean(ka, kb),
    "amt-hmk": lambda ka, kb, ta, tb, la, lb: 2 / (ta + tb) * (la / ka + lb / kb),
}


def connections(
    inputs: Inputs, is_wet: Bools, barriers: Barriers | None, multipliers: Multipliers, lags: bool
) -> list[Law]:
    """Return the laws of flow between wet cells. The first mapped parameters multiply K.

    With `lags`, derivatives hold the wet thickness fixed, as Picard's iteration does.
    """

    def wet(head: Any, bottom: Floats, thickness: Floats) -> Any:
        share = saturation(value_of(head) if lags else head, bottom, thickness)
        return np.maximum(share, _LEAST_SATURATION)

    found = [
        *_sideways(inputs, is_wet, barriers, multipliers.of_array("hfb_0"), wet),
        _downwards(inputs, is_wet, multipliers.of_array("k33"), wet),
    ]
    return [law for law in found if len(law.into)]


def _sideways(
    inputs: Inputs,
    is_wet: Bools,
    barriers: Barriers | None,
    hfb_indices: Ints | None,
    wet: Callable[..., Any],
) -> Iterator[Law]:
    """Yield the horizontal flows: between confined cells, and where either cell is convertible."""
    layout, aquifer = inputs.layout, inputs.aquifer
    edges, resistance = layout.sideways, RESISTANCES[aquifer.averaging]
    pairs, bearings = edges.pairs, np.arctan2(edges.normals[:, 1], edges.normals[:, 0])
    along = np.cos(bearings - np.radians(aquifer.angle[pairs])) ** 2
    k = 1 / (along / aquifer.k[pairs] + (1 - along) / aquifer.k22[pairs])
    stretch, walls = _walls(barriers, edges.widths)
    is_open = is_wet[pairs].all(axis=0) & np.isfinite(stretch)
    lengths = edges.distances / edges.widths * np.where(is_open, stretch, 1)
    # A confined cell is full at any head.
    bottoms = np.where(aquifer.is_convertible, layout.bottom, -1e30)[pairs]
    given: list[Input] = [
        *map(State, pairs),
        *(Coefficient(0.0, cells, own) for cells, own in zip(pairs, k, strict=True)),
        *aquifer.thickness[pairs],
        *lengths,
        walls,
        *bottoms,
        (layout.thickness - aquifer.thickness)[pairs].sum(axis=0),  # a barrier ignores THICKSTRT
        1.0 if hfb_indices is None else Coefficient(1.0, hfb_indices[pairs[0]]),
    ]

    def full(ha: Any, hb: Any, ka: Any, kb: Any, ta: Any, tb: Any, *rest: Any) -> Any:
        total = resistance(ka, kb, ta, tb, *rest[:2])
        return (ha - hb) / (
            total if barriers is None else total + 2 * rest[2] / rest[6] / (ta + tb + rest[5])
        )

    def upstream(ha: Any, hb: Any, ka: Any, kb: Any, ta: Any, tb: Any, *rest: Any) -> Any:
        pick: Any = partial(np.where, ha > hb)
        share = saturation(pick(ha, hb), pick(*rest[3:5]), pick(ta, tb), NEWTON_ROUNDING)
        return share * full(ha, hb, ka, kb, ta, tb, *rest)

    def thinning(ha: Any, hb: Any, ka: Any, kb: Any, ta: Any, tb: Any, *rest: Any) -> Any:
        ta, tb = ta * wet(ha, rest[3], ta), tb * wet(hb, rest[4], tb)
        return full(ha, hb, ka, kb, ta, tb, *rest)

    converts = aquifer.is_convertible[pairs].any(axis=0)
    for flow, kept in ((full, ~converts), (upstream if inputs.is_newton else thinning, converts)):
        some = np.flatnonzero(kept & is_open)
        yield Law(flow, tuple(at_places(each, some) for each in given), *pairs[::-1, some])


def _walls(barriers: Barriers | None, widths: Floats) -> tuple[Floats, Floats]:
    """Return for each edge a factor on its resistance, and what barriers add at unit thickness."""
    stretch, walls = np.ones(len(widths)), np.zeros(len(widths))
    if barriers is not None:
        for edge, value in zip(barriers.edges, barriers.characteristics, strict=True):
            if value > 0:
                walls[edge] += 1 / (value * widths[edge])
            elif value < 0:  # a factor on the conductance
                stretch[edge], walls[edge] = stretch[edge] / -value, walls[edge] / -value
            else:
                stretch[edge] = np.inf
    return stretch, walls


def _downwards(
    inputs: Inputs, is_wet: Bools, k33_indices: Ints | None, wet: Callable[..., Any]
) -> Law:
    """Return the vertical flow from each wet cell to a wet one below it."""
    layout, aquifer = inputs.layout, inputs.aquifer
    upper = np.flatnonzero(is_wet & (layout.below >= 0) & is_wet[layout.below])
    pairs = np.array([upper, layout.below[upper]])
    resistances = (aquifer.thickness / (2 * aquifer.k33 * layout.areas))[pairs]
    factors: list[Input] = []
    if aquifer.k33_follows_k:
        factors += [Coefficient(0.0, cells) for cells in pairs]
    if k33_indices is not None:
        factors += [Coefficient(1.0, k33_indices[cells]) for cells in pairs]
    bottoms = np.where(aquifer.is_convertible, layout.bottom, -1e30)[pairs]

    def flow(ha: Any, hb: Any, ra: Any, rb: Any, *rest: Any) -> Any:
        (floor, za, zb, ta, tb), of_k = rest[:5], rest[5:]
        for of_upper, of_lower in zip(of_k[::2], of_k[1::2], strict=True):
            ra, rb = ra / of_upper, rb / of_lower
        if aquifer.has_variable_cv:
            ra = ra * wet(ha, za, ta)
        if aquifer.is_dewatered:
            rb = rb * wet(hb, zb, tb)
        if aquifer.is_perched:
            hb = np.where(hb < zb + tb, floor, hb)
        return (ha - hb) / (ra + rb)

    given = (*resistances, layout.bottom[upper], *bottoms, *layout.thickness[pairs], *factors)
    return Law(flow, (*map(State, pairs), *given), pairs[1], pairs[0])
