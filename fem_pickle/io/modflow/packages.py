"""Read the stress packages (CHD, WEL, RCH, EVT, GHB, RIV, DRN) and flow barriers (HFB)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Ints
from fem_pickle.base.errors import InputError
from fem_pickle.io.modflow.blocks import BlockFile
from fem_pickle.io.modflow.name_files import ListedPackage, refusal
from fem_pickle.io.modflow.series import TimeSeries
from fem_pickle.models.modflow.inputs import Barriers, Column, Entries, Package, Timing
from fem_pickle.models.modflow.layout import Layout

# Each option that makes an auxiliary variable affect the flow, and that variable's column here.
_AUXILIARIES = {"auxmultname": "multiplier", "auxdepthname": "ddrn"}
_ARRAYS = {"rch": ("recharge",), "evt": ("surface", "rate", "depth")}


def read_stress(listed: ListedPackage, package: Any, layout: Layout, timing: Timing) -> Package:
    """Return a stress package's entries in each period. `package` is FloPy's object for it."""
    series, file = TimeSeries(listed.file, timing), listed.file
    reader = _read_arrays if "readasarrays" in file.options else _read_lists
    given = reader(listed, package, layout, series, _periods(file, timing))
    options: dict[str, float] = {
        name: 1.0
        for name in ("fixed_cell", "flow_reduction_length", "readasarrays")
        if name in file.options
    }
    if "auto_flow_reduce" in file.options:
        options["auto_flow_reduce"] = file.number("auto_flow_reduce", 0.0)
    periods = fill_periods(given, timing)
    found = Package(listed.kind, listed.name, listed.own_name, periods, series.table, options)
    check_numbers(listed, found, timing)
    return found


def fill_periods[T](given: Mapping[int, T | None], timing: Timing) -> list[T | None]:
    """Return a value for every period, since a PERIOD block holds until the next one."""
    found: list[T | None] = []
    for period in range(len(timing.is_steady)):
        found.append(given.get(period, found[-1] if found else None))
    return found


def check_numbers(listed: ListedPackage, package: Package, timing: Timing) -> None:
    """Refuse a package in which an entry has no finite value in some time step."""
    for step in range(len(timing.ends)) if package.series.size else timing.last_steps:
        if (entries := package.periods[timing.periods[step]]) is None:
            continue
        for name, values in package.at(entries, step).items():
            for n in np.flatnonzero(~np.isfinite(values))[:1]:
                raise InputError(
                    f"{listed.file.path}, period {timing.periods[step] + 1}, entry "
                    f"{entries.rows[n] + 1}: {name} has no value at time {timing.ends[step]:g}. "
                    "Give it a number, or a time series that covers the whole period."
                )


def auxiliaries(file: BlockFile) -> list[str]:
    """Return the names of a package's auxiliary variables, in lower case."""
    return [name.lower() for name in file.options.get("auxiliary", file.options.get("aux", []))]


def acting_auxiliaries(file: BlockFile) -> dict[str, str]:
    """Return the auxiliary variables that affect the flow, as {column: name in the file}."""
    found = {}
    for option, column in _AUXILIARIES.items():
        if option in file.options:
            found[column] = "".join(file.options[option][:1]).lower()
            if found[column] not in auxiliaries(file):
                raise InputError(f"{file.path}: {option.upper()} names no AUXILIARY. Correct it.")
    return found


def cells_at(listed: ListedPackage, where: str, layout: Layout, indices: Any) -> Ints:
    """Convert FloPy's cell identifiers to indices of active cells. Refuse any other cell."""
    indices = np.array(list(indices), int).reshape(len(indices), -1)
    is_inside = ((indices >= 0) & (indices < layout.shape)).all(axis=1)
    nodes = np.ravel_multi_index(tuple(indices.T), layout.shape, mode="clip")
    cells = np.where(is_inside, layout.cell_of_node[nodes], -1)
    for n in np.flatnonzero(cells < 0)[:1]:
        raise InputError(
            f"{listed.file.path}, {where}: the cell {tuple((indices[n] + 1).tolist())} is outside "
            "the grid or not active. Move or remove that entry."
        )
    return cells


def names_in(rows: Any) -> np.ndarray:
    """Return each entry's boundname in lower case, or "" if it has none."""
    given = rows["boundname"] if "boundname" in rows.dtype.names else [None] * len(rows)
    return np.array(["" if each is None else str(each).strip("'\"").lower() for each in given], str)


def _periods(file: BlockFile, timing: Timing) -> list[int]:
    """Return the periods, from 0, that have a block and lie within the simulation."""
    return [period for period in file.periods if period < len(timing.is_steady)]


def _rows(listed: ListedPackage, package: Any, period: int) -> Any | None:
    """Return FloPy's records of a PERIOD block, or None if it is empty. Check their number."""
    block = listed.file.periods[period]
    if not any(block.rows()) or not (count := len(listed.file.rows_in(block))):
        return None
    rows = package.stress_period_data.get_data(period)
    if rows is None or ("(binary)" not in block.text[:1000].lower() and len(rows) != count):
        raise InputError(
            f"{listed.file.path}, period {period + 1}: FloPy does not find the {count} entries "
            "that are there. Check that each line is one whole entry."
        )
    return rows


