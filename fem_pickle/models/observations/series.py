"""A long series of readings in time is reduced to a few means that hold what it says.

Readings close in time share their errors, so their number must not narrow an estimate. Each series
is first thinned to a fixed number of intervals for each tenfold time since a sudden change of
stress. The intervals are then averaged in a few bins. A bin is one reading, with the error of a
single row, and the model is averaged over the same times.
"""

from dataclasses import dataclass

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.models.observations.merging import group_rows

_INTERVALS_PER_DECADE, _EVEN_INTERVALS = 60, 2000
# Bins for one sudden change, the fewest for each of several, and for many or slow changes.
_BINS, _FEWEST_BINS, _EVEN_BINS = 12, 4, 48
_MOST_CHANGES = 8
# A spike stands out by so many times the scatter, and by this share of the series' range.
_SPIKE, _SPIKE_SHARE, _WINDOW = 8.0, 0.02, 7


@dataclass(frozen=True)
class Bins:
    """The bins of all series, each with a time, a value and a std.

    Attributes:
        firsts: A row of each bin.
        std: The error, which is zero where none was stated and no scatter could be measured.
        means: The bin, the time and the weight of each interval.
        spikes: The rows that were left out.
        behind: For each bin, the times and values of its intervals, as `Readings` holds them.
    """

    firsts: Ints
    times: Floats
    values: Floats
    std: Floats
    means: tuple[Ints, Floats, Floats]
    spikes: Ints
    rows_averaged: int
    behind: np.ndarray


def bin_series(
    series: Ints,
    times: Floats,
    values: Floats,
    std: Floats,
    changes: list[Floats | None],
    kinds: Ints,
    are_given: bool,
) -> Bins:
    """Return the bins of rows that are numbered by their `series`, from 0.

    Args:
        changes: For each series, time 0 and the sudden changes of stress that act on it, or None
            if the changes are slow or many.
        kinds: The kind of each series. Series of one kind share a scatter.
        are_given: Whether the errors are to be held as stated. Then no spike is left out, and
            each interval weighs the same, as in a least-squares fit to a thinned series.
    """
    intervals, bins = np.zeros((2, len(series)), int)
    is_spike, bends = np.zeros(len(series), bool), np.full(len(series), np.nan)
    order, origins = np.lexsort((times, series)), np.full(len(series), np.nan)
    for own in np.split(order, np.flatnonzero(np.diff(series[order])) + 1) if len(order) else ():
        intervals[own], bins[own], origins[own] = _intervals_and_bins(
            times[own], changes[series[own[0]]]
        )
        if len(np.unique(bins[own])) < len(np.unique(times[own])):
            bends[own] = _bends(times[own], values[own])
            is_spike[own] = not are_given and _spikes(values[own], _scatter(bends[own]))
    kept = order[~is_spike[order]]
    interval_firsts, interval_of = group_rows(np.c_[series, bins, intervals][kept])
    interval_rows = kept[interval_firsts]
    bin_firsts, bin_of = group_rows(np.c_[series, bins][interval_rows])
    firsts, counts = interval_rows[bin_firsts], np.bincount(bin_of)

    def in_intervals(column: Floats) -> Floats:
        start = column[interval_rows]  # differences keep equal numbers exactly equal
        return start + np.bincount(interval_of, column[kept] - start[interval_of]) / np.bincount(
            interval_of
        )

    def in_bins(column: Floats) -> Floats:
        return np.bincount(bin_of, in_intervals(column)) / counts

    errors, kind_of = np.sqrt(in_bins(std**2)), kinds[series[firsts]]
    for kind in np.unique(kind_of):
        own = kind_of == kind
        scatter = _scatter(bends[(kinds[series] == kind) & ~is_spike])
        errors[own] = np.where(errors[own] > 0, errors[own], scatter)
        if are_given:
            errors[own] *= np.sqrt(counts[own].mean() / counts[own])
    averaged = np.bincount(bin_of[interval_of]) > 1
    # A response that is even in log time has its mean at the geometric mean of the lags.
    centres = origins[firsts] + np.exp(in_bins(np.log(times - origins)))
    behind, pairs = np.empty(len(firsts), object), np.c_[in_intervals(times), in_intervals(values)]
    for n, own in enumerate(np.split(np.argsort(bin_of, kind="stable"), np.cumsum(counts))[:-1]):
        behind[n] = pairs[own]
    return Bins(
        firsts,
        np.where(np.isnan(centres) | (counts == 1), in_bins(times), centres),
        in_bins(values),
        errors,
        (bin_of, in_intervals(times), 1 / counts[bin_of]),
        np.flatnonzero(is_spike),
        int(averaged[bin_of[interval_of]].sum()),
        behind,
    )


def _intervals_and_bins(times: Floats, changes: Floats | None) -> tuple[Ints, Ints, Floats]:
    """Return the interval and the bin of sorted times, and in log time the change they follow."""
    origins = np.full(len(times), np.nan)
    distinct, ranks = np.unique(times, return_inverse=True)
    if changes is None or len(changes) > _MOST_CHANGES:
        if len(distinct) <= _EVEN_BINS:
            return ranks, ranks, origins
        intervals = ((times - times[0]) / np.ptp(times) * (_EVEN_INTERVALS - 1)).astype(int)
        return intervals, np.where(times > 0, _cut(intervals, _EVEN_BINS), -1), origins
    spans = np.searchsorted(changes, times) - 1
    intervals, bins, used = ranks.copy(), ranks.copy(), np.unique(spans[spans >= 0])
    most = max(_FEWEST_BINS, round(_BINS / np.sqrt(max(len(used), 1))))
    for span in used:
        own = spans == span
        if len(np.unique(ranks[own])) > most + 2:
            intervals[own] = np.floor(_INTERVALS_PER_DECADE * np.log10(times[own] - changes[span]))
            bins[own] = len(times) + span * most + _cut(intervals[own], most)
            origins[own] = changes[span]
    return intervals, bins, origins


def _cut(intervals: Ints, count: int) -> Ints:
    """Return bins of about equally many intervals, however these are spaced."""
    distinct, ranks = np.unique(intervals, return_inverse=True)
    return ranks * count // len(distinct)


def _bends(times: Floats, values: Floats) -> Floats:
    """Return each value's distance from the line through its neighbours, scaled to its error."""
    before, after = times[1:-1] - times[:-2], times[2:] - times[1:-1]
    share = np.divide(after, before + after, where=before + after > 0, out=np.full(len(after), 0.5))
    line = share * values[:-2] + (1 - share) * values[2:]
    return np.r_[np.nan, (values[1:-1] - line) / np.sqrt(1 + share**2 + (1 - share) ** 2), np.nan]


def _scatter(bends: Floats) -> float:
    """Return the noise's std from the smaller nine tenths, whose RMS is 0.79 of it if normal."""
    sizes = np.sort(np.abs(bends[~np.isnan(bends)]))
    smaller = sizes[: len(sizes) * 9 // 10]
    return float(np.sqrt(np.mean(smaller**2)) / 0.79) if len(sizes) > 9 else 0.0


def _spikes(values: Floats, scatter: float) -> Bools:
    """Mark the values that stand far out from a running median."""
    from scipy.ndimage import median_filter

    usual = median_filter(values, _WINDOW, mode="mirror")
    steps = median_filter(np.abs(np.diff(values, append=values[-2])), _WINDOW, mode="mirror")
    least = np.maximum(_SPIKE * np.maximum(steps, scatter), _SPIKE_SHARE * np.ptp(usual))
    return np.abs(values - usual) > least
