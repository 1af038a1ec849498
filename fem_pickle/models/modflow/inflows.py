"""The residual of a MODFLOW model is a well in each cell, as a WEL package can state it.

This file has its law, and says where in the layers each part of it may enter.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Bools, Floats
from fem_pickle.models.engines.laws import Law, State
from fem_pickle.models.modflow.inputs import Inputs
from fem_pickle.models.modflow.stresses import reduction
from fem_pickle.models.parameter_map import UNEXPLAINED, Coefficient

# With NEWTON a drained cell stays in the model, and has no water to give. So an outflow fades over
# this lowest share of a convertible cell's thickness, as with AUTO_FLOW_REDUCE.
FLOW_REDUCTION = 0.01


def inflow_law(inputs: Inputs, parts: Sequence[Coefficient], is_free: Bools) -> Law:
    """Return the law of an inflow that is the sum of `parts`, each with a value for every cell."""
    has_any = np.any([(each.base != 0) | (each.weights != 0) for each in parts], axis=0)
    cells, layout = np.flatnonzero(has_any & is_free), inputs.layout
    rates = tuple(each.take(cells) for each in parts)
    if not inputs.is_newton:
        return Law(lambda *rates: sum(rates), rates, cells, name=UNEXPLAINED)

    def flow(head: Any, bottom: Floats, span: Floats, *rates: Any) -> Any:
        rate = sum(rates)
        return rate + np.minimum(rate, 0) * (reduction(head, bottom, span) - 1)

    bottoms = np.where(inputs.aquifer.is_convertible, layout.bottom, -1e30)[cells]
    spans = FLOW_REDUCTION * layout.thickness[cells]
    return Law(flow, (State(cells), bottoms, spans, *rates), cells, name=UNEXPLAINED)


@dataclass(frozen=True)
class InflowPlaces:
    """Each cell has a weight for each part of the residual, which is 0 where none can enter.

    Attributes:
        wells: The cell's area times its share of its column's transmissivity, as a well is screened
            in an aquifer and not in an aquitard.
        recharge: The area of the highest cell in each column that holds water.
        sides: The cell's width on the model's outline, times the same share. A side with a fixed or
            general head is not closed.
    """

    wells: Floats
    recharge: Floats
    sides: Floats

    @classmethod
    def of(cls, inputs: Inputs, lowest_heads: Floats, is_free: Bools) -> "InflowPlaces":
        """Take each cell's lowest head, and mark the cells whose head follows from the flows."""
        layout, aquifer = inputs.layout, inputs.aquifer
        depths = np.minimum(lowest_heads - layout.bottom, layout.thickness)
        depths = np.where(aquifer.is_convertible, depths, aquifer.thickness)
        wet = np.flatnonzero(~aquifer.is_convertible | (depths > FLOW_REDUCTION * layout.thickness))
        places, transmissivities = layout.places[wet], (aquifer.k * depths)[wet]
        shares, is_top = np.zeros(len(depths)), np.zeros(len(depths), bool)
        shares[wet] = transmissivities / np.bincount(places, transmissivities)[places]
        is_top[wet[np.unique(places, return_index=True)[1]]] = True
        sides = layout.outer_widths * shares * is_free
        for package in (each for each in inputs.packages if each.kind == "ghb"):
            for entries in filter(None, package.periods):
                sides[entries.cells] = 0
        return cls(layout.areas * shares * is_free, layout.areas * (is_top & is_free), sides)
