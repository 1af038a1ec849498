"""A MODFLOW 6 simulation as the inputs of the model. Run this on one rank."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Bools, Floats
from fem_pickle.base.errors import InputError
from fem_pickle.base.units import Units
from fem_pickle.io.modflow.blocks import located, number_of
from fem_pickle.io.modflow.copies import input_files
from fem_pickle.io.modflow.loading import Loaded, array_of, through_flopy, tidied
from fem_pickle.io.modflow.packages import read_barriers, read_stress
from fem_pickle.io.modflow.reaches import read_stream
from fem_pickle.io.modflow.survey import STRESSES, Listed, Survey, survey
from fem_pickle.models.modflow.conductance import RESISTANCES
from fem_pickle.models.modflow.inputs import Aquifer, Inputs, Storage, Timing
from fem_pickle.models.modflow.layout import Layout, rectangles

_LENGTHS = {"feet": "ft", "meters": "m", "centimeters": "cm"}
_TIMES = {"seconds": "s", "minutes": "min", "hours": "h", "days": "d", "years": "yr"}


@dataclass(frozen=True)
class Simulation:
    """The inputs, and what else the files say."""

    inputs: Inputs
    folder: Path
    length_unit: str | None
    time_unit: str | None
    start_date: str | None
    head_file: Path | None  # that the model's output control names
    arrays: dict[str, Floats]  # those that may be calibrated, for every node and as written
    files: dict[str, bytes]  # see `input_files`

    @property
    def units(self) -> Units | None:
        known = self.length_unit and self.time_unit
        return Units(length=self.length_unit, time=self.time_unit) if known else None  # type: ignore[arg-type]


def read_simulation(path: Path) -> Simulation:
    files = survey(path)
    try:
        copies = input_files(files.folder)
        with tidied(copies) as folder:
            inputs, arrays = _inputs(files, folder)
    except OSError as error:
        raise InputError(f"{path}: a file of the model cannot be read ({error}).") from None
    grid, control = _needed(files, "dis", "disv"), files.only("oc")
    heads = [r for r in control.file.rows("options") if r[0].lower() == "head"] if control else []
    saved = [row[2] for row in heads if len(row) > 2 and row[1].lower() == "fileout"]
    return Simulation(
        inputs,
        files.folder.absolute(),
        _LENGTHS.get("".join(grid.file.options.get("length_units", [])[:1]).lower()),
        _TIMES.get("".join(files.timing.options.get("time_units", [])[:1]).lower()),
        " ".join(files.timing.options.get("start_date_time", [])) or None,
        located(files.folder, saved[0]) if saved else None,
        arrays,
        copies,
    )


def _inputs(files: Survey, tidy: Path) -> tuple[Inputs, dict[str, Floats]]:
    with through_flopy(files.model.path):
        loaded = Loaded(files, tidy)

    def read(listed: Listed, reader: Any, *more: Any) -> Any:
        with through_flopy(listed.file.path):
            return reader(listed, loaded.package(listed), *more)

    timing, layout = _timing(files), read(_needed(files, "dis", "disv"), _layout)
    start = read(_needed(files, "ic"), _cells, layout, "strt")
    sto, hfb = files.only("sto"), files.only("hfb")
    packages = [
        read(each, read_stream if each.kind == "sfr" else read_stress, layout, timing)
        for each in files.packages
        if each.kind in STRESSES
    ]
    inputs = Inputs(
        layout,
        timing,
        read(_needed(files, "npf"), _aquifer, layout, start),
        read(sto, _storage, layout) if sto else None,
        start,
        packages,
        read(hfb, read_barriers, layout, timing) if hfb else [None] * len(timing.is_steady),
        "newton" in files.model.options,
        hfb.own_name if hfb else None,
    )
    if inputs.is_newton and (inputs.aquifer.is_perched or inputs.aquifer.has_variable_cv):
        raise InputError(
            f"{files.model.path}: MODFLOW takes neither PERCHED nor VARIABLECV with NEWTON. Remove "
            "one or the other."
        )
    if hfb and not inputs.is_newton:
        kinds = read(_needed(files, "npf"), _cells, layout, "icelltype", 0)
        for barriers in filter(None, inputs.barriers):
            if (kinds[layout.sideways.pairs[:, barriers.edges]] > 1).any():
                raise InputError(
                    f"{hfb.file.path}: without NEWTON, MODFLOW treats a barrier otherwise beside a "
                    "cell whose ICELLTYPE is above 1, and that is not reproduced. Set it to 1."
                )
    arrays = read(_needed(files, "npf"), _arrays, layout, "k", "k22", "k33")
    return inputs, arrays | (read(sto, _arrays, layout, "ss", "sy") if sto else {})


def _arrays(_listed: Listed, package: Any, layout: Layout, *names: str) -> dict[str, Floats]:
    found = {name: array_of(getattr(package, name), len(layout.domain)) for name in names}
    return {name: array for name, array in found.items() if array is not None}


def _needed(files: Survey, *kinds: str) -> Listed:
    found = files.only(*kinds)
    assert found is not None  # the survey saw to it
    return found


def _timing(files: Survey) -> Timing:
    said = {row[0].lower(): row[1:2] for row in files.timing.rows("dimensions")}
    count = int(number_of("".join(said.get("nper", ["1"]))) or 0)
    rows: list[list[Any]] = [
        [*map(number_of, row[:3])] for row in files.timing.rows("perioddata")[:count]
    ]
    is_steady, sto = np.full(count, files.only("sto") is None), files.only("sto")
    for period, block in sto.file.periods.items() if sto else ():
        for words in block.rows():
            is_steady[period:] = words[0].lower() == "steady-state"
    lengths = []
    for period, row in enumerate([*rows, *[[]] * (max(count, 1) - len(rows))]):
        length, steps, growth = (each or 0.0 for each in (row + [None] * 3)[:3])
        if steps < 1 or growth <= 0 or length < 0 or not (length or is_steady[period]):
            raise InputError(
                f"{files.timing.path}: stress period {period + 1} needs a length, a number of "
                "steps and a multiplier, all above zero. Correct PERIODDATA or NPER."
            )
        shares = growth ** (np.arange(int(steps)) - (steps - 1) * (growth > 1))
        lengths.append(length * shares / shares.sum())
    starts = np.cumsum([0.0, *(row[0] or 0.0 for row in rows)])
    ends = [
        np.r_[starts[n] + np.cumsum(each[:-1]), starts[n + 1]] for n, each in enumerate(lengths)
    ]
    periods = np.repeat(np.arange(count), [*map(len, lengths)])
    return Timing(np.concatenate(lengths), np.concatenate(ends), periods, is_steady)


def _layout(listed: Listed, grid: Any) -> Layout:
    layers = int(grid.nlay.get_data())
    if listed.kind == "dis":
        shape: tuple[int, ...] = layers, int(grid.nrow.get_data()), int(grid.ncol.get_data())
        sides = array_of(grid.delr, shape[2]), array_of(grid.delc, shape[1])
        vertices, rings, centres = rectangles(*sides)  # type: ignore[arg-type]
    else:
        shape = layers, int(grid.ncpl.get_data())
        points = np.array([row[:3] for row in grid.vertices.get_data().tolist()], float)
        vertices = points[np.argsort(points[:, 0]), 1:]
        rows = sorted(grid.cell2d.get_data().tolist(), key=lambda row: row[0])
        centres, most = np.array([row[1:3] for row in rows], float), max(row[3] for row in rows)
        rings = np.array([[*r[4 : 4 + r[3]], *[r[4]] * (most + 1 - r[3])] for r in rows], int)
    count = layers * len(centres)
    top, bottoms = array_of(grid.top, len(centres)), array_of(grid.botm, count)
    if top is None or bottoms is None:
        raise InputError(f"{listed.file.path} lacks TOP or BOTM. Add it.")
    layout = Layout(
        shape,
        vertices,
        rings,
        centres,
        np.r_[top, bottoms[: count - len(top)]],
        bottoms,
        np.asarray(array_of(grid.idomain, count, 1), int),
        (listed.file.number("xorigin", 0.0), listed.file.number("yorigin", 0.0)),
        listed.file.number("angrot", 0.0),
    )
    if len(layout.nodes) == 0:
        raise InputError(f"{listed.file.path}: no cell is active. Correct IDOMAIN.")
    _require(listed, layout, layout.thickness > 0, "the top must lie above the bottom")
    return layout


def _require(listed: Listed, layout: Layout, is_sound: Bools, rule: str) -> None:
    for cell in np.flatnonzero(~is_sound)[:1]:
        raise InputError(
            f"{listed.file.path}: at {layout.describe(layout.nodes[cell])}, {rule}. Correct that, "
            "or set IDOMAIN to 0 there."
        )


def _cells(
    listed: Listed, package: Any, layout: Layout, name: str, default: float | None = None
) -> Floats:
    if (found := array_of(getattr(package, name), len(layout.domain), default)) is None:
        raise InputError(f"{listed.file.path} lacks the array {name.upper()}. Add it.")
    _require(listed, layout, np.isfinite(found[layout.nodes]), f"{name.upper()} must be a number")
    return found[layout.nodes]


def _aquifer(listed: Listed, npf: Any, layout: Layout, start: Floats) -> Aquifer:
    options = listed.file.options
    k, kinds = _cells(listed, npf, layout, "k"), _cells(listed, npf, layout, "icelltype", 0)

    def across(name: str) -> Floats:
        found = _cells(listed, npf, layout, name, 1)
        is_ratio = f"{name}overk" in options or not getattr(npf, name).has_data()
        _require(listed, layout, (found > 0) & (k > 0), f"K and {name.upper()} must be above zero")
        return found * k if is_ratio else found

    is_frozen = (kinds < 0) & ("thickstrt" in options)
    thickness = np.where(is_frozen, np.minimum(start - layout.bottom, layout.thickness), 1.0)
    _require(listed, layout, thickness > 0, "THICKSTRT needs a starting head above the bottom")
    averaging = "".join(options.get("alternative_cell_averaging", ["harmonic"])[:1]).lower()
    if averaging not in RESISTANCES:
        raise InputError(f"{listed.file.path}: the averaging '{averaging}' is unknown. Correct it.")
    return Aquifer(
        k,
        across("k22"),
        across("k33"),
        _cells(listed, npf, layout, "angle1", 0),
        (kinds != 0) & ~is_frozen,
        np.where(is_frozen, thickness, layout.thickness),
        "k33overk" in options or not npf.k33.has_data(),
        averaging,
        "perched" in options,
        "variablecv" in options,
        "dewatered" in map(str.lower, options.get("variablecv", ())),
    )


def _storage(listed: Listed, sto: Any, layout: Layout) -> Storage:
    ss, sy, kinds = (_cells(listed, sto, layout, name, 0) for name in ("ss", "sy", "iconvert"))
    _require(listed, layout, (ss >= 0) & (sy >= 0), "SS and SY cannot be negative")
    ss = ss / layout.thickness if "storagecoefficient" in listed.file.options else ss
    return Storage(ss, sy, kinds != 0, "ss_confined_only" in listed.file.options)
