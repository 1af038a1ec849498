"""Read a MODFLOW 6 simulation into plain arrays, on one rank."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Bools, Floats
from fem_pickle.base.errors import InputError
from fem_pickle.base.units import Units
from fem_pickle.io.modflow.blocks import number_of, resolve_path
from fem_pickle.io.modflow.copies import input_files
from fem_pickle.io.modflow.loading import FlopySimulation, array_of, flopy_errors, normalised_copy
from fem_pickle.io.modflow.name_files import (
    STRESSES,
    ListedPackage,
    SimulationFiles,
    read_name_files,
)
from fem_pickle.io.modflow.packages import read_barriers, read_stress
from fem_pickle.io.modflow.reaches import read_stream
from fem_pickle.models.modflow.conductance import RESISTANCES
from fem_pickle.models.modflow.inputs import Aquifer, Inputs, Storage, Timing
from fem_pickle.models.modflow.layout import Layout, rectangles

_LENGTHS = {"feet": "ft", "meters": "m", "centimeters": "cm"}
_TIMES = {"seconds": "s", "minutes": "min", "hours": "h", "days": "d", "years": "yr"}


@dataclass(frozen=True)
class Simulation:
    """A simulation holds the model's inputs, and what is needed to check and to rewrite it.

    Attributes:
        head_file: The file in which the model's output control saves heads, if any.
        arrays: The arrays that may be calibrated (k, k22, k33, ss, sy) as written, for every node.
        files: The content of every input file, as `input_files` returns it.
    """

    inputs: Inputs
    folder: Path
    length_unit: str | None
    time_unit: str | None
    start_date: str | None
    head_file: Path | None
    arrays: dict[str, Floats]
    files: dict[str, bytes]

    @property
    def units(self) -> Units | None:
        """Return the model's units, or None unless it states both length and time."""
        known = self.length_unit and self.time_unit
        return Units(length=self.length_unit, time=self.time_unit) if known else None  # type: ignore[arg-type]


def read_simulation(path: Path) -> Simulation:
    """Read the simulation whose mfsim.nam, or whose folder, is `path`.

    Raises InputError if a file is faulty, or uses a feature that is not reproduced.
    """
    files = read_name_files(path)
    try:
        copies = input_files(files.folder)
        with normalised_copy(copies) as folder:
            inputs, arrays = _inputs(files, folder)
    except OSError as error:
        raise InputError(f"{path}: a file of the model cannot be read ({error}).") from None
    grid, control = _required(files, "dis", "disv"), files.only("oc")
    heads = [r for r in control.file.rows("options") if r[0].lower() == "head"] if control else []
    saved = [row[2] for row in heads if len(row) > 2 and row[1].lower() == "fileout"]
    return Simulation(
        inputs,
        files.folder.absolute(),
        _LENGTHS.get("".join(grid.file.options.get("length_units", [])[:1]).lower()),
        _TIMES.get("".join(files.timing.options.get("time_units", [])[:1]).lower()),
        " ".join(files.timing.options.get("start_date_time", [])) or None,
        resolve_path(files.folder, saved[0]) if saved else None,
        arrays,
        copies,
    )