def _read_lists(
    listed: ListedPackage, package: Any, layout: Layout, series: TimeSeries, periods: list[int]
) -> dict[int, Entries | None]:
    """Return the entries of each PERIOD block of a list-based package."""
    found: dict[int, Entries | None] = dict.fromkeys(periods)
    acting, extra = acting_auxiliaries(listed.file), len(auxiliaries(listed.file))
    for period in found:
        if (rows := _rows(listed, package, period)) is None:
            continue
        fields = [name for name in rows.dtype.names[1:] if name != "boundname"]
        own, aux = fields[: len(fields) - extra], fields[len(fields) - extra :]
        # If EVT has only two segments, FloPy does not number the columns pxdp and petm.
        wanted = {{"pxdp": "pxdp1", "petm": "petm1"}.get(name, name): name for name in own}
        wanted |= {key: aux[auxiliaries(listed.file).index(name)] for key, name in acting.items()}
        found[period] = Entries(
            cells_at(listed, f"period {period + 1}", layout, rows["cellid"]),
            {key: series.column(rows[name]) for key, name in wanted.items()},
            names_in(rows),
            np.arange(len(rows)),
        )
    return found


def _read_arrays(
    listed: ListedPackage, package: Any, layout: Layout, series: TimeSeries, periods: list[int]
) -> dict[int, Entries | None]:
    """Return the entries of each PERIOD block of a READASARRAYS package.

    An array that a block leaves out keeps its values. Inactive cells get no entry.
    """
    file, count, found = listed.file, len(layout.centres), dict[int, Entries | None]()
    wanted = {name: name for name in _ARRAYS[listed.kind]} | acting_auxiliaries(file)
    columns, layers = dict.fromkeys(wanted, Column(np.zeros(count))), np.zeros(count, int)
    in_time = _array_series(package, series, count)
    for period in periods:
        rows = file.periods[period].rows()
        given_arrays = {row[0].lower(): row[1:] for row in rows if row[0][:1].isalpha()}
        if "multiplier" in wanted and wanted["multiplier"] not in given_arrays:
            raise InputError(
                f"{file.path}, period {period + 1} lacks the array {wanted['multiplier'].upper()}, "
                "which some versions of MODFLOW then keep and others set to zero. Add it there."
            )
        if (name := f"i{listed.kind}") in given_arrays:
            layers = np.ravel(getattr(package, name).get_data(period, apply_mult=True)).astype(int)
        for key, name in (each for each in wanted.items() if each[1] in given_arrays):
            if [word.lower() for word in given_arrays[name][:1]] == ["timearrayseries"]:
                columns[key] = in_time[given_arrays[name][1].lower()]
                continue
            if key == name:
                values = getattr(package, name).get_data(period, apply_mult=True)
            else:
                values = package.aux.get_data(period, apply_mult=True)
                values = values[auxiliaries(file).index(name)]
            columns[key] = Column(np.broadcast_to(np.ravel(values), count).astype(float))
        if layers.min() < 0 or layers.max() >= layout.shape[0]:
            raise InputError(f"{file.path}, period {period + 1}: a layer is outside the grid.")
        cells = layout.cell_of_node[layers * count + np.arange(count)]
        kept = np.flatnonzero(cells >= 0)
        some = {
            key: Column(each.values[kept], None if each.series is None else each.series[kept])
            for key, each in columns.items()
        }
        found[period] = Entries(cells[kept], some, np.full(len(kept), ""), kept)
    return found


def _array_series(package: Any, series: TimeSeries, count: int) -> dict[str, Column]:
    """Return the column of each of a package's time-array series, by name."""
    found = {}
    for each in package.tas._packages:
        file = BlockFile(each.simulation_data.mfpath.get_sim_path(), each.filename)
        given_arrays = {row[0].lower(): row[1] for row in file.rows("attributes")}
        times = sorted(each.tas_array.get_active_key_dict())
        arrays = [np.ravel(each.tas_array.get_data(time, apply_mult=True)) for time in times]
        values = np.array([np.broadcast_to(array, count) for array in arrays], float)
        values *= float(given_arrays.get("sfac", "1").lower().replace("d", "e"))
        found[given_arrays["name"].lower()] = series.of_arrays(
            np.array(times, float), values, given_arrays["method"].lower()
        )
    return found


def read_barriers(
    listed: ListedPackage, package: Any, layout: Layout, timing: Timing
) -> list[Barriers | None]:
    """Return the horizontal flow barriers of each period."""
    found: dict[int, Barriers | None] = dict.fromkeys(_periods(listed.file, timing))
    edges = {(a, b): n for n, (a, b) in enumerate(layout.sideways.pairs.T.tolist())}
    for period in found:
        if (rows := _rows(listed, package, period)) is None:
            continue
        where = f"period {period + 1}"
        pairs = np.sort([cells_at(listed, where, layout, rows[f"cellid{n}"]) for n in (1, 2)], 0)
        if np.ptp(layout.layers[pairs], axis=0).any():
            raise refusal(listed.file.path, ["HFB between layers"])
        chosen = np.array([edges.get((a, b), -1) for a, b in pairs.T.tolist()])
        for n in np.flatnonzero(chosen < 0)[:1]:
            raise InputError(
                f"{listed.file.path}, {where}, entry {n + 1}: the two cells share no side. Correct "
                "or remove that barrier."
            )
        found[period] = Barriers(chosen, rows["hydchr"].astype(float))
    return fill_periods(found, timing)
