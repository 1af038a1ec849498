"""Any input of a model is a constant, an uncertain scalar, one scalar for each entry, or a field.

This file holds what the user states and its checks. `parameter_map.py` turns that into parameters.
"""

import math
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, Literal

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.base.reprs import with_short_repr
from fem_pickle.models.spaces import ScalarParameter

type Role = Literal["level", "rate", "conductance", "resistance", "skin", "casing"]
POSITIVE = ("conductance", "resistance", "casing")


@with_short_repr
@dataclass(frozen=True)
class Uncertain:
    """An uncertain value, such as a level, a rate or a conductance, is estimated with log_k.

    Unless `each` says otherwise, an array, a function or a series gets one offset (with `std`) or
    one multiplier (with `factor`) for all its places.

    Attributes:
        std: The standard deviation of a normal prior.
        factor: Gives a log-normal prior, in which one standard deviation multiplies by this.
        each: "entry" gives each place its own offset or multiplier. "cell" makes them a smooth
            random field.
        length: The correlation length of that field; by default a quarter of the domain's diameter.
    """

    value: Any = None
    _: KW_ONLY
    std: float | None = None
    factor: float | None = None
    each: Literal["cell", "entry"] | None = None
    length: float | None = None


@dataclass(frozen=True, eq=False)
class Quantity:
    """A quantity is one input of a model at each of its places, such as a river's stage."""

    name: str  # the dotted key
    role: Role
    given: Floats
    sizes: Floats  # turn what is given, such as a rate per area, into a total for each place
    is_single: bool  # one number was given, and not a column, a function or a series
    points: Floats  # (places, dim)
    prior: ScalarParameter | None = None  # None if it is certain
    each: Literal["cell", "entry"] | None = None
    length: float | None = None

    @property
    def totals(self) -> Floats:
        return self.given * self.sizes

    def scalar(
        self, std: float = 0.0, factor: float = 1.0, scales: bool = False
    ) -> ScalarParameter:
        """Return a parameter for the value itself if it is single, and else for an offset.

        With `scales` the width is relative, and a multiplier takes the offset's place.
        """
        if self.is_single:
            centre = float(self.given[0])
            return ScalarParameter(self.name, centre, std * abs(centre) if scales else std, factor)
        meaning: Any = "factor" if scales else "offset"
        return ScalarParameter(self.name, float(scales), std, factor, meaning)

    def with_prior(self, stated: Any, label: str) -> "Quantity":
        """Return a copy with the prior that `stated` gives, if that is `Uncertain`."""
        if not isinstance(stated, Uncertain):
            return self
        if fault := prior_fault(stated.std, stated.factor, stated.each, stated.length):
            raise InputError(f"{label}: {fault}.")
        prior = self._prior(stated, label)
        return replace(self, prior=prior, each=stated.each, length=stated.length)

    def _prior(self, stated: Uncertain, label: str) -> ScalarParameter:
        role = self.role
        if not self.given.any() and role in POSITIVE:
            raise InputError(f"{label}: an uncertain {role} cannot be 0. Give a typical value.")
        if stated.std is None:
            if not self.given.any():
                raise InputError(
                    f"{label}: a factor cannot change 0. Give a typical value, or std."
                )
            return self.scalar(factor=float(stated.factor or 1), scales=True)
        if role not in POSITIVE:
            return self.scalar(std=float(stated.std))
        if not self.is_single:
            raise InputError(
                f"{label}: an offset could turn these {role}s negative. Give factor, not std."
            )
        # The log-normal with this ratio of std to mean stays positive.
        spread = math.sqrt(math.log1p((stated.std / self.given[0]) ** 2))
        return self.scalar(factor=math.exp(spread))


def prior_fault(std: object, factor: object, each: object, length: object) -> str | None:
    """Return what is wrong with the keys of an uncertain value, with the remedy, or None."""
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
    if each not in (None, "cell", "entry"):
        return f'each is {each!r}. Give "cell" or "entry"'
    if length is not None and (each != "cell" or not _is_above(length, 0)):
        return 'length belongs to a field. Give one above 0, with each = "cell"'
    return None


def _is_above(value: object, least: float) -> bool:
    return isinstance(value, Real) and bool(np.isfinite(float(value))) and float(value) > least
