"""Convert the units in a case's column headers to its [units].

A case without [units] is not converted, but its columns are checked against each other.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fem_pickle.base.arrays import Bools, Floats
from fem_pickle.base.errors import InputError
from fem_pickle.base.units import Unit, Units, measure_of
from fem_pickle.io.tables.reader import Table
from fem_pickle.io.tables.units import has_unknown_unit, is_unit, unit_in


@dataclass(frozen=True)
class _Stated:
    """This records the unit of a column, and the `place` by which messages name the column."""

    place: str
    role: str
    unit: Unit


def dimension_of(role: str, dim: int) -> tuple[int, int]:
    """Return the powers of (length, time) of a quantity on a mesh of `dim` dimensions.

    For example, "k" is a transmissivity (2, -1) in 2D and a conductivity (1, -1) in 3D.
    """
    lengths = {
        "k": 4 - dim,
        "well rate": 3,
        "recharge rate": 3 - dim,
        "flux": 4 - dim,
        "robin conductance": 3 - dim,
        "leakage conductance": 2,
        "drain conductance": 2,
    }
    others = {"time": (0, 1), "aquitard resistance": (dim - 2, 1), "storage": (2 - dim, 0)}
    return (lengths[role], -1) if role in lengths else others.get(role, (1, 0))


def column_place(table: Table, name: str) -> str:
    """Return the file and the header of a column, for a message."""
    return f"{table.path}, column '{table.headers[name][:60]}'"


class Converter:
    """A converter gives the factors from the units of columns to those of the case.

    If `units` is None, every factor is 1, and the units met are kept for `check_agreement`.
    """

    def __init__(self, units: Units | None, dim: int, notes: list[str]) -> None:
        self.units, self.dim, self._notes = units, dim, notes
        self._stated: list[_Stated] = []

    def fits(self, unit: Unit, role: str) -> bool:
        """Return whether a unit has a dimension that suits the role.

        A vertical section or a 1D column may give its k and its rates per unit width or area.
        """
        (length, time), given = dimension_of(role, self.dim), unit.dimension
        least = length - (3 - self.dim if time < 0 else 0)
        return given is not None and given[1] == time and least <= given[0] <= length

    def stated(self, table: Table, name: str, role: str) -> list[tuple[Unit, Bools]]:
        """Return each unit that a column states, with a mask of the rows that are in it.

        A table's `unit` column takes precedence over the header.
        """
        left = np.ones(len(table.rows), bool)
        found = []
        if name in ("value", "rate") and "unit" in table.texts:
            cells = np.array(table.texts["unit"], object)
            units = {c: is_unit(c) and unit_in(f"({c})") for c in dict.fromkeys(cells) if c}
            # If no cell is a fitting unit, the column probably names geological units.
            if any(unit and self.fits(unit, role) for unit in units.values()):
                for cell, unit in units.items():
                    if not unit:
                        raise InputError(
                            f"{table.path}, row {table.rows[cells == cell][0]}: '{cell[:40]}' is "
                            "not a known unit. Write one such as m, ft or m3/d."
                        )
                    found.append((unit, cells == cell))
                left = cells == ""
        if left.any() and (unit := unit_in(table.headers[name])):
            found.append((unit, left))
        return found

    def factors(self, table: Table, name: str, role: str) -> Floats:
        """Return the factor that converts each row of a column to the units of the case."""
        place, factors = column_place(table, name), np.ones(len(table.rows))
        if has_unknown_unit(table.headers[name]):
            if self.units is not None:
                wanted = self.units.unit(*dimension_of(role, self.dim))
                raise InputError(
                    f"{place}: this unit is not understood. Write it plainly, such as ({wanted}), "
                    f"or remove it if the numbers are in {wanted}."
                )
            self._notes.append(
                f"{place}: this unit is not understood, so the numbers are taken as they stand."
            )
            return factors
        for unit, rows in self.stated(table, name, role):
            factors[rows] = self.factor(place, unit, role)
        return factors

    def factor(self, place: str, unit: Unit, role: str) -> float:
        """Return the factor from `unit` to the case's unit. Refuse a dimension wrong for `role`."""
        dimension, given = dimension_of(role, self.dim), unit.dimension
        usual = (self.units or Units(length="m", time="d")).unit(*dimension)
        misfit = f"{place} is in {unit}, but on a {self.dim}D mesh the {role} is in {usual}"
        if given is None or not self.fits(unit, role):
            if self.units is not None:
                raise InputError(f"{misfit}. Convert the column, and correct its header.")
            # With no [units], u may be a pressure and k a permeability.
            if given and given[1]:
                self._notes.append(f"{misfit} or the like. The numbers are taken as they stand.")
            return 1.0
        if self.units is None:
            self._stated.append(_Stated(place, role, unit))
            return 1.0
        if given != dimension:
            self._notes.append(
                f"{misfit}. It is read as per unit thickness or width, which is right only if k "
                "and all rates are. Otherwise multiply it by the thickness, and correct its header."
            )
        return unit.factor_to(self.units.unit(*given))

    def note(self, text: str) -> None:
        self._notes.append(text)

    def check_agreement(self, case: Path, has_rates: bool) -> None:
        """Refuse, or warn of, columns in different units when the case has no [units].

        Nothing then says which unit is the mesh's. `has_rates` says whether the case has any flow
        rate, which makes a mixture of units an error.
        """
        seen: list[tuple[str, str, _Stated]] = []
        clashes = []
        for new in self._stated:
            for symbol, _ in new.unit.powers:
                measure = "time" if measure_of(symbol) == "time" else "length"
                clashes += [(old, new) for m, s, old in seen if m == measure and s != symbol]
                if not any((s, old.role) == (symbol, new.role) for _, s, old in seen):
                    seen.append((measure, symbol, new))
        if not clashes:
            # No mesh is drawn in litres, and hardly any in millimetres.
            odd = (new for _, s, new in seen if measure_of(s) == "volume" or s == "mm")
            if rate := next((new for new in odd if new.role.endswith("rate")), None):
                self._notes.append(
                    f"{rate.place} is in {rate.unit}, and is taken as it stands. To have it "
                    f"converted, add [units] with the length and time of the case to {case.name}."
                )
            return
        old, new = max(clashes, key=lambda pair: pair[0].role == pair[1].role)
        length, time = (
            next((s for _, s, _ in seen if measure_of(s) == measure), usual)
            for measure, usual in (("length", "m"), ("time", "d"))
        )
        beside = "" if old is new else f", but {old.place} is in {old.unit.in_words()}"
        message = (
            f"{new.place} is in {new.unit.in_words()}{beside}. To have the columns converted, give "
            f"the units of the mesh and of the numbers in {case.name}, such as [units] with "
            f'length = "{length}" and time = "{time}".'
        )
        # Without rates, rescaling x, u or k alone does not change the solution.
        if has_rates or old.role == new.role:
            raise InputError(message)
        self._notes.append(message)
