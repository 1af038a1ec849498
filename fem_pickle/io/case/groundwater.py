"""Decide whether a case is transient, and read its aquifer and times."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.io.case.clock import Clock
from fem_pickle.io.case.schema import AquiferKeys, CaseKeys, SourceKeys, TimeKeys, UncertainKeys
from fem_pickle.io.case.tables import CaseTables, with_uncertainty
from fem_pickle.models.groundwater.conditions import Aquifer, Time
from fem_pickle.models.observations.data import Observations, Prediction, Samples

type ReadCells = Callable[[UncertainKeys, str], Floats]


def _nested_tables(keys: Any) -> Iterator[BaseModel]:
    """Yield a table of keys and, recursively, all tables nested in it."""
    if isinstance(keys, BaseModel):
        yield keys
        yield from _nested_tables(list(vars(keys).values()))
    elif isinstance(keys, list):
        for each in keys:
            yield from _nested_tables(each)


def is_in_time(keys: CaseKeys, tables: CaseTables) -> bool:
    """Return whether a case is transient.

    A `time` column in the table of heads is not enough, since a steady case averages over it.
    """
    aquifer = keys.aquifer or AquiferKeys()
    if (
        keys.time
        or keys.mesh.around_wells
        or (aquifer.storage, aquifer.specific_yield) != (None, None)
    ):
        return True
    if any(getattr(each, "series", None) for each in _nested_tables(keys)):
        return True
    if any(
        time is not None for time in [f.time for f in keys.flow] + [p.time for p in keys.prediction]
    ):
        return True
    peek = CaseTables(tables.case, tables.frame, keys.units)
    drawdowns = (each.drawdown for each in keys.experiment if each.drawdown)
    return any(peek.read_samples(each, "drawdown")[0].time_columns for each in drawdowns)


def reads_all_columns(keys: CaseKeys) -> bool:
    """Return whether a steady case reads the columns bottom, skin and casing without being told.

    Format 1 had no such columns, and a case that uses only its keys must keep its meaning.
    """
    sources = [each for each in _nested_tables(keys) if isinstance(each, SourceKeys)]
    options = ("bottom", "skin", "casing")
    return (
        keys.aquifer is not None
        or any(each.kind in ("drain", "aquitard") for each in sources)
        or any(
            getattr(s, name) is not None or name in s.columns for s in sources for name in options
        )
        or any(each.drawdown for each in [*keys.experiment, *keys.prediction])  # type: ignore[attr-defined]
    )


def clock_for(tables: CaseTables, time: TimeKeys, origin: Any, read: Callable[[], Any]) -> Clock:
    """Return the clock of a case or of an experiment.

    Without an `origin`, it takes that of the current clock, or else the earliest date in the stress
    series, which are read once for this purpose by calling `read`.
    """
    clock = Clock(tables.converter, origin, time.day_first)
    before = tables.clock
    count = len(tables.notes)
    if origin is None:
        tables.clock, clock.first_dates = clock, []
        read()
        del tables.notes[count:]
        first = min(clock.first_dates, default=None)
        clock.origin = first if before is None or before.origin is None else before.origin
        tables.clock, clock.first_dates = before, None
    return clock


def aquifer_of(keys: CaseKeys, read: ReadCells, label: str) -> Aquifer:
    """Return the `Aquifer` of a case. `read` reads a table with a value for each cell."""
    given = keys.aquifer or AquiferKeys()
    fields = {
        name: _field(v, name, read, f"{label}: aquifer")
        for name, v in given
        if name not in ("anisotropy", "angle")
    }
    ratios = [_field(r, "anisotropy", read, f"{label}: aquifer") for r in given.anisotropy or ()]
    return Aquifer(
        **fields, anisotropy=None if given.anisotropy is None else ratios, angle=given.angle
    )


def time_of(keys: CaseKeys, outputs: list[float], read: ReadCells, label: str) -> Time:
    """Return the `Time` of a case: its initial heads and its output times."""
    start = _field((keys.time or TimeKeys()).start, "start", read, f"{label}: time")
    return Time(start="steady" if start is None else start, outputs=outputs)


def observation_points(data: Observations) -> Floats:
    """Return the distinct points of all observations, of shape (points, 2)."""
    every = [data.u, *data.experiments.values(), *data.drawdown.values(), data.log_k]
    points = [np.asarray(each.points, float) for each in every if isinstance(each, Samples)]
    return np.unique(np.vstack([np.empty((0, 2)), *points]), axis=0)


def prediction_points(predictions: Sequence[Prediction]) -> Floats:
    """Return the points of the predicted heads and drawdowns, of shape (points, 2)."""
    points = [each.u if each.drawdown is None else each.drawdown for each in predictions]
    return np.array([each for each in points if each is not None]).reshape(-1, 2)


def _field(given: float | UncertainKeys | None, name: str, read: ReadCells, label: str) -> Any:
    """Return an aquifer property as a number or an array of cells, uncertain if its keys say so."""
    if not isinstance(given, UncertainKeys):
        return given
    if given.series is not None or (given.file is not None and name == "anisotropy"):
        raise InputError(f"{label}.{name} takes no such table. Give a number.")
    if given.is_uncertain and name == "start":
        raise InputError(f"{label}.{name} cannot be uncertain. Give a number, or a table of cells.")
    return with_uncertainty(given.value if given.file is None else read(given, name), given)
