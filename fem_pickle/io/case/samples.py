"""Convert a table of heads or conductivities to `Samples`, in the scale and units of the case."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.base.units import PERCENT
from fem_pickle.grid.geometry import describe_point
from fem_pickle.io.case.conversion import Converter, column_place
from fem_pickle.io.case.repeats import spans_dates
from fem_pickle.io.case.schema import ConductivityTable, HeadTable
from fem_pickle.io.tables.numbers import NO_DATA_CODES
from fem_pickle.io.tables.reader import RowLabels, Table
from fem_pickle.io.tables.units import is_depth, logarithm_in, unit_in, without_unit
from fem_pickle.models.observations import merging
from fem_pickle.models.observations.data import Samples

_LINEAR_HEADERS = r"(k|t|kh|kx|ks|kf|ksat|.*conductivity.*|.*transmissivity.*|.*permeability.*)"
_LN_OF_BASE = {"ln": 1.0, "log10": math.log(10)}


def samples_of(
    table: Table,
    points: Floats,
    keys: HeadTable,
    converter: Converter,
    notes: list[str],
    times: Floats | None = None,
    is_drawdown: bool = False,
) -> Samples:
    """Convert a table with `value`, and optionally `std` and `name`, to `Samples`.

    Conductivities become natural logarithms. If `times` is None, a time series at one point is
    replaced by its mean. Warnings are appended to `notes`.
    """
    labels, values = RowLabels(table), table.numbers["value"]
    std = _stated_errors(table, keys.std, notes)
    merging.check_readings(values, std, labels)
    with np.errstate(over="ignore", under="ignore"):
        if isinstance(keys, ConductivityTable):
            values, std = _log_k(table, keys, std, converter, notes)
        else:
            if not is_drawdown:
                refuse_depths(table, "value")
            factors = converter.factors(table, "value", "head")
            std = std * _std_factors(table, "head", factors, converter, notes)
            values, std = values * factors, np.where(np.isnan(std), keys.std or np.nan, std)
    short = [f"{table.path.name}, row {row}" for row in table.rows.tolist()]
    names = [name or row for name, row in zip(table.texts.get("name", short), short, strict=True)]
    kept, std = merging.usable_errors(values, std, names, notes)

    rows = np.flatnonzero(kept)
    if times is not None:
        if "name" not in table.texts:  # a series is called after its place
            firsts, locations = merging.group_rows(points)
            called = [f"{table.path.stem} at {describe_point(points[row])}" for row in firsts]
            names = [called[location] for location in locations.tolist()]
        return Samples(
            points[rows],
            values[rows],
            np.where(std > 0, std, np.nan)[rows],
            [names[row] for row in rows.tolist()],
            times=times[rows],
            labels=RowLabels(replace(table, rows=table.rows[rows])),
        )
    # A series becomes one row here, so that nothing later has to count or locate its readings.
    locations = merging.group_rows(points[rows])[1]
    in_series = spans_dates(table, rows, locations)[locations]
    if not isinstance(keys, ConductivityTable):
        in_series |= np.bincount(locations)[locations] > merging.MOST_REPEATS
    firsts, groups = merging.group_rows(np.where(in_series, locations, -1.0 - rows)[:, None])
    series = in_series[firsts]
    values, std = merging.pool(values[rows], std[rows], groups, series)
    rows = rows[firsts]
    if series.any():
        named = [names[row] for row in rows[series]]
        count = int(in_series.sum())
        notes.append(merging.describe_series(str(table.path), named, count, std[series]))
    return Samples(
        points[rows],
        values,
        np.where(std > 0, std, np.nan),
        [names[row] for row in rows],
        labels=[labels[row] for row in rows],
    )


def refuse_depths(table: Table, name: str) -> None:
    """Raise InputError if a column of heads holds depths to water.

    Depths that are negative downwards pass: they are heads, with the land surface as datum.
    """
    said: Sequence[str] = [table.headers[name], *set(table.texts.get("unit", ()))]
    if any(map(is_depth, said)) and table.numbers[name].max() > 0:
        raise InputError(
            f"{column_place(table, name)} holds depths, but a head is an elevation. Subtract each "
            "depth from the elevation of its measuring point, and call the result 'head'."
        )


def _stated_errors(table: Table, default: float | None, notes: list[str]) -> Floats:
    """Return the table's `std` column, with NaN for a blank, a zero or a no-data code."""
    std = table.numbers.get("std", np.full(len(table.rows), np.nan))
    blanks, unset = int(np.isnan(std).sum()), (std == 0) | np.isin(std, NO_DATA_CODES)
    if default is None and 0 < blanks < len(std):
        notes.append(
            f"{table.path}: {blanks} rows have no std and count as exact. "
            "Set std in the case file to give them one."
        )
    if unset.any():
        codes = " or ".join(f"{each:g}" for each in np.unique(std[unset])[-3:])
        meaning = (
            "they count as exact. Set std in the case file to give them one"
            if default is None
            else f"they take the case's std of {default:g}"
        )
        notes.append(
            f"{table.path}: a std of {codes} in {unset.sum():,} of the rows, from row "
            f"{table.rows[unset][0]}, is read as none given, so {meaning}."
        )
    return np.where(unset, np.nan, std)


