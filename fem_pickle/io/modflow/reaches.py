"""Read a streamflow routing (SFR) package."""

from typing import Any

import numpy as np

from fem_pickle.base.errors import InputError
from fem_pickle.io.modflow.name_files import ListedPackage
from fem_pickle.io.modflow.packages import cells_at, check_numbers, fill_periods, names_in
from fem_pickle.io.modflow.series import TimeSeries
from fem_pickle.models.modflow.inputs import Entries, Package, Timing
from fem_pickle.models.modflow.layout import Layout
from fem_pickle.models.modflow.streams import DIVERTED

_GIVEN = ("rlen", "rwid", "rgrd", "rtp", "rbth", "rhk", "man", "ustrf")
_RATES = ("inflow", "rainfall", "evaporation", "runoff")
_SETTINGS = {"bedk": "rhk", "manning": "man", "upstream_fraction": "ustrf"}
_SETTINGS |= {name: name for name in _RATES}


def read_stream(listed: ListedPackage, package: Any, layout: Layout, timing: Timing) -> Package:
    """Return the reaches, their connections and diversions, and their settings in each period."""
    file = listed.file
    series = TimeSeries(listed.file, timing)
    rows = package.packagedata.get_data()
    rows = rows[np.argsort(rows[rows.dtype.names[0]])]
    count = len(rows)
    is_placed = np.array([not isinstance(c, str | None) and max(c) >= 0 for c in rows["cellid"]])
    cells = np.full(count, -1)
    if is_placed.any():
        cells[is_placed] = cells_at(listed, "PACKAGEDATA", layout, rows["cellid"][is_placed])

    def reach(word: str) -> int:
        """Return the index from 0 of a reach number, whose sign is ignored."""
        if not 1 <= abs(int(float(word))) <= count:
            raise InputError(f"{file.path}: there is no reach {word}. Correct that number.")
        return abs(int(float(word))) - 1

    ordered = sorted(file.rows("diversions"), key=lambda row: (reach(row[0]), int(row[1])))
    diversions = [(reach(row[0]), reach(row[2]), row[3].lower()) for row in ordered]
    numbers = {(reach(row[0]), int(row[1])): n for n, row in enumerate(ordered)}
    for rule in {each[2] for each in diversions} - set(DIVERTED):
        raise InputError(f"{file.path}: the rule '{rule}' of a diversion is unknown. Correct it.")
    diverted = {each[:2] for each in diversions}
    joins = [
        pair
        for row in file.rows("connectiondata")
        for word in row[1 : 1 + rows["ncon"][reach(row[0])]]
        if word.startswith("-") and (pair := (reach(row[0]), reach(word))) not in diverted
    ]

    now: dict[str, list[Any]] = {name: rows[name].tolist() for name in _GIVEN}
    now |= {name: [0.0] * count for name in _RATES}
    now |= {"status": [1.0] * count, "diverted": [0.0] * len(diversions)}
    found, names = {}, names_in(rows)
    for period in sorted({0, *file.periods}):
        for row in file.rows_in(file.periods[period]) if period in file.periods else ():
            match [word.lower() for word in row[1:]]:
                case ["status", status, *_]:
                    now["status"][reach(row[0])] = float(status == "active")
                case ["diversion", number, rate, *_]:
                    now["diverted"][numbers[reach(row[0]), int(number)]] = rate
                case [setting, value, *_] if setting in _SETTINGS:
                    now[_SETTINGS[setting]][reach(row[0])] = value
                case ["stage" | "auxiliary", *_]:
                    pass  # a stage acts on a SIMPLE reach alone
                case _:
                    raise InputError(
                        f"{file.path}, period {period + 1}: '{' '.join(row)}' is not a setting of "
                        "a reach. Correct that line."
                    )
        columns = {name: series.column(values) for name, values in now.items()}
        for name in ("rlen", "rwid", "rgrd", "man"):
            for n in np.flatnonzero(columns[name].values <= 0)[:1]:
                raise InputError(f"{file.path}: reach {n + 1} needs {name.upper()} above zero.")
        found[period] = Entries(cells, columns, names, np.arange(count))

    conversion = file.number("unit_conversion", 1.0) * file.number("time_conversion", 1.0)
    stream = Package(
        listed.kind,
        listed.name,
        listed.own_name,
        fill_periods(found, timing),
        series.table,
        {"conversion": conversion * file.number("length_conversion", 1.0) ** (1 / 3)},
        np.array(joins, int).reshape(-1, 2).T,
        diversions,
    )
    check_numbers(listed, stream, timing)
    return stream
