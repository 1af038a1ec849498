"""Certain amounts as numbers with wide priors, so that the data can be asked about them."""

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.models.flow.diffusion import Diffusion
from fem_pickle.models.spaces import Number

MOST_FREED = 30
_CONDUCTANCE_FACTOR = 10.0


def certain_numbers(problem: Diffusion, heads: Floats, taken: tuple[Number, ...]) -> list[Number]:
    """One for each key that has none yet. A rate or conductance of zero has no size to go by."""
    levels, names = np.r_[problem.network.levels, heads], {number.name for number in taken}
    level_std = float(np.ptp(levels) / 2 or np.abs(levels).max() or 1)
    numbers = []
    for amount in (amount for term in problem.wiring.terms for amount in term.amounts):
        if amount.name in names or len(amount.given) == 0:
            continue
        if amount.role == "level":
            numbers.append(amount.number(std=level_std))
        elif amount.given.any() and amount.role == "rate":
            numbers.append(amount.number(std=1.0, scales=True))
        elif amount.given.any():
            numbers.append(amount.number(factor=_CONDUCTANCE_FACTOR, scales=True))
    return numbers
