"""Readings are checked, and repeats are merged into one whose error allows for their swing."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import InputError, list_names
from fem_pickle.models.observations.data import Readings

# More readings than this at one point are a series in time, even with no dates.
MOST_REPEATS = 3
_LONGEST_NAME = 60
# Beyond this ratio to the values, a std stands for "ignore this" or for "exact".
_EXTREME = 1e15


def check_readings(values: Floats, std: Floats, labels: Any) -> None:
    """Refuse a value that is no number, or a std that is not positive. A std of NaN is none."""
    for row in np.flatnonzero(~np.isfinite(values)).tolist():
        raise InputError(f"{labels[row]}: the value is {values[row]}. Correct or remove it.")
    for row in np.flatnonzero((std <= 0) | np.isinf(std)).tolist():
        raise InputError(
            f"{labels[row]}: std is {std[row]:g}. Give a positive error, or none if it is exact."
        )


def usable_errors(
    values: Floats, std: Floats, names: Any, notes: list[str]
) -> tuple[Bools, Floats]:
    """Mark the readings that no huge std switches off, and return each std, with 0 for exact."""
    std, size = np.nan_to_num(std), float(np.median(np.abs(values))) if len(values) else 0.0
    if (is_off := std > _EXTREME * max(size, 1.0)).any():
        off = short_list(names[row] for row in np.flatnonzero(is_off).tolist())
        notes.append(f"Readings with a std so large that they say nothing are left out: {off}.")
    return ~is_off, np.where(std < (size or 1.0) / _EXTREME, 0.0, std)


def group_rows(keys: Floats | Ints) -> tuple[Ints, Ints]:
    """Return the first row of each group of equal rows, in order, and each row's group."""
    _, firsts, groups = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return firsts[order], np.argsort(order)[groups.ravel()]


def merge(
    readings: Readings, keys: Floats | Ints, what: str, notes: list[str], may_be_series: bool = True
) -> Readings:
    """Return one reading for each distinct row of `keys`, and add notes on merged ones."""
    firsts, groups = group_rows(keys)
    counts = np.bincount(groups)
    order, ends = np.argsort(groups, kind="stable"), np.cumsum(counts)
    series = (counts > MOST_REPEATS) & may_be_series
    values, std = pool(readings.values, readings.std, groups, series)
    names = readings.names[firsts]
    for n in np.flatnonzero(counts > 1):
        names[n] = _joined_name(readings.names[order[ends[n] - counts[n] : ends[n]]])
    if (few := (counts > 1) & ~series).any():
        notes.append(f"{what} were combined into their mean: {short_list(names[few])}.")
    if series.any():
        notes.append(describe_series(what, names[series], int(counts[series].sum()), std[series]))
    return replace(readings.where(firsts), values=values, std=std, names=names)


def pool(values: Floats, std: Floats, groups: Ints, series: Bools) -> tuple[Floats, Floats]:
    """Return each group's inverse-variance mean and its std. An exact reading overrules the others.

    The readings of a `series` share their errors and swing about the steady value, so their
    number does not narrow the std: it is the larger of their own and their scatter.
    """
    count = len(series)
    least, start = np.full(count, np.inf), np.zeros(count)
    np.minimum.at(least, groups, std)
    weights = np.divide(least[groups], std, out=np.ones(len(std)), where=std > 0) ** 2
    # Differences from one of the readings keep equal ones exactly equal.
    start[groups[weights == 1]] = values[weights == 1]

    def total(terms: Floats) -> Floats:
        return np.asarray(np.bincount(groups, weights * terms, count), float)

    weight = total(np.ones(len(std)))
    mean = start + total(values - start[groups]) / weight
    freedom = np.maximum(weight - total(weights) / weight, 1.0)
    scatter = np.sqrt(total((values - mean[groups]) ** 2) / freedom)
    return mean, np.where(series, np.maximum(least, scatter), least / weight**0.5)


def describe_series(what: str, names: Iterable[str], rows: int, std: Floats) -> str:
    """Return the note that series in time were averaged for a steady problem."""
    widest = f" (up to {std.max():.2g})" if std.any() else ""
    return (
        f"{what}: {rows:,} repeated readings were combined into their mean at each place, since "
        f"the case is steady. Its std allows for their swing in time{widest}: {short_list(names)}."
    )


def short_list(names: Iterable[str]) -> str:
    """Return distinct names as a list that fits a warning, however many and long they are."""
    cut = [n if len(n) <= _LONGEST_NAME else n[:_LONGEST_NAME] + "…" for n in dict.fromkeys(names)]
    return list_names(cut, 8 if sum(map(len, cut[:8])) < 160 else 3)


def _joined_name(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(names))
    if len(distinct) > MOST_REPEATS:
        return f"{distinct[0]} + {len(distinct) - 1:,} more"
    return " + ".join(distinct)
