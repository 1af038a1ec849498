"""Write the case that `fem-pickle init DIR --modflow mfsim.nam` makes for a user's model."""

import json
import os
from pathlib import Path

import numpy as np

from fem_pickle.base.errors import InputError
from fem_pickle.io.modflow.reader import read_simulation
from fem_pickle.models.modflow.inputs import Inputs
from fem_pickle.models.modflow.priors import ARRAYS, check_priors

_FACTORS = {"k33": 3, "ss": 3, "sy": 2, "rch": 1.5, "evt": 1.5, "wel": 1.2}
_CASE = """\
# A calibration of a MODFLOW 6 model. Lengths, times and flows are in the model's own units.
#   fem-pickle forward case.toml --out as-given    runs the model as it stands
#   fem-pickle check case.toml                     says what was understood
#   fem-pickle run case.toml --out out             writes the calibrated model to out/modflow/

[modflow]
simulation = {simulation}

# K is always estimated, in every cell. Remove the # from whatever else you are unsure of.
# One standard deviation is this factor on a rate or a conductance, or this std of a level.
# Add each = "period", "layer", "entry" or "cell" to give each of those a number of its own.
[modflow.uncertain]
{uncertain}

# How far ln K may lie from the model's own, and over what distance. What is left out is fitted.
[prior]
# std = 1.0
# length = {length:.2g}

# A row for each reading. {indices} count from 1; x, y and layer serve as well.
# The model runs from time 0 to {end:g}. Add std = 0.1 for the error of a reading.
[observations]
u = {{ file = "heads.csv" }}

# A measured net inflow to the aquifer, so water that leaves is negative.
# [[flow]]
# of = "{package}"
# value = -100.0
# std = 10.0
# time = {end:.15g}

# [[prediction]]
# name = "a head at the end"
# u = {{ {place} }}
# time = {end:.15g}
"""


def write_case_template(directory: Path, path: Path) -> str:
    """Write case.toml and an empty heads.csv for the simulation at `path`, on one rank.

    Returns a message on what to do next. Refuses to overwrite a case.
    """
    case, heads = directory / "case.toml", directory / "heads.csv"
    if os.path.lexists(case):
        raise InputError(f"{case} exists already. Choose another folder.")
    simulation = read_simulation(path)
    inputs, layout = simulation.inputs, simulation.inputs.layout
    names = ["layer", "row", "column"] if len(layout.shape) == 3 else ["layer", "cell"]
    indices = np.unravel_index(layout.nodes[len(layout.nodes) // 2], layout.shape)
    held = [each.name for each in inputs.packages if each.kind not in _FACTORS]
    name_file = os.path.relpath(simulation.folder.resolve() / "mfsim.nam", directory.resolve())
    text = _CASE.format(
        simulation=json.dumps(name_file, ensure_ascii=False),
        uncertain="\n".join(_uncertain_lines(inputs)),
        length=np.linalg.norm(np.ptp(layout.vertices, axis=0)) / 6,
        indices=", ".join(names).capitalize(),
        end=inputs.timing.ends[-1],
        package=[*held, "riv_0"][0],
        place=", ".join(f"{name} = {n + 1}" for name, n in zip(names, indices, strict=True)),
    )
    try:
        directory.mkdir(parents=True, exist_ok=True)
        case.write_text(text, "utf-8")
        if not os.path.lexists(heads):
            heads.write_text(",".join(["name", *names, "time", "value"]) + "\n")
    except OSError as error:
        raise InputError(f"{directory} cannot be written ({error}). Choose another.") from None
    return (
        f"Wrote {case}. Put your readings in {heads}. Next:\n  fem-pickle check {case}\n"
        f"  fem-pickle run {case} --out {directory / 'out'}"
    )


def _uncertain_lines(inputs: Inputs) -> list[str]:
    """Return a commented-out line for each array and package that could be uncertain."""
    kinds = {name: name for name in ARRAYS} | {p.name: p.kind for p in inputs.packages}
    lines = []
    for name, kind in kinds.items():
        key, width = ("std", 0.5) if kind == "chd" else ("factor", _FACTORS.get(kind, 3))
        try:
            check_priors(inputs, {name: {key: width}})
        except InputError:
            continue
        lines.append(f"# {name} = {{ {key} = {width} }}")
    return lines
