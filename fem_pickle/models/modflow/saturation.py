"""The saturation is the share of a cell's thickness that lies under the water table."""

from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.models.engines.duals import chain, value_of
from fem_pickle.numerics.jit import compiled

# Under NEWTON, MODFLOW rounds off the corners over this share of the thickness.
NEWTON_ROUNDING = 1e-6


def saturation(head: Any, bottom: Floats, thickness: Floats, rounding: float = 0.0) -> Any:
    value, slope = _with_slope(value_of(head), bottom, thickness, rounding)
    return chain(value, (slope, head))


@compiled("UniTuple(f8[::1], 2)(f8[:], f8[:], f8[:], f8)")
def _with_slope(
    head: Floats, bottom: Floats, thickness: Floats, rounding: float
) -> tuple[Floats, Floats]:
    value, slope, steepness = np.zeros(len(head)), np.zeros(len(head)), 1 / (1 - rounding)
    for n in range(len(head)):
        wet = head[n] - bottom[n]
        if wet >= thickness[n]:
            value[n] = 1
        elif not wet <= 0:
            share = wet / thickness[n]
            value[n], slope[n] = steepness * (share - rounding / 2), steepness / thickness[n]
            edge = share if share < 0.5 else 1 - share
            if edge < rounding:
                corner = steepness * edge**2 / (2 * rounding)
                value[n] = corner if share < 0.5 else 1 - corner
                slope[n] *= edge / rounding
    return value, slope
