"""Many readings of one thing in time, as a few that hold what they say.

Readings close in time share their errors, so their number must not narrow an estimate. Each series
is thinned to a fixed number of *slots* for each tenfold time since a sudden change, and the slots
are averaged in a few *bins*. A bin is one reading: the mean over its slots' times, with the error
of a single row.
"""

from dataclasses import dataclass

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.models.merging import group_rows

_SLOTS_PER_DECADE, _EVEN_SLOTS = 60, 2000
# Bins for one sudden change, the fewest for each of several, and for many or slow changes.
_BINS, _FEWEST_BINS, _EVEN_BINS = 12, 4, 48
_MOST_CHANGES = 8
# A spike stands out by so many times the scatter, and by this share of the series' range.
_SPIKE, _SPIKE_SHARE, _WINDOW = 8.0, 0.02, 7


@dataclass(frozen=True)
class Compressed:
    """Bins, and the slots that each is the mean of.

    Attributes:
        firsts: A row of each bin.
        std: Zero where none was stated and no scatter could be measured.
        spikes: The rows that were left out.
        behind: For each bin, the times and values of its slots, as `Readings` holds them.
    """

    firsts: Ints
    times: Floats
    values: Floats
    std: Floats
    slot_bins: Ints
    slot_times: Floats
    slot_weights: Floats
    spikes: Ints
    rows_averaged: int
    behind: np.ndarray


def compress(
    series: Ints,
    times: Floats,
    values: Floats,
    std: Floats,
    changes: list[Floats | None],
    kinds: Ints,
    are_given: bool,
) -> Compressed:
    """Rows are numbered by their `series`, from 0.

    Args:
        changes: For each series, time 0 and the sudden changes that it feels. None if it feels
            slow or many ones.
        kinds: For each series. Those of one kind share a scatter, and are weighed together.
        are_given: Whether the errors are to be held as stated. Then no spike is left out, and
            each slot weighs the same, as in a least-squares fit to a thinned series.
    """
    slots, bins = np.zeros((2, len(series)), int)
    is_spike, bends = np.zeros(len(series), bool), np.full(len(series), np.nan)
    order, origins = np.lexsort((times, series)), np.full(len(series), np.nan)
    for own in np.split(order, np.flatnonzero(np.diff(series[order])) + 1) if len(order) else ():
        slots[own], bins[own], origins[own] = _slots_and_bins(times[own], changes[series[own[0]]])
        if len(np.unique(bins[own])) < len(np.unique(times[own])):
            bends[own] = _bends(times[own], values[own])
            is_spike[own] = not are_given and _spikes(values[own], _scatter(bends[own]))
    kept = order[~is_spike[order]]
    slot_firsts, slot_of = group_rows(np.c_[series, bins, slots][kept])
    slot_rows = kept[slot_firsts]
    bin_firsts, bin_of = group_rows(np.c_[series, bins][slot_rows])
    firsts, counts = slot_rows[bin_firsts], np.bincount(bin_of)

    def in_slots(column: Floats) -> Floats:
        start = column[slot_rows]  # differences keep equal numbers exactly equal
        return start + np.bincount(slot_of, column[kept] - start[slot_of]) / np.bincount(slot_of)

    def in_bins(column: Floats) -> Floats:
        return np.bincount(bin_of, in_slots(column)) / counts

    errors, kind_of = np.sqrt(in_bins(std**2)), kinds[series[firsts]]
    for kind in np.unique(kind_of):
        own = kind_of == kind
        scatter = _scatter(bends[(kinds[series] == kind) & ~is_spike])
        errors[own] = np.where(errors[own] > 0, errors[own], scatter)
        if are_given:
            errors[own] *= np.sqrt(counts[own].mean() / counts[own])
    averaged = np.bincount(bin_of[slot_of]) > 1
    # A response that is even in log time has its mean at the geometric mean of the lags.
    centres = origins[firsts] + np.exp(in_bins(np.log(times - origins)))
    behind, pairs = np.empty(len(firsts), object), np.c_[in_slots(times), in_slots(values)]
    for n, own in enumerate(np.split(np.argsort(bin_of, kind="stable"), np.cumsum(counts))[:-1]):
        behind[n] = pairs[own]
    return Compressed(
        firsts,
        np.where(np.isnan(centres) | (counts == 1), in_bins(times), centres),
        in_bins(values),
        errors,
        bin_of,
        in_slots(times),
        1 / counts[bin_of],
        np.flatnonzero(is_spike),
        int(averaged[bin_of[slot_of]].sum()),
        behind,
    )


def _slots_and_bins(times: Floats, changes: Floats | None) -> tuple[Ints, Ints, Floats]:
    """For times in order. Those that are binned in log time also get the time of their change."""
    origins = np.full(len(times), np.nan)
    distinct, ranks = np.unique(times, return_inverse=True)
    if changes is None or len(changes) > _MOST_CHANGES:
        if len(distinct) <= _EVEN_BINS:
            return ranks, ranks, origins
        slots = ((times - times[0]) / np.ptp(times) * (_EVEN_SLOTS - 1)).astype(int)
        return slots, np.where(times > 0, _cut(slots, _EVEN_BINS), -1), origins
    spans = np.searchsorted(changes, times) - 1
    slots, bins, felt = ranks.copy(), ranks.copy(), np.unique(spans[spans >= 0])
    most = max(_FEWEST_BINS, round(_BINS / np.sqrt(max(len(felt), 1))))
    for span in felt:
        own = spans == span
        if len(np.unique(ranks[own])) > most + 2:
            slots[own] = np.floor(_SLOTS_PER_DECADE * np.log10(times[own] - changes[span]))
            bins[own] = len(times) + span * most + _cut(slots[own], most)
            origins[own] = changes[span]
    return slots, bins, origins


def _cut(slots: Ints, count: int) -> Ints:
    """Into bins of about equally many slots, however these are spaced."""
    distinct, ranks = np.unique(slots, return_inverse=True)
    return ranks * count // len(distinct)


def _bends(times: Floats, values: Floats) -> Floats:
    """Each value's distance from the line through its neighbours, scaled to a row's error."""
    before, after = times[1:-1] - times[:-2], times[2:] - times[1:-1]
    share = np.divide(after, before + after, where=before + after > 0, out=np.full(len(after), 0.5))
    line = share * values[:-2] + (1 - share) * values[2:]
    return np.r_[np.nan, (values[1:-1] - line) / np.sqrt(1 + share**2 + (1 - share) ** 2), np.nan]


def _scatter(bends: Floats) -> float:
    """Without the largest tenth, where the series truly bends. A normal's rest has 0.79."""
    sizes = np.sort(np.abs(bends[~np.isnan(bends)]))
    return (
        float(np.sqrt(np.mean(sizes[: len(sizes) * 9 // 10] ** 2)) / 0.79)
        if len(sizes) > 9
        else 0.0
    )


def _spikes(values: Floats, scatter: float) -> Bools:
    from scipy.ndimage import median_filter

    usual = median_filter(values, _WINDOW, mode="mirror")
    steps = median_filter(np.abs(np.diff(values, append=values[-2])), _WINDOW, mode="mirror")
    least = np.maximum(_SPIKE * np.maximum(steps, scatter), _SPIKE_SHARE * np.ptp(usual))
    return np.abs(values - usual) > least
