"""Certain amounts as numbers with wide priors, so that the data can be asked about them."""

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.models.flow.wiring import Wiring
from fem_pickle.models.spaces import Number

MOST_FREED = 30
_CONDUCTANCE_FACTOR = 10.0
SKIN_STD = 10.0


def certain_numbers(wiring: Wiring, levels: Floats, taken: tuple[Number, ...]) -> list[Number]:
    """One for each key that has none yet. A rate or conductance of zero has no size to go by."""
    names = {number.name for number in taken}
    level_std = float(np.ptp(levels) / 2 or np.abs(levels).max() or 1) if len(levels) else 1.0
    numbers = []
    for amount in (amount for term in wiring.terms for amount in term.amounts):
        if amount.name in names or len(amount.given) == 0:
            continue
        if amount.role == "skin":
            numbers.append(amount.number(std=SKIN_STD))
        elif amount.role == "level":
            numbers.append(amount.number(std=level_std))
        elif amount.given.any() and amount.role == "rate":
            numbers.append(amount.number(std=1.0, scales=True))
        elif amount.given.any():
            numbers.append(amount.number(factor=_CONDUCTANCE_FACTOR, scales=True))
    return numbers
