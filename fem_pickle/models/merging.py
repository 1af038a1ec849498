"""Readings of one thing as one reading, with errors that the algebra can bear."""

from collections.abc import Iterable, Sequence

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import InputError, list_names

# More readings than this at one point are a series in time, even with no dates.
MOST_REPEATS = 3
# Beyond this ratio to the values, a std stands for "ignore this" or for "exact".
_EXTREME = 1e15
_LONGEST_NAME = 60


def check_readings(values: Floats, std: Floats, labels: Sequence[str]) -> None:
    for row in np.flatnonzero(~np.isfinite(values)).tolist():
        raise InputError(f"{labels[row]}: the value is {values[row]}. Correct or remove it.")
    for row in np.flatnonzero((std <= 0) | np.isinf(std)).tolist():
        raise InputError(
            f"{labels[row]}: std is {std[row]:g}. Give a positive error, or none if it is exact."
        )


def bearable(
    values: Floats, std: Floats, names: Sequence[str], notes: list[str]
) -> tuple[Bools, Floats]:
    """Which readings a huge std has not switched off, and each std, as zero where it is exact."""
    std = np.nan_to_num(std)
    size = float(np.median(np.abs(values))) if len(values) else 0.0
    kept = std <= _EXTREME * max(size, 1.0)
    if not kept.all():
        off = short_list(names[row] for row in np.flatnonzero(~kept).tolist())
        notes.append(f"Readings with a std so large that they say nothing are left out: {off}.")
    return kept, np.where(std < (size or 1.0) / _EXTREME, 0.0, std)


def group_rows(keys: Floats) -> tuple[Ints, Ints]:
    """The first row of each group of equal rows, in the order given, and each row's group."""
    _, firsts, groups = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return firsts[order], np.argsort(order)[groups.ravel()]


def pool(values: Floats, std: Floats, groups: Ints, series: Bools) -> tuple[Floats, Floats]:
    """Each group's mean and its std. Exact readings, whose std is zero, overrule the others.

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


def joined_name(names: Iterable[str]) -> str:
    """One short name for merged readings."""
    distinct = list(dict.fromkeys(names))
    if len(distinct) > MOST_REPEATS:
        return f"{distinct[0]} + {len(distinct) - 1:,} more"
    return " + ".join(distinct)


def short_list(names: Iterable[str]) -> str:
    """For a warning of a few lines, however many and long the names are."""
    cut = [name if len(name) <= _LONGEST_NAME else name[:_LONGEST_NAME] + "…" for name in names]
    return list_names(cut, 8 if sum(map(len, cut[:8])) < 160 else 3)


def describe_series(what: str, names: Iterable[str], rows: int, std: Floats) -> str:
    widest = f" (up to {std.max():.2g})" if std.any() else ""
    return (
        f"{what}: {rows:,} repeated readings were combined into their mean at each place, since "
        f"the case is steady. Its std allows for their swing in time{widest}: {short_list(names)}."
    )
