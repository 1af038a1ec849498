"""Evaluate the time series (TS6) and time-array series (TAS6) of a package in each time step."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError, suggest_name
from fem_pickle.io.modflow.blocks import BlockFile, number_of
from fem_pickle.models.modflow.inputs import Column, Timing


class TimeSeries:
    """This collects the time series that a package uses, with their values in each time step.

    Attributes:
        known: The file, times, values and interpolation method of each series, by name.
    """

    def __init__(self, package: BlockFile, timing: Timing) -> None:
        self._package, self._timing = package, timing
        self.known: dict[str, tuple[BlockFile, Floats, Floats, str]] = {}
        self._used: dict[str, int] = {}
        self._rows: list[Floats] = []
        for row in package.rows("options"):
            if row[0].lower() == "ts6":
                self._read(BlockFile(package.folder, row[-1]))

    @property
    def table(self) -> Floats:
        """Return the series in use, of shape (series, steps), with NaN where one has no value."""
        return np.array(self._rows).reshape(-1, len(self._timing.ends))

    def column(self, given: Sequence[Any]) -> Column:
        """Return the `Column` of entries that are each a number or the name of a series."""
        if isinstance(given, np.ndarray) and given.dtype.kind in "fi":
            return Column(given.astype(float))
        values, series = np.ones(len(given)), np.full(len(given), -1)
        for n, each in enumerate(given):
            value = number_of(each) if isinstance(each, str) else np.nan if each is None else each
            if value is None:
                series[n] = self._row(each.lower())
            else:
                values[n] = value
        return Column(values, series if (series >= 0).any() else None)

    def of_arrays(self, times: Floats, arrays: Floats, method: str) -> Column:
        """Return the `Column` of a time-array series. `arrays` has shape (times, cells)."""
        first = len(self._rows)
        self._rows += list(
            arrays.T @ values_in_steps(times, np.eye(len(times)), method, self._timing).T
        )
        return Column(np.ones(arrays.shape[1]), np.arange(first, len(self._rows)))

    def _row(self, name: str) -> int:
        """Return the row of a named series in `table`, and add it on first use."""
        if name not in self.known:
            raise InputError(
                f"{self._package.path}: '{name}' is neither a number nor one of the package's time "
                f"series. {suggest_name(name, self.known)}"
            )
        if name not in self._used:
            _, times, values, method = self.known[name]
            self._used[name] = len(self._rows)
            self._rows.append(values_in_steps(times, values[:, None], method, self._timing)[:, 0])
        return self._used[name]

    def _read(self, file: BlockFile) -> None:
        """Read a time-series file into `known`."""
        attributes = {row[0].lower().rstrip("s"): row[1:] for row in file.rows("attributes")}
        names = [name.lower() for name in attributes.get("name", [])]
        try:
            methods = np.broadcast_to([each.lower() for each in attributes["method"]], len(names))
            factors = np.array([number_of(each) for each in attributes.get("sfac", ["1"])], float)
            rows = [[*map(number_of, row[: len(names) + 1])] for row in file.rows("timeseries")]
            table = np.array(rows, float).reshape(len(rows), len(names) + 1)
            values = table[:, 1:] * factors
            is_valid = np.isfinite(values).all() and (np.diff(table[:, 0]) > 0).all() and len(rows)
        except (KeyError, ValueError):
            is_valid = False
        if not is_valid or not set(methods) <= {"stepwise", "linear", "linearend"}:
            raise InputError(
                f"{file.path} is not a whole time series. It needs NAMES, METHODS, and rows of a "
                "rising time with a number for each name."
            )
        for n, name in enumerate(names):
            is_given = table[:, n + 1] != 3e30  # MODFLOW's mark for no value
            self.known[name] = file, table[is_given, 0], values[is_given, n], str(methods[n])


def values_in_steps(times: Floats, values: Floats, method: str, timing: Timing) -> Floats:
    """Interpolate `values`, of shape (times, series), to shape (steps, series) as MODFLOW does.

    "stepwise" and "linear" give the mean over each step, and "linearend" the value at its end. A
    step that the series does not cover gets NaN.
    """
    slopes = np.diff(values, axis=0) / np.diff(times)[:, None] * (method != "stepwise")
    slopes, gaps = np.vstack([slopes, 0 * values[:1]]), np.diff(times)[:, None]
    areas = np.cumsum(np.vstack([0 * values[:1], gaps * (values[:-1] + slopes[:-1] * gaps / 2)]), 0)

    def at(query: Floats) -> tuple[Floats, Floats]:
        """Return the values at these times, and their integrals from the first time."""
        n = np.maximum(np.searchsorted(times, query, side="right") - 1, 0)
        since = (query - times[n])[:, None]
        return values[n] + slopes[n] * since, areas[n] + since * (values[n] + slopes[n] * since / 2)

    ends, lengths = timing.ends, timing.lengths[:, None]
    (last, after), before = at(ends), at(ends - timing.lengths)[1]
    means = (after - before) / np.where(lengths > 0, lengths, 1)
    found = np.where((lengths > 0) & (method != "linearend"), means, last)
    slack = 1e-9 * ends[-1]
    is_late = (ends > times[-1] + slack) & (method != "stepwise")
    is_early = (ends if method == "linearend" else ends - timing.lengths) < times[0] - slack
    return np.where((is_early | is_late)[:, None], np.nan, found)
