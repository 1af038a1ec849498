"""The share of a cell's thickness that lies under the water table."""

from typing import Any

import numpy as np

from fem_pickle.models.stepping.duals import chain, value_of

# Under NEWTON, MODFLOW rounds off the corners over this share of the thickness.
NEWTON_ROUNDING = 1e-6


def saturation(head: Any, bottom: Any, thickness: Any, rounding: float = 0.0) -> Any:
    share = (value_of(head) - bottom) / thickness
    if not rounding:
        return chain(np.clip(share, 0, 1), (((share > 0) & (share < 1)) / thickness, head))
    share = np.clip(share, 0, 1)
    low, high = np.minimum(share, rounding), np.minimum(1 - share, rounding)
    rounded = share + ((rounding - low) ** 2 - (rounding - high) ** 2) / (2 * rounding)
    slope = np.minimum(low, high) / (rounding * (1 - rounding))
    # Exactly zero in a drained cell, whatever the round-off.
    value = np.where(share > 0, (rounded - rounding / 2) / (1 - rounding), 0.0)
    return chain(value, (slope / thickness, head))