def _std_factors(
    table: Table, role: str, factors: Floats, converter: Converter, notes: list[str]
) -> Floats:
    """Return the factor that converts each row's std to the units of the case.

    A std has the unit of its value, which `factors` converts, unless its header states another.
    """
    if not (own := unit_in(table.headers.get("std", ""))):
        return factors
    place, of_values = column_place(table, "std"), converter.stated(table, "value", role)
    if own == PERCENT:
        raise InputError(
            f"{place}: a percent of a head depends on its datum, so it is no error. Give the std "
            "as a length, and correct its header."
        )
    if converter.units is not None or not of_values:
        if converter.units is None and str(own) in ("cm", "mm", "in"):
            notes.append(
                f"{place} is in {own.in_words()}, and the values state no unit, so they are taken "
                "to share it. If they do not, write their unit in their header."
            )
        return converter.factors(table, "std", role)
    factors = factors.copy()
    for unit, rows in of_values:
        if unit != own and (own.dimension is None or own.dimension != unit.dimension):
            raise InputError(f"{place} is in {own}, but its values in {unit}. Give both in one.")
        factors[rows] = own.factor_to(unit)
    return factors


def _log_k(
    table: Table, keys: ConductivityTable, std: Floats, converter: Converter, notes: list[str]
) -> tuple[Floats, Floats]:
    """Return ln k in the units of the case, and its standard deviation.

    A std of k itself is propagated to first order: std(ln k) = std(k) / k.
    """
    values, scale = table.numbers["value"], _scale(table, keys.scale, notes)
    factors = converter.factors(table, "value", "k")
    if scale == "linear":
        for row in np.flatnonzero(values <= 0):
            raise InputError(
                f"{RowLabels(table)[row]}: a conductivity of {values[row]:g} has no logarithm. "
                'Correct or remove the row, or if these are logarithms set scale = "ln" or "log10".'
            )
        logs, slope = np.log(values), 1 / (values * factors)
    else:
        logs, slope = values * _LN_OF_BASE[scale], np.full(len(values), _LN_OF_BASE[scale])
    header = table.headers.get("std", "")
    # In a header such as "log_k_std", "log_k" refers to the values and does not imply base e.
    own_unit, own_scale = unit_in(header), logarithm_in(header.lower().replace("log_k", "log"))
    if own_unit == PERCENT:
        std = std / 100
    elif own_scale in _LN_OF_BASE and own_scale != logarithm_in(table.headers["value"]):
        std = std * _LN_OF_BASE[own_scale]
    elif scale == "linear" and not own_scale:
        std = std * _std_factors(table, "k", factors, converter, notes) * slope
    elif scale == "linear" or (own_unit and own_unit.dimension and not own_scale):
        raise InputError(
            f"{column_place(table, 'std')} does not seem to be on the scale of the values "
            f"({scale}). Call it 'std (ln)', 'std (log10)' or 'std (%)', whichever it is."
        )
    else:
        std = std * slope
    return logs + np.log(factors), np.where(np.isnan(std), (keys.std or np.nan) * slope, std)


def scale_in(header: str) -> str | None:
    """Return the scale that a header names: "ln", "log10", "log", "linear" or None."""
    word = re.sub(r"[^a-z0-9]", "", re.sub(r"[(\[].*", "", without_unit(header).lower()))
    unit = unit_in(header)
    is_rate = unit and unit.dimension and unit.dimension[1] == -1 and word != "value"
    is_linear = is_rate or re.fullmatch(_LINEAR_HEADERS, word)
    return logarithm_in(header) or ("linear" if is_linear else None)


def _scale(table: Table, stated: str | None, notes: list[str]) -> str:
    """Return the scale of a table of conductivities: the `stated` one, or else "ln".

    If none is stated and the header or the values suggest another, raise InputError, since reading
    k or log10 k as ln k would go unnoticed.
    """
    header, values = table.headers["value"][:60], table.numbers["value"]
    named = scale_in(header)
    if stated is not None:
        if named in _LN_OF_BASE and named != stated and not header.lower().startswith("log_k"):
            notes.append(
                f"{table.path}: the header '{header}' names {named}, but the values are read with "
                f'scale = "{stated}", as the case says. Correct one of the two.'
            )
        return stated
    if named == "log10":
        guess, reason = "log10", f"the header '{header}' names a decimal logarithm"
    elif named == "linear":
        guess, reason = "linear", f"the header '{header}' names k itself"
    elif values.min() > 0 and (np.median(values) < 0.01 or np.ptp(values) > 25):
        guess = "linear"
        reason = f"values from {values.min():g} to {values.max():g} look like k itself"
    else:
        if named == "log":
            notes.append(
                f"{table.path}: the header '{header}' does not give the base of its logarithm, "
                'which is read as natural. For base 10 set scale = "log10" for this table in the '
                'case file; scale = "ln" confirms base e.'
            )
        return "ln"
    raise InputError(
        f"{table.path}: {reason}, but log_k is the natural logarithm. In the case file set "
        f'scale = "{guess}" for this table, or scale = "ln" if they are natural logarithms.'
    )
