"""The levels, rates and conductances of conditions, and the uncertain numbers among them."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.models.flow.conditions import Uncertain
from fem_pickle.models.spaces import Number

type Role = Literal["level", "rate", "conductance", "resistance", "skin", "casing"]
POSITIVE = ("conductance", "resistance", "casing")


@dataclass(frozen=True)
class Amount:
    """What one key of a condition gives, at each of its places."""

    name: str  # the dotted key
    role: Role
    given: Floats
    sizes: Floats  # turn what is given into a total for each place
    is_single: bool  # one number, as opposed to a column, a function or a series

    @property
    def totals(self) -> Floats:
        return self.given * self.sizes

    def number(self, std: float = 0.0, factor: float = 1.0, scales: bool = False) -> Number:
        """The amount itself if it is single; otherwise a factor that `scales` it, or an offset."""
        if self.is_single:
            centre = float(self.given[0])
            return Number(self.name, centre, std * abs(centre) if scales else std, factor)
        return Number(self.name, float(scales), std, factor, "factor" if scales else "offset")

    def slopes(self, number: Number) -> Floats:
        """The change of each total for a unit change of the number."""
        return self.totals if number.meaning == "factor" else self.sizes


def width_fault(std: object, factor: object) -> str | None:
    """What is wrong with the width of an uncertain number, and the remedy."""
    if std is None and factor is None:
        return "give std or factor, or a plain number if it is certain"
    if std is not None and factor is not None:
        return "give std or factor, not both"
    if std is not None and not _is_above(std, 0):
        return f"std is {std}. Give one above 0, or a plain number if it is certain"
    if factor is not None and not _is_above(factor, 1):
        return f"factor is {factor}. Give one above 1, such as 2 for half to double"
    if _is_above(factor, 1e6) or _is_above(std, 1e30):
        return "its width is beyond any use. Give a factor up to 1e6, or a std of a plausible size"
    return None


def uncertain_number(amount: Amount, stated: Uncertain, label: str) -> Number:
    if fault := width_fault(stated.std, stated.factor):
        raise InputError(f"{label}: {fault}.")
    if stated.each is not None:
        raise InputError(f"{label}: only storage may differ for each cell. Remove each.")
    if not amount.given.any() and amount.role in POSITIVE:
        raise InputError(f"{label}: an uncertain {amount.role} cannot be 0. Give a typical value.")
    if stated.std is None:
        if not amount.given.any():
            raise InputError(f"{label}: a factor cannot change 0. Give a typical value, or std.")
        return amount.number(factor=float(stated.factor or 1), scales=True)
    if amount.role not in POSITIVE:
        return amount.number(std=float(stated.std))
    if not amount.is_single:
        raise InputError(
            f"{label}: an offset could turn these {amount.role}s negative. Give factor, not std."
        )
    # The log-normal with this ratio of std to mean, which stays positive.
    spread = math.sqrt(math.log1p((stated.std / amount.given[0]) ** 2))
    return amount.number(factor=math.exp(spread))


def _is_above(value: object, least: float) -> bool:
    return isinstance(value, Real) and bool(np.isfinite(float(value))) and float(value) > least
