"""A level or rate in time, checked and in order."""

from dataclasses import dataclass

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.models.flow.conditions import Series


@dataclass(frozen=True)
class Changes:
    """`values` has one more entry than `times`: the first holds before them all."""

    times: Floats
    values: Floats

    def before(self, times: Floats | float) -> Floats:
        """The values that hold up to some times, which is what a reading at them has felt."""
        return self.values[np.searchsorted(self.times, times, side="left")]

    def after(self, times: Floats | float) -> Floats:
        return self.values[np.searchsorted(self.times, times, side="right")]

    def mean(self, start: float, end: float) -> float:
        inside = self.times[np.searchsorted(self.times, start, "right") :]
        edges = np.r_[start, inside[: np.searchsorted(inside, end)], end]
        if len(edges) == 2:
            return float(self.before(end))
        return float(self.after(edges[:-1]) @ np.diff(edges) / (end - start))


def changes_of(series: Series, is_level: bool, label: str) -> Changes:
    times, values = (np.atleast_1d(np.asarray(a, float)) for a in (series.times, series.values))
    if times.ndim != 1 or times.shape != values.shape or len(times) == 0:
        raise InputError(
            f"{label}: the series has {times.size} times and {values.size} values. "
            "Give one value for each time, and one time at least."
        )

    def place(row: int) -> str:
        return series.labels[row] if series.labels else f"{label}, row {row + 1} of the series"

    for row in np.flatnonzero(~np.isfinite(times + values)).tolist():
        raise InputError(
            f"{place(row)}: the time or the value is missing. Fill it in, or remove the row so "
            "that the value before it holds on."
        )
    order = np.argsort(times, kind="stable")
    times, values = times[order], values[order]
    for n in np.flatnonzero((np.diff(times) == 0) & (np.diff(values) != 0)).tolist():
        raise InputError(
            f"{place(order[n + 1])}: this time already has the value {values[n]:g}, in "
            f"{place(order[n])}. Each value holds until the next time, so keep one of the two."
        )
    values = np.r_[values[0] if is_level else 0.0, values]
    differs = np.diff(values) != 0
    return Changes(times[differs], values[np.r_[True, differs]])
