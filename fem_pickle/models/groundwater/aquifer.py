"""The aquifer and its time, as the user states them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from fem_pickle.models.flow.conditions import Uncertain
from fem_pickle.models.on_mesh import Field


@dataclass(frozen=True, kw_only=True)
class Aquifer:
    """What the ground has besides log_k. Each may be a number, or a field as log_k is.

    Attributes:
        storage: Water released by a unit fall of u, per unit cell size. In time, it is estimated
            if neither it nor a specific yield is given.
        bottom: Makes the flow unconfined: exp(log_k) is multiplied by the saturated thickness.
        top: Above it the aquifer is confined again.
        specific_yield: Water released by a unit fall of the water table.
        anisotropy: k along each axis, over exp(log_k).
    """

    storage: Field | Uncertain | None = None
    bottom: Field | None = None
    top: Field | None = None
    specific_yield: Field | Uncertain | None = None
    anisotropy: Sequence[float | Uncertain] | None = None


@dataclass(frozen=True, kw_only=True)
class Time:
    """Time runs from 0, when the experiments begin.

    Attributes:
        start: u at time 0, or "steady" under the levels and rates that hold then.
        outputs: The times at which whole states are kept. By default, that of the last reading.
    """

    start: Literal["steady"] | Field = "steady"
    outputs: Sequence[float] = ()
