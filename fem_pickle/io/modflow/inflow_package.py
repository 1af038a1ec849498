"""Add the unexplained inflow to a written simulation, as a WEL package of its own."""

from itertools import chain, count

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.io.modflow.blocks import BlockFile, row_text
from fem_pickle.io.modflow.reader import Simulation
from fem_pickle.models.modflow.inflows import FLOW_REDUCTION
from fem_pickle.models.parameter_map import UNEXPLAINED


def package_name(simulation: Simulation) -> str:
    """Return a name that no package or file has. A model that was calibrated before has one."""
    taken = {each.own_name for each in simulation.inputs.packages}
    taken |= {name.lower().removesuffix(".wel") for name in simulation.files}
    names = chain([UNEXPLAINED], (f"{UNEXPLAINED}-{n}" for n in count(2)))
    return next(name for name in names if name not in taken)


def add_inflow_package(simulation: Simulation, name_file: BlockFile, inflows: Floats) -> None:
    """Write a well for each cell that has an inflow, and list the package in a copy's name file."""
    inputs, name, cells = simulation.inputs, package_name(simulation), np.flatnonzero(inflows)
    indices = np.transpose(np.unravel_index(inputs.layout.nodes[cells], inputs.layout.shape)) + 1
    rows = (
        f"  {' '.join(map(str, cell))} {rate:.15g}\n"
        for cell, rate in zip(indices.tolist(), inflows[cells].tolist(), strict=True)
    )
    reduction = f"  AUTO_FLOW_REDUCE {FLOW_REDUCTION}\n" * inputs.is_newton
    (name_file.folder / f"{name}.wel").write_text(
        "# These are not real wells. They are the inflow that the heads ask for beyond the other\n"
        "# packages, as fem-pickle estimated it together with K.\n"
        f"BEGIN OPTIONS\n  SAVE_FLOWS\n{reduction}END OPTIONS\n\n"
        f"BEGIN DIMENSIONS\n  MAXBOUND {len(cells)}\nEND DIMENSIONS\n\n"
        f"BEGIN PERIOD 1\n{''.join(rows)}END PERIOD\n"
    )
    # It comes last, so that every other package keeps its number and its default name.
    block = next(each for each in name_file.blocks if each.name == "packages")
    name_file.rewrite({block: block.text + row_text(["WEL6", f"{name}.wel", name])})
