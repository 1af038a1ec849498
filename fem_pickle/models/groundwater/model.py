"""What the linear and the stepped model of a site have in common."""

from abc import abstractmethod
from dataclasses import replace
from typing import Self

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.models.digest import contents, digest
from fem_pickle.models.flow.freeing import MOST_FREED, certain_numbers
from fem_pickle.models.flow.gauges import variation_of
from fem_pickle.models.groundwater.circuit import Circuit
from fem_pickle.models.groundwater.gauges import Gauges, Tally
from fem_pickle.models.interface import ForwardModel
from fem_pickle.models.spaces import Parameters, States
from fem_pickle.models.stepping.laws import total

# What the cells cannot show scales a drawdown, and far more so shifts it in time: the wells of one
# test agree on k much better than on storage (Meier, Carrera and Sánchez-Vila, 1998).
_OF_DRAWDOWN, _OF_DELAY = 0.2, 2.0


class SiteModel(ForwardModel):
    """Each state holds u in the cells at each of the `moments`."""

    def __init__(self, circuit: Circuit, tally: Tally, moments: Floats) -> None:
        self.circuit, self.tally, self.moments = circuit, tally, moments
        site, cells = circuit.site, circuit.site.cells
        self.gauges = Gauges(circuit, tally.probes)
        self.parameters = Parameters(cells, tuple(circuit.knobs.numbers))
        count, weights = site.network.n_states, cells.volumes
        self.cell_states = States(count, cells.centroids, weights, cells.partition, site.fixed)
        several = len(moments) > 1
        self.states = self.cell_states.repeated(len(moments)) if several else self.cell_states
        self.states = replace(self.states, moments=moments) if site.time else self.states

    @abstractmethod
    def falls(self, values: Floats) -> Floats:
        """What each reading would gain in each of `Gauges.neighbours`."""

    @abstractmethod
    def flows(self, values: Floats) -> tuple[Floats, dict[str, Floats]]:
        """The inflow by each row, and from each store at each node: (states, moments, places)."""

    def like(self, circuit: Circuit, tally: Tally, moments: Floats) -> Self:
        """One that is solved in the same way."""
        return type(self)(circuit, tally, moments)

    def variation(self, values: Floats) -> Floats:
        cells = self.parameters.cells
        across = variation_of(self.falls(values), cells.dim)
        if not self.tally.are_drawdowns.any():
            return across
        there, everywhere = self.linearise(values), self.parameters.join(np.ones(len(cells)))
        # A drawdown that k does not just scale comes sooner with it, as it would with less storage.
        sizes, delays = there.predicted, there.predicted + there.jvp(everywhere)
        further = np.hypot(_OF_DRAWDOWN * sizes, _OF_DELAY * delays)
        return np.hypot(across, further * self.tally.are_drawdowns)

    def doubts(self, states: Floats, values: Floats) -> list[str]:
        largest = max((each.max() for each in self._stores(values).values()), default=0.0)
        site = self.circuit.site
        is_estimated = site.dim == 2 and site.ground.guessed
        too_much = (
            f"The aquifer would store {largest:.3g} for each unit of fall, which is more water "
            "than it has room for. Check that times and rates have the same unit of time."
        )
        return [too_much] * bool(largest > 1 and is_estimated) + self._edge(states)

    def _edge(self, states: Floats) -> list[str]:
        """Around wells, a warning if the drawdown has reached the mesh's edge."""
        site = self.circuit.site
        if site.well_field is None:
            return []
        falls = np.abs(site.in_cells(states) - site.terms[0].values[0])
        if falls[:, site.grid.outer.cells].max() < 1e-3 * falls.max(initial=1e-300):
            return []
        return [
            "The change of u reaches the edge of the mesh around the wells, which holds it at "
            "rest. Check the units of the times and of storage, or give a mesh with boundaries."
        ]

    def further_fields(self, values: Floats) -> dict[str, Floats]:
        by_cell = self.circuit.site.ground.by_cell
        return {name: each for name, each in self._stores(values).items() if name in by_cell}

    def _stores(self, values: Floats) -> dict[str, Floats]:
        """Storage and specific yield in each cell."""
        circuit, knobs = self.circuit, self.circuit.knobs.at(values).knobs
        volumes = circuit.site.grid.volumes
        return {
            law.name: total([law], circuit.n_nodes, [], knobs)[: len(volumes)] / volumes
            for law in circuit.stores
            if law.name in circuit.site.ground.stores
        }

    def fingerprint(self) -> dict[str, str]:
        times = np.unique(np.r_[self.tally.times, self.moments])
        return self.circuit.site.fingerprint() | {
            "the times that are read": digest(contents([times, self.parameters.numbers]))
        }

    def freed(self) -> Self | None:
        circuit, site = self.circuit, self.circuit.site
        levels = [
            each.base[circuit.anchor_rows] * extreme(each.changes.values)
            for each in circuit.drives
            for extreme in (np.min, np.max)
        ]
        spanned = np.concatenate([each[each != 0] for each in levels])
        further = certain_numbers(site.wiring, spanned, self.parameters.numbers)
        taken = {number.name for number in self.parameters.numbers}
        stores = (each for each in site.ground.stores.values() if each.name not in taken)
        further = [each.number(factor=10.0, scales=True) for each in stores] + further
        further = list({number.name: number for number in further}.values())[:MOST_FREED]
        if not further:
            return None
        return self.like(Circuit(site, circuit.details, further), self.tally, self.moments)