def _inputs(files: SimulationFiles, tidy: Path) -> tuple[Inputs, dict[str, Floats]]:
    """Load the packages through FloPy from the copy in `tidy`. Return the inputs and raw arrays."""
    with flopy_errors(files.model.path):
        loaded = FlopySimulation(files, tidy)

    def read(listed: ListedPackage, reader: Any, *more: Any) -> Any:
        with flopy_errors(listed.file.path):
            return reader(listed, loaded.package(listed), *more)

    timing, layout = _timing(files), read(_required(files, "dis", "disv"), _layout)
    start = read(_required(files, "ic"), _cell_array, layout, "strt")
    sto, hfb = files.only("sto"), files.only("hfb")
    packages = [
        read(each, read_stream if each.kind == "sfr" else read_stress, layout, timing)
        for each in files.packages
        if each.kind in STRESSES
    ]
    inputs = Inputs(
        layout,
        timing,
        read(_required(files, "npf"), _aquifer, layout, start),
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
        kinds = read(_required(files, "npf"), _cell_array, layout, "icelltype", 0)
        for barriers in filter(None, inputs.barriers):
            if (kinds[layout.sideways.pairs[:, barriers.edges]] > 1).any():
                raise InputError(
                    f"{hfb.file.path}: without NEWTON, MODFLOW treats a barrier otherwise beside a "
                    "cell whose ICELLTYPE is above 1, and that is not reproduced. Set it to 1."
                )
    arrays = read(_required(files, "npf"), _arrays, layout, "k", "k22", "k33")
    return inputs, arrays | (read(sto, _arrays, layout, "ss", "sy") if sto else {})


def _arrays(_listed: ListedPackage, package: Any, layout: Layout, *names: str) -> dict[str, Floats]:
    """Return those of the named arrays that a package has, with a value for every node."""
    found = {name: array_of(getattr(package, name), len(layout.domain)) for name in names}
    return {name: array for name, array in found.items() if array is not None}


def _required(files: SimulationFiles, *kinds: str) -> ListedPackage:
    """Return a package that every model has."""
    found = files.only(*kinds)
    assert found is not None  # `read_name_files` has checked this
    return found


def _timing(files: SimulationFiles) -> Timing:
    """Return the time steps from TDIS, and from STO which periods are steady."""
    dimensions = {row[0].lower(): row[1:2] for row in files.timing.rows("dimensions")}
    count = int(number_of("".join(dimensions.get("nper", ["1"]))) or 0)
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


def _layout(listed: ListedPackage, grid: Any) -> Layout:
    """Return the grid of a DIS or DISV package."""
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


def _require(listed: ListedPackage, layout: Layout, is_valid: Bools, rule: str) -> None:
    """Raise InputError at the first active cell that breaks a `rule`."""
    for cell in np.flatnonzero(~is_valid)[:1]:
        raise InputError(
            f"{listed.file.path}: at {layout.describe(layout.nodes[cell])}, {rule}. Correct that, "
            "or set IDOMAIN to 0 there."
        )


def _cell_array(
    listed: ListedPackage, package: Any, layout: Layout, name: str, default: float | None = None
) -> Floats:
    """Return a package's array in the active cells. It is required unless it has a `default`."""
    if (found := array_of(getattr(package, name), len(layout.domain), default)) is None:
        raise InputError(f"{listed.file.path} lacks the array {name.upper()}. Add it.")
    _require(listed, layout, np.isfinite(found[layout.nodes]), f"{name.upper()} must be a number")
    return found[layout.nodes]


def _aquifer(listed: ListedPackage, npf: Any, layout: Layout, start: Floats) -> Aquifer:
    """Return the conductivities, cell types and options of the NPF package."""
    options = listed.file.options
    k = _cell_array(listed, npf, layout, "k")
    kinds = _cell_array(listed, npf, layout, "icelltype", 0)

    def across(name: str) -> Floats:
        """Return K22 or K33 as a conductivity, also if it is absent or given as a ratio to K."""
        found = _cell_array(listed, npf, layout, name, 1)
        is_ratio = f"{name}overk" in options or not getattr(npf, name).has_data()
        _require(listed, layout, (found > 0) & (k > 0), f"K and {name.upper()} must be above zero")
        return found * k if is_ratio else found

    is_thickstrt = (kinds < 0) & ("thickstrt" in options)
    thickness = np.where(is_thickstrt, np.minimum(start - layout.bottom, layout.thickness), 1.0)
    _require(listed, layout, thickness > 0, "THICKSTRT needs a starting head above the bottom")
    averaging = "".join(options.get("alternative_cell_averaging", ["harmonic"])[:1]).lower()
    if averaging not in RESISTANCES:
        raise InputError(f"{listed.file.path}: the averaging '{averaging}' is unknown. Correct it.")
    return Aquifer(
        k,
        across("k22"),
        across("k33"),
        _cell_array(listed, npf, layout, "angle1", 0),
        (kinds != 0) & ~is_thickstrt,
        np.where(is_thickstrt, thickness, layout.thickness),
        "k33overk" in options or not npf.k33.has_data(),
        averaging,
        "perched" in options,
        "variablecv" in options,
        "dewatered" in map(str.lower, options.get("variablecv", ())),
    )


def _storage(listed: ListedPackage, sto: Any, layout: Layout) -> Storage:
    """Return the STO package, with any storage coefficient converted to specific storage."""
    ss, sy, kinds = (_cell_array(listed, sto, layout, name, 0) for name in ("ss", "sy", "iconvert"))
    _require(listed, layout, (ss >= 0) & (sy >= 0), "SS and SY cannot be negative")
    ss = ss / layout.thickness if "storagecoefficient" in listed.file.options else ss
    return Storage(ss, sy, kinds != 0, "ss_confined_only" in listed.file.options)
