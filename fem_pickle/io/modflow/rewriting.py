"""Rewrite the file of a stress package with its calibrated multipliers and offsets applied."""

import re
from itertools import count
from pathlib import Path

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.io.modflow.blocks import (
    Block,
    BlockFile,
    array_text,
    arrays_in,
    number_of,
    resolve_path,
    row_text,
)
from fem_pickle.io.modflow.packages import acting_auxiliaries, auxiliaries
from fem_pickle.io.modflow.series import TimeSeries
from fem_pickle.models.modflow.inputs import Entries, Inputs, Package
from fem_pickle.models.modflow.multipliers import Multipliers
from fem_pickle.models.modflow.stresses import SIZES

# The column of a list entry that a multiplier acts on, and the columns that an offset acts on.
# Both count from the first column after the cell.
_SIZE = {"chd": 0, "wel": 0, "rch": 0, "evt": 1, "ghb": 1, "riv": 1, "drn": 1}
_LEVELS = {"ghb": (0,), "riv": (0, 2), "drn": (0,)}
_MULTIPLIER = "calibration"

type _Change = tuple[Entries, Floats, Floats]  # a period's entries, their factors and offsets


def rewrite(
    file: BlockFile, package: Package, multipliers: Multipliers, adjustments: Floats
) -> None:
    """Apply the calibration to a stress package's file, in place.

    `adjustments` holds each multiplier less one, and each offset, as `multipliers` indexes them. A
    PERIOD block is written wherever the values differ from those of the period before.
    """
    changes: list[_Change | None] = []
    for period, entries in enumerate(package.periods):
        if entries is None:
            changes.append(None)
            continue
        indices = multipliers.of_entries(package, entries, period)
        none = np.zeros(len(entries.cells))
        found = [none if i is None else adjustments[i] for i in (indices.factors, indices.offsets)]
        changes.append((entries, 1 + found[0], found[1]))
    series, shape = _ScaledSeries(file, multipliers), multipliers.inputs.layout.shape
    if package.kind == "sfr":
        assert changes[0] is not None
        edits = _streambed_blocks(file, changes[0], series, len(shape))
        file.rewrite(edits, options=series.write())
        return
    if "readasarrays" in file.options:
        bodies, options = _array_blocks(file, package, changes, shape[1:])
    else:
        bodies = [
            _list_block(file, package, n, each, series, len(shape))
            for n, each in enumerate(changes)
        ]
        options = series.write()
    blocks = [
        f"\nBEGIN PERIOD {n + 1}\n{body}END PERIOD\n"
        for n, body in enumerate(bodies)
        if body != (bodies[n - 1] if n else "")
    ]
    file.rewrite(dict.fromkeys(file.periods.values()), "".join(blocks), options)


def rewrite_barriers(file: BlockFile, inputs: Inputs, factors: Floats) -> None:
    """Multiply the hydraulic characteristics in an HFB file, in place.

    `factors` has a value for each cell, and a barrier takes that of its first cell. A
    characteristic that is not positive is left as it is.
    """
    edits, column = dict[Block, str | None](), 2 * len(inputs.layout.shape)
    for period, block in file.periods.items():
        if period < len(inputs.barriers) and (barriers := inputs.barriers[period]):
            own = factors[inputs.layout.sideways.pairs[0, barriers.edges]]
            values = barriers.characteristics
            pairs = zip(
                _block_rows(file, block, column, column + 1),
                np.where(values > 0, own, 1) * values,
                strict=True,
            )
            edits[block] = "\n" + "".join(
                row_text([*row[:column], f"{v:.15g}"]) for row, v in pairs
            )
    file.rewrite(edits)


class _ScaledSeries:
    """This adjusts an entry that names a time series, by making an adjusted copy of it."""

    def __init__(self, file: BlockFile, multipliers: Multipliers) -> None:
        self._file, self._known = file, TimeSeries(file, multipliers.inputs.timing).known
        self._copies: dict[str, dict[tuple[float, float], str]] = {}
        self._names = (name for n in count(1) if (name := f"calibrated{n}") not in self._known)

    def changed(self, word: str, factor: float, offset: float = 0.0) -> str:
        """Return `word` * factor + offset: a number, or the name of an adjusted series."""
        if factor == 1 and offset == 0:
            return word
        if (value := number_of(word)) is not None:
            return f"{value * factor + offset:.15g}"
        copies = self._copies.setdefault(word.lower(), {})
        if (factor, offset) not in copies:
            copies[factor, offset] = next(self._names)
        return copies[factor, offset]

    def write(self) -> list[list[str]]:
        """Write a file with the copies of each series. Return the OPTIONS rows that name them."""
        options, folder = [], self._file.folder
        for name, copies in self._copies.items():
            _, times, values, method = self._known[name]
            table = np.column_stack([times, *(values * a + b for a, b in copies)])
            paths = (folder / f"calibrated{n}.ts" for n in count(1))
            path: Path = next(each for each in paths if not each.exists())
            path.write_text(
                f"BEGIN ATTRIBUTES\n{row_text(['NAMES', *copies.values()])}"
                f"{row_text(['METHODS', *[method] * len(copies)])}END ATTRIBUTES\n\n"
                "BEGIN TIMESERIES\n"
                + "".join(row_text([f"{each:.17g}" for each in row]) for row in table)
                + "END TIMESERIES\n"
            )
            options.append(["TS6", "FILEIN", path.name])
        return options


