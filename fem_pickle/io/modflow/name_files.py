"""Read a simulation's name files, and refuse every feature that is not reproduced here.

FloPy would skip such a feature silently, and the flow would then differ from MODFLOW's.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from fem_pickle.base.errors import InputError
from fem_pickle.io.modflow.blocks import BlockFile

NAME_FILE = "mfsim.nam"
STRESSES = ("chd", "wel", "rch", "evt", "ghb", "riv", "drn", "sfr")

# These options affect only output, labels or the solver's iterations, and are ignored.
_IGNORED = """
    print_input print_flows save_flows list export_array_ascii export_array_netcdf obs6 boundnames
    auxiliary aux netcdf_mesh2d netcdf_structured nogrb grb6 crs ncf6 save_specific_discharge
    save_saturation auto_flow_reduce_csv print_stage stage budget budgetcsv package_convergence
    maximum_picard_iterations maximum_iterations maximum_iteration maximum_depth_change
    dev_no_check dev_no_final_check mover
"""
_LISTS, _PLACED = "auxmultname ts6", "length_units xorigin yorigin angrot"
_REPRODUCED = {
    "nam": "newton",
    "tdis": "time_units start_date_time",
    "dis": _PLACED,
    "disv": _PLACED,
    "ic": "",
    "npf": "alternative_cell_averaging thickstrt variablecv perched k22overk k33overk",
    "sto": "storagecoefficient ss_confined_only",
    "hfb": "",
    "chd": _LISTS,
    "wel": f"{_LISTS} auto_flow_reduce flow_reduction_length",
    "rch": f"{_LISTS} tas6 fixed_cell readasarrays",
    "evt": f"{_LISTS} tas6 fixed_cell readasarrays surf_rate_specified",
    "ghb": _LISTS,
    "riv": _LISTS,
    "drn": f"{_LISTS} auxdepthname",
    "sfr": "ts6 unit_conversion length_conversion time_conversion",
}
_BLOCKS = {"options", "dimensions", "griddata", "period", "perioddata", "packages", "vertices"}
_BLOCKS |= {"cell2d", "packagedata", "connectiondata", "diversions", "initialstages"}
_ONLY_OUTPUT = ("oc", "obs")


@dataclass(frozen=True)
class ListedPackage:
    """This is a package as the model's name file lists it."""

    kind: str
    name: str  # the kind and its index from 0, such as "wel_0"
    own_name: str  # the name in the name file, or MODFLOW's default such as "wel-1"
    file_name: str
    file: BlockFile


@dataclass(frozen=True)
class SimulationFiles:
    """This holds a simulation's TDIS file, its model's name file and its packages."""

    folder: Path
    timing: BlockFile
    model: BlockFile
    packages: list[ListedPackage]

    def only(self, *kinds: str) -> ListedPackage | None:
        """Return the first package of any of these kinds, or None."""
        return next((each for each in self.packages if each.kind in kinds), None)


def read_name_files(path: Path) -> SimulationFiles:
    """Return the files of the simulation whose mfsim.nam, or whose folder, is `path`.

    Raises one InputError that lists every model, package and option that is not reproduced.
    """
    path = path / NAME_FILE if path.is_dir() else path
    if path.name != NAME_FILE:
        raise InputError(f"{path}: give the path of the simulation's {NAME_FILE}.")
    folder, simulation = path.parent, BlockFile(path.parent, NAME_FILE)
    models, timings = _entries(simulation, "models"), _entries(simulation, "timing")
    flows = [row for row in models if row[0] == "gwf"]
    refused = [f"the {row[0].upper()} model ({row[1]})" for row in models if row[0] != "gwf"]
    refused += [f"the exchange {r[0].upper()} ({r[1]})" for r in _entries(simulation, "exchanges")]
    if len(models) > 1:
        refused.insert(0, f"several models ({', '.join(row[1] for row in models)})")
    if not models or not timings:
        raise InputError(f"{path} lists no model or no TDIS file. Give a MODFLOW 6 simulation.")
    timing, found = BlockFile(folder, timings[0][1]), []
    refused += _unsupported(timing, "tdis")
    for row in flows:
        model, packages, counts = BlockFile(folder, row[1]), [], Counter[str]()
        refused += _unsupported(model, "nam")
        for kind, file_name, *name in _entries(model, "packages"):
            kind = {"rcha": "rch", "evta": "evt"}.get(kind, kind)
            if kind not in (*_REPRODUCED, *_ONLY_OUTPUT):
                refused.append(f"{kind.upper()} ({file_name})")
                continue
            own = name[0].lower() if name else f"{kind}-{counts[kind] + 1}"
            file = BlockFile(folder, file_name)
            packages.append(ListedPackage(kind, f"{kind}_{counts[kind]}", own, file_name, file))
            refused += [] if kind in _ONLY_OUTPUT else _unsupported(file, kind)
            counts[kind] += 1
        refused += [f"a second {k.upper()}" for k in ("npf", "sto", "hfb") if counts[k] > 1]
        found.append(SimulationFiles(folder, timing, model, packages))
    if refused:
        raise refusal(path, refused)
    for kinds in (("dis", "disv"), ("npf",), ("ic",)):
        if found[0].only(*kinds) is None:
            raise InputError(f"{found[0].model.path} lists no {kinds[0].upper()} package. Add it.")
    return found[0]


def refusal(path: Path, refused: list[str]) -> InputError:
    """Return the error that lists features that are not reproduced."""
    return InputError(
        f"{path}: fem-pickle cannot reproduce {'; '.join(dict.fromkeys(refused))}. Leaving any of "
        "that out would change the flow, so nothing was run. Calibrate a copy of the model in "
        "which it is removed, or replaced by CHD, WEL, RCH, EVT, GHB, RIV, DRN, HFB or SFR."
    )


def _entries(file: BlockFile, block: str) -> list[list[str]]:
    """Return the rows of a name file's block, each led by a kind such as "npf" for NPF6."""
    rows = file.rows(block)
    for row in (row for row in rows if len(row) < 2):
        raise InputError(f"{file.path}: {row[0]} lacks the name of its file. Add it.")
    return [[row[0].lower().replace("6", ""), *row[1:]] for row in rows]


def _unsupported(file: BlockFile, kind: str) -> Iterator[str]:
    """Yield a description of each option, block or setting of a file that is not reproduced."""
    known, where = f"{_IGNORED} {_REPRODUCED[kind]}".split(), f"({file.path.name})"
    for option in file.options:
        if option not in known:
            yield f"{kind.upper()}'s option {option.upper()} {where}"
    for block in file.blocks:
        if block.name not in _BLOCKS and any(block.rows()):
            yield f"{kind.upper()}'s block {block.name.upper()} {where}"
    if kind == "npf":
        rows = file.rows("griddata")
        for row, after in zip(rows, [*rows[1:], []], strict=True):
            is_zero = len(row) == 1 and after[1:2] != [] and not after[1].strip("0.eE+")
            if row[0].lower() in ("angle2", "angle3") and not is_zero:
                yield f"NPF's {row[0].upper()} {where}"
    for row in file.rows("period") if kind == "sfr" else ():
        setting = [word.lower() for word in row[1:3]]
        if setting == ["status", "simple"] or setting[:1] == ["cross_section"]:
            yield f"SFR's {' '.join(setting[: 1 + (setting[0] == 'status')]).upper()} {where}"
