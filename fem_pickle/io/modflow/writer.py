"""The user's simulation with calibrated values. All else in its files stays as it was written."""

import shutil
from pathlib import Path

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.io.modflow import rewriting
from fem_pickle.io.modflow.blocks import array_text, arrays_in
from fem_pickle.io.modflow.copies import input_files, write_files
from fem_pickle.io.modflow.reader import Simulation
from fem_pickle.io.modflow.survey import Listed, survey
from fem_pickle.models.modflow.doubts import KEY, Doubts
from fem_pickle.models.modflow.factors import Factors
from fem_pickle.models.modflow.inputs import Inputs
from fem_pickle.models.modflow.stresses import LEVELS, SIZES


def check_writable(inputs: Inputs, doubts: Doubts) -> None:
    """Refuse, before any work, a factor that the files would have no place for."""
    for package in (each for each in inputs.packages if each.name in doubts):
        for entries in filter(None, package.periods if "readasarrays" in package.options else ()):
            pair = [entries.columns.get(name) for name in (SIZES[package.kind], "multiplier")]
            if all(column and column.series is not None for column in pair):
                raise InputError(
                    f"{KEY}.{doubts[package.name][0]}: both its rate and its multiplier are "
                    "time-array series, so a factor could not be written. Merge them into one."
                )


def levels_below_bottoms(factors: Factors, values: Floats) -> list[str]:
    """A warning for each package that an offset has moved to where MODFLOW refuses it."""
    inputs, knobs, found = factors.inputs, factors.knobs.at(values).knobs, {}
    bottoms = np.where(inputs.aquifer.is_convertible, inputs.layout.bottom, -np.inf)
    for package in inputs.packages:
        for period, entries in enumerate(package.periods):
            if (
                entries
                and (dials := factors.of_entries(package, entries, period).offsets) is not None
            ):
                columns = package.at(entries, inputs.timing.last_steps[period])
                levels = columns.get("rbot", columns[LEVELS[package.kind]]) + knobs[dials]
                for cell in entries.cells[levels < bottoms[entries.cells]][:1]:
                    found[factors.doubts[package.name][0]] = inputs.layout.nodes[cell]
    return [
        f"{KEY}.{key}: the calibrated level lies below the bottom of "
        f"{inputs.layout.describe(node)}, which MODFLOW refuses. Move that entry to a lower layer, "
        "or remove std, and run again."
        for key, node in found.items()
    ]


def write_simulation(
    simulation: Simulation, factors: Factors, values: Floats, directory: Path
) -> None:
    """For a vector of the model's parameters, into a new folder. On one rank."""
    write_files(simulation.files, directory)
    files, knobs = survey(directory), factors.knobs.at(values).knobs
    inputs, own = simulation.inputs, simulation.arrays

    def scaled(array: Floats, by: Floats | float) -> Floats:
        array = array.copy()
        array[inputs.layout.nodes] *= by
        return array

    of_k = knobs[: len(inputs.start)]
    npf, sto = files.only("npf"), files.only("sto")
    assert npf is not None
    arrays = {"k": scaled(own["k"], of_k)}
    if "k22" in own and "k22overk" not in npf.file.options:
        arrays["k22"] = scaled(own["k22"], of_k)
    if (dials := factors.of_array("k33")) is not None:
        absent = np.ones_like(own["k"]) if "k33overk" in npf.file.options else arrays["k"]
        arrays["k33"] = scaled(own.get("k33", absent), 1 + knobs[dials])
    _replace_arrays(npf, arrays, inputs.layout.shape)
    stored = {name: factors.of_array(name) for name in ("ss", "sy")}
    arrays = {name: scaled(own[name], 1 + knobs[d]) for name, d in stored.items() if d is not None}
    if sto and arrays:
        _replace_arrays(sto, arrays, inputs.layout.shape)
    if (hfb := files.only("hfb")) and (dials := factors.of_array("hfb_0")) is not None:
        rewriting.rewrite_barriers(hfb.file, inputs, 1 + knobs[dials])
    for package in (each for each in inputs.packages if each.name in factors.doubts):
        listed = next(each for each in files.packages if each.name == package.name)
        rewriting.rewrite(listed.file, package, factors, knobs)
    # Files that only the old values were kept in would mislead.
    kept = input_files(directory)
    shutil.rmtree(directory)
    write_files(kept, directory)


def _replace_arrays(listed: Listed, arrays: dict[str, Floats], shape: tuple[int, ...]) -> None:
    block = next(each for each in listed.file.blocks if each.name == "griddata")
    texts = arrays_in(block.text)
    for name, values in arrays.items():
        layers = "".join(map(array_text, values.reshape(shape)))
        texts[name] = f"  {name}  LAYERED\n{layers}"
    listed.file.rewrite({block: "\n" + "".join(texts.values())})
