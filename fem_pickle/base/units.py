"""Parse, label and convert units of length and time. Pint supplies the conversion factors."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

from pydantic import ValidationInfo, field_validator

from fem_pickle.base.errors import suggest_name
from fem_pickle.base.settings import Settings

# For each symbol: its name in Pint, its powers of length and of time, and its other spellings.
# Pint alone would take "a" for a year in one header and "T" for a tesla in the next.
_KNOWN = {
    "m": ("meter", 1, 0, "metre meter metro"),
    "dm": ("decimeter", 1, 0, "decimetre decimeter"),
    "cm": ("centimeter", 1, 0, "centimetre centimeter"),
    "mm": ("millimeter", 1, 0, "millimetre millimeter"),
    "µm": ("micrometer", 1, 0, "micrometre micrometer μm"),
    "km": ("kilometer", 1, 0, "kilometre kilometer"),
    "ft": ("foot", 1, 0, "feet foot"),
    "ftUS": ("survey_foot", 1, 0, "usft"),
    "in": ("inch", 1, 0, "inch inches"),
    "yd": ("yard", 1, 0, "yard"),
    "mi": ("mile", 1, 0, "mile"),
    "L": ("liter", 3, 0, "litre liter"),
    "ML": ("megaliter", 3, 0, "megalitre megaliter"),
    "gal": ("gallon", 3, 0, "gallon usgal"),
    "Mgal": ("megagallon", 3, 0, ""),
    "igal": ("imperial_gallon", 3, 0, "impgal ukgal"),
    "acre-ft": ("acre_foot", 3, 0, "af acft acreft"),
    "s": ("second", 0, 1, "sec secs second"),
    "min": ("minute", 0, 1, "mins minute"),
    "h": ("hour", 0, 1, "hr hrs hour"),
    "d": ("day", 0, 1, "day days tag jour dia"),
    "wk": ("week", 0, 1, "week"),
    "month": ("month", 0, 1, "mo mon months"),
    "yr": ("year", 0, 1, "a y yrs year annum"),
    "%": ("percent", 0, 0, "percent pct"),
    "Pa": ("pascal", 0, 0, ""),
    "hPa": ("hectopascal", 0, 0, "mbar"),
    "kPa": ("kilopascal", 0, 0, ""),
    "MPa": ("megapascal", 0, 0, ""),
    "bar": ("bar", 0, 0, ""),
    "psi": ("psi", 0, 0, ""),
    "darcy": ("darcy", 0, 0, "darcies"),
    "mD": ("millidarcy", 0, 0, "millidarcy"),
}
# The symbol that each lower-case spelling stands for, plurals included.
SYMBOLS = {
    spelling: symbol
    for symbol, (*_, others) in _KNOWN.items()
    for word in (symbol.lower(), *others.split())
    for spelling in (word, word + "s" * (len(word) > 3))
}
_SUPERSCRIPTS = {1: "", 2: "²", 3: "³"}


@dataclass(frozen=True)
class Unit:
    """A unit is a product of powers of known symbols: m²/d has `powers` (("d", -1), ("m", 2))."""

    powers: tuple[tuple[str, int], ...]

    @classmethod
    def of(cls, powers: Mapping[str, int]) -> "Unit":
        """Return the unit with these powers of symbols, in a canonical order."""
        return cls(tuple(sorted((symbol, n) for symbol, n in powers.items() if n)))

    @property
    def dimension(self) -> tuple[int, int] | None:
        """The dimension is (power of length, power of time), or None for a percent or pressure."""
        if not all(map(measure_of, dict(self.powers))):
            return None
        length = sum(n * _KNOWN[symbol][1] for symbol, n in self.powers)
        return length, sum(n * _KNOWN[symbol][2] for symbol, n in self.powers)

    def __str__(self) -> str:
        above, below = (
            [s + _SUPERSCRIPTS.get(abs(n), f"^{abs(n)}") for s, n in self.powers if n * sign > 0]
            for sign in (1, -1)
        )
        return "/".join([" ".join(above) or "1", *below])

    def in_words(self) -> str:
        """Return a unit of length by name, such as "feet (ft)", and any other as its symbols."""
        if len(self.powers) != 1 or self.dimension != (1, 0):
            return str(self)
        name = _KNOWN[str(self)][0].replace("meter", "metre").replace("_", " ")
        return f"{re.sub('foots', 'feet', name + 's').replace('inchs', 'inches')} ({self})"

    def factor_to(self, other: "Unit") -> float:
        """Return the factor that converts a number in this unit to `other`, of equal dimension."""
        return 1.0 if self == other else _factor(self, other)


PERCENT = Unit.of({"%": 1})


def measure_of(symbol: str) -> str | None:
    """Return what a symbol measures: "length", "volume", "time", or None for anything else."""
    return {(1, 0): "length", (3, 0): "volume", (0, 1): "time"}.get(_KNOWN[symbol][1:3])


@cache
def _registry() -> Any:
    """Return Pint's registry, which is slow to build and so waits until it is needed."""
    import pint

    return pint.UnitRegistry()


@cache
def _factor(given: Unit, wanted: Unit) -> float:
    """Return Pint's factor from one unit to another."""
    source, target = (
        " * ".join(f"{_KNOWN[symbol][0]} ** {n}" for symbol, n in unit.powers)
        for unit in (given, wanted)
    )
    return float(_registry().Quantity(1.0, source).to(target).magnitude)


class Units(Settings):
    """The mesh, the numbers of a case and its results all have these units of length and time."""

    length: str
    time: str

    @field_validator("length", "time")
    @classmethod
    def _as_symbol(cls, given: str, info: ValidationInfo) -> str:
        """Replace any known spelling of a unit by its symbol, and refuse an unknown one."""
        symbol = SYMBOLS.get(given.strip().lower())
        if symbol is None or measure_of(symbol) != info.field_name:
            valid = [each for each in _KNOWN if measure_of(each) == info.field_name]
            offer = suggest_name(given, valid).rstrip(".")
            raise ValueError(f"'{given}' is not a unit of {info.field_name}. {offer}")
        return symbol

    def unit(self, length: int, time: int) -> Unit:
        """Return the unit with these powers of length and time: `unit(3, -1)` is that of a flow."""
        return Unit.of({self.length: length, self.time: time})

    def labels(self, dim: int) -> dict[str, str]:
        """Return the units of the results on a mesh of `dim` dimensions, by quantity.

        In 3D k is a conductivity, in 2D a transmissivity, and in 1D a conductivity times an area.
        """
        return {
            "length": self.length,
            "time": self.time,
            "u": self.length,
            "k": str(self.unit(4 - dim, -1)),
            "flow": str(self.unit(3, -1)),
        }