def _list_block(
    file: BlockFile,
    package: Package,
    period: int,
    change: _Change | None,
    series: _ScaledSeries,
    first: int,
) -> str:
    """Return the adjusted PERIOD block of a list-based package. A cell takes `first` words."""
    if change is None:
        return ""
    entries, factors, offsets = change
    block = file.periods[max(n for n in file.periods if n <= period)]
    acting = acting_auxiliaries(file)
    width = first + len(entries.columns.keys() - acting.keys()) + len(auxiliaries(file))
    rows, size = _block_rows(file, block, first, width), first + _SIZE[package.kind]
    for row, factor, offset in zip(rows, factors.tolist(), offsets.tolist(), strict=True):
        if package.kind == "chd" and "multiplier" in acting:
            # The offset is on the product, so the multiplier moves into the head.
            aux = width - len(auxiliaries(file)) + auxiliaries(file).index(acting["multiplier"])
            number, other = (aux, size) if number_of(row[aux]) is not None else (size, aux)
            row[size], factor, row[aux] = row[other], number_of(row[number]) or 0.0, "1.0"
        row[size] = series.changed(row[size], factor, offset * (package.kind == "chd"))
        for column in _LEVELS.get(package.kind, ()):
            row[first + column] = series.changed(row[first + column], 1.0, offset)
    return "".join(map(row_text, rows))


def _block_rows(file: BlockFile, block: Block, first: int, width: int) -> list[list[str]]:
    """Return the rows of a block as words, also from a binary OPEN/CLOSE file.

    A row has `width` words, of which `first` give the cell.
    """
    rows = file.rows_in(block)
    if rows[0][0].lower() != "open/close":
        return rows
    record = np.dtype([("cell", "<i4", first), ("values", "<f8", width - first)])
    found = np.fromfile(resolve_path(file.folder, rows[0][1]), record)
    return [
        [*map(str, cell), *(f"{v:.17g}" for v in values)]
        for cell, values in zip(found["cell"], found["values"], strict=True)
    ]


def _array_blocks(
    file: BlockFile, package: Package, changes: list[_Change | None], plan: tuple[int, ...]
) -> tuple[list[str], list[list[str]]]:
    """Return each period's adjusted block of a READASARRAYS package, and new OPTIONS rows.

    If the rate is a time-array series, its multipliers go into an auxiliary array (AUXMULTNAME).
    """
    name, extra, options = SIZES[package.kind], auxiliaries(file), []
    multiplier = acting_auxiliaries(file).get("multiplier")
    if multiplier is None and any(c and c[0].columns[name].series is not None for c in changes):
        multiplier = _MULTIPLIER
        options = [["AUXILIARY", *extra, multiplier], ["AUXMULTNAME", multiplier]]
    bodies, texts = [], dict[str, str]()
    order = [f"i{package.kind}", "surface", name, "depth", *extra, _MULTIPLIER]
    for period, change in enumerate(changes):
        texts |= arrays_in(file.periods[period].text) if period in file.periods else {}
        if change is None:
            bodies.append("")
            continue
        entries, factors, _ = change
        own, is_series = dict(texts), entries.columns[name].series is not None
        wanted = {multiplier: np.ones(len(factors))} if options else {}
        column = entries.columns.get("multiplier" if is_series else name)
        wanted[multiplier if is_series else name] = factors * (column.values if column else 1)
        for key, values in wanted.items():
            whole = np.zeros(plan)
            whole.flat[entries.rows] = values
            own[str(key)] = f"  {key}\n{array_text(whole)}"
        bodies.append("".join(own[key] for key in dict.fromkeys(order) if key in own))
    return bodies, options


def _streambed_blocks(
    file: BlockFile, change: _Change, series: _ScaledSeries, first: int
) -> dict[Block, str | None]:
    """Return the blocks of an SFR file that set streambed conductivity, with it adjusted."""
    factors, edits = np.where(change[0].cells >= 0, change[1], 1.0), dict[Block, str | None]()
    for block in file.blocks:
        is_period = block.name == "period"
        if block.name == "packagedata" or (
            is_period and re.search("(?i)bedk|open/close", block.text)
        ):
            rows = file.rows_in(block)
            for row in (each for each in rows if not is_period or each[1].lower() == "bedk"):
                column = 2 if is_period else 7 if row[1].lower() == "none" else 6 + first
                row[column] = series.changed(row[column], factors[int(row[0]) - 1])
            edits[block] = "\n" + "".join(map(row_text, rows))
    return edits
