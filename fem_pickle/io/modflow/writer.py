"""Write a copy of the user's simulation in which only the calibrated values differ."""

import shutil
from pathlib import Path

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.io.modflow import rewriting
from fem_pickle.io.modflow.blocks import array_text, arrays_in
from fem_pickle.io.modflow.copies import input_files, write_files
from fem_pickle.io.modflow.inflow_package import add_inflow_package
from fem_pickle.io.modflow.name_files import ListedPackage, read_name_files
from fem_pickle.io.modflow.reader import Simulation
from fem_pickle.models.modflow.inputs import Inputs
from fem_pickle.models.modflow.multipliers import Multipliers
from fem_pickle.models.modflow.priors import KEY, Priors
from fem_pickle.models.modflow.stresses import LEVELS, SIZES


def check_writable(inputs: Inputs, priors: Priors) -> None:
    """Refuse, before the run, an uncertain multiplier that could not be written to the files."""
    for package in (each for each in inputs.packages if each.name in priors):
        for entries in filter(None, package.periods if "readasarrays" in package.options else ()):
            pair = [entries.columns.get(name) for name in (SIZES[package.kind], "multiplier")]
            if all(column and column.series is not None for column in pair):
                raise InputError(
                    f"{KEY}.{priors[package.name][0]}: both its rate and its multiplier are "
                    "time-array series, so a factor could not be written. Merge them into one."
                )


def levels_below_bottoms(multipliers: Multipliers, values: Floats) -> list[str]:
    """Warn of each package whose calibrated level is below a cell's bottom.

    MODFLOW refuses such a level in a convertible cell.
    """
    inputs, adjustments, found = multipliers.inputs, multipliers.parameter_map.apply(values), {}
    bottoms = np.where(inputs.aquifer.is_convertible, inputs.layout.bottom, -np.inf)
    for package in inputs.packages:
        for period, entries in enumerate(package.periods):
            if (
                entries
                and (indices := multipliers.of_entries(package, entries, period).offsets)
                is not None
            ):
                columns = package.at(entries, inputs.timing.last_steps[period])
                levels = columns.get("rbot", columns[LEVELS[package.kind]]) + adjustments[indices]
                for cell in entries.cells[levels < bottoms[entries.cells]][:1]:
                    found[multipliers.priors[package.name][0]] = inputs.layout.nodes[cell]
    return [
        f"{KEY}.{key}: the calibrated level lies below the bottom of "
        f"{inputs.layout.describe(node)}, which MODFLOW refuses. Move that entry to a lower layer, "
        "or remove std, and run again."
        for key, node in found.items()
    ]


def write_simulation(
    simulation: Simulation, multipliers: Multipliers, values: Floats, directory: Path
) -> None:
    """Write the simulation for the parameter vector `values` into a new folder, on one rank."""
    write_files(simulation.files, directory)
    files, adjustments = read_name_files(directory), multipliers.parameter_map.apply(values)
    inputs, own = simulation.inputs, simulation.arrays

    def scaled(array: Floats, by: Floats | float) -> Floats:
        array = array.copy()
        array[inputs.layout.nodes] *= by
        return array

    k_factors = adjustments[: len(inputs.start)]
    npf, sto = files.only("npf"), files.only("sto")
    assert npf is not None
    arrays = {"k": scaled(own["k"], k_factors)}
    if "k22" in own and "k22overk" not in npf.file.options:
        arrays["k22"] = scaled(own["k22"], k_factors)
    if (indices := multipliers.of_array("k33")) is not None:
        absent = np.ones_like(own["k"]) if "k33overk" in npf.file.options else arrays["k"]
        arrays["k33"] = scaled(own.get("k33", absent), 1 + adjustments[indices])
    _replace_arrays(npf, arrays, inputs.layout.shape)
    stored = {name: multipliers.of_array(name) for name in ("ss", "sy")}
    arrays = {
        name: scaled(own[name], 1 + adjustments[d]) for name, d in stored.items() if d is not None
    }
    if sto and arrays:
        _replace_arrays(sto, arrays, inputs.layout.shape)
    if (hfb := files.only("hfb")) and (indices := multipliers.of_array("hfb_0")) is not None:
        rewriting.rewrite_barriers(hfb.file, inputs, 1 + adjustments[indices])
    for package in (each for each in inputs.packages if each.name in multipliers.priors):
        listed = next(each for each in files.packages if each.name == package.name)
        rewriting.rewrite(listed.file, package, multipliers, adjustments)
    inflows = np.sum([each.value(adjustments) for each in multipliers.inflows], axis=0)
    if inflows.any():
        add_inflow_package(simulation, files.model, inflows)
    # Drop the external files that nothing names any longer, since their old values would mislead.
    kept = input_files(directory)
    shutil.rmtree(directory)
    write_files(kept, directory)


def _replace_arrays(
    listed: ListedPackage, arrays: dict[str, Floats], shape: tuple[int, ...]
) -> None:
    """Replace or add arrays in the GRIDDATA block of a package's file."""
    block = next(each for each in listed.file.blocks if each.name == "griddata")
    texts = arrays_in(block.text)
    for name, values in arrays.items():
        layers = "".join(map(array_text, values.reshape(shape)))
        texts[name] = f"  {name}  LAYERED\n{layers}"
    listed.file.rewrite({block: "\n" + "".join(texts.values())})
