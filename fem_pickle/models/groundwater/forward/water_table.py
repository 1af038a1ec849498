"""The laws give the flows of a water table, of drains, and of rivers that disconnect.

A water table follows Dupuit's assumption: each connection's conductance is multiplied by the mean
saturated thickness of its two ends. `scales` are always those of the load cases in one time step.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.engines.laws import (
    Input,
    Law,
    State,
    at_places,
    observed_entries,
    storage_release,
)
from fem_pickle.models.engines.linear import scaled_rows, scatter
from fem_pickle.models.groundwater.forward.system import FlowSystem, conductance, flux_weight
from fem_pickle.models.groundwater.schemes.connections import Connections, FluxWeights, PlaceWeights
from fem_pickle.models.parameter_map import Coefficient

# These are shares of the aquifer's thickness. Over the first its corners are rounded, and at the
# second a withdrawal starts to fail.
_ROUNDING, _FAILING = 1e-3, 0.02
# Water cannot pass through much more than the saturated thickness that it comes from.
_OF_UPSTREAM = 1.5


class NonlinearLaws:
    """The laws of one flow system, with a `guess` at u and a typical saturated `depth`."""

    def __init__(self, system: FlowSystem) -> None:
        self.system, self._mesh, site = system, system.mesh, system.site
        mesh, aquifer, start = system.mesh, site.aquifer, site.start_at(system.mesh)
        self._aquifer, self.is_confined, links = aquifer, aquifer.bottom is None, mesh.connections
        self.bottoms = (
            aquifer.bottom.given[mesh.cells] if aquifer.bottom else np.zeros(len(mesh.cells))
        )
        self._is_inner = links.second >= 0
        self._floors = np.full(len(site.table), -np.inf)  # below which a row's flow stays as it is
        for each, rows in site.table.with_rows():
            if each.bottoms is not None or each.kind == "drain":  # NaN stands for the row's level
                self._floors[rows] = np.nan if each.bottoms is None else each.bottoms

        scales = np.array([case.scale.after(0.0) * (case.state == 0) for case in system.cases])
        levels = (scales @ system.stresses.base)[links.rows[links.rows >= 0]]
        highest = np.r_[levels, () if start is None else start].max()
        ceiling = np.minimum(highest, aquifer.top.given[mesh.cells]) if aquifer.top else highest
        depth = max(np.median(ceiling - self.bottoms), np.ptp(self.bottoms) / 10)
        self.depth = float(depth) if depth > 0 else 1.0
        # A guess above every bed and bottom leaves no flow flat.
        lowest = highest if self.is_confined else np.maximum(highest, self.bottoms + self.depth / 2)
        self.guess = (
            np.full(len(mesh.cells), lowest + 1e-3 * self.depth) if start is None else start
        )

        self._inputs = self._of_connections(links)
        inner, outer = np.arange(mesh.n_inner), np.arange(mesh.n_inner, mesh.n_active)
        self._inner, self._outer = replace(self._between(inner), out_of=links.first[inner]), outer
        self._outer_inputs = tuple(at_places(each, outer) for each in self._inputs)
        self._outer_nodes = links.first[outer]
        self._active = np.flatnonzero(~mesh.held[mesh.inflows.nodes])
        self._active_nodes, self._capacities = mesh.inflows.nodes[self._active], system.capacities()

    def balance(self, scales: Floats) -> list[Law]:
        """Return the inflows to the nodes, apart from storage."""
        rows = self._mesh.connections.rows[self._outer]
        inputs = self._floors[rows], self._stresses(scales, rows), *self._outer_inputs
        boundary = Law(lambda *given: -self._to_level(*given), inputs, self._outer_nodes)
        return [self._inner, boundary, self.inflows(scales, self._active)]

    def inflows(self, scales: Floats, chosen: Ints) -> Law:
        """Return the law of some inflows. A withdrawal fails smoothly as its node runs dry."""
        inflows = self._mesh.inflows.where(chosen)
        given = inflows.shares, self._stresses(scales, inflows.rows)
        # The assembly knows a pattern by the identity of its arrays.
        nodes = self._active_nodes if chosen is self._active else inflows.nodes
        if self.is_confined:
            return Law(np.multiply, given, nodes)

        def inflow(share: Any, rate: Any, u: Any, bottom: Any) -> Any:
            left = np.clip((u - bottom) / (_FAILING * self.depth), 0.0, 1.0)
            return np.where(rate < 0, rate * left * left * (3 - 2 * left), rate) * share

        return Law(inflow, (*given, State(nodes), self._bounds(inflows.cells)[0]), nodes)

    def storage(self, rates: Sequence[float]) -> list[Law]:
        """Return each storage's release, for the weights of the states in du/dt."""
        return [self._release(law, cells, rates) for law, cells in self._capacities]

    def observed(
        self,
        weights: PlaceWeights,
        scales: Floats,
        observations: Ints,
        places: Ints,
        factors: Floats,
    ) -> list[Law]:
        """Return the laws that add the values at some places, times factors, to observations."""
        found = [observed_entries(scaled_rows(factors, weights.nodes[places]), observations)]
        for entries in filter(len, (weights.connections, weights.inflows)):
            shape = weights.nodes.shape[0], len(entries)
            used = scatter(entries.places, np.arange(len(entries)), shape)[places].tocoo()
            is_inner = entries is weights.connections and self._is_inner[entries.of[used.col]]
            for inner in (True, False):
                if len(some := np.flatnonzero(np.broadcast_to(is_inner, used.nnz) == inner)):
                    own, uses = entries.where(used.col[some]), used.row[some]
                    if entries is weights.inflows:
                        law = self.inflows(scales, own.of)
                    else:
                        law = self._flows(scales, own.of, inner)
                    found.append(self._weighted(law, own, factors[uses], observations[uses]))
        return found

    def thickness(self, u: Any, bottom: Any, top: Any) -> Any:
        """Return the saturated thickness, which stays above zero so that a dry cell can refill."""
        if self.is_confined:
            return 1.0
        width = _ROUNDING * self.depth
        if self._aquifer.top is None:
            return (u - bottom + np.hypot(u - bottom, width)) / 2
        return (top - bottom + np.hypot(u - bottom, width) - np.hypot(u - top, width)) / 2

    def _flows(self, scales: Floats, chosen: Ints, are_inner: bool) -> Law:
        """Return the law of the flow out of the first node of some connections."""
        if are_inner:
            return self._between(chosen)
        rows = self._mesh.connections.rows[chosen]
        inputs = (at_places(a, chosen) for a in self._inputs)
        return Law(
            self._to_level, (self._floors[rows], self._stresses(scales, rows), *inputs), chosen
        )

    def _between(self, chosen: Ints) -> Law:
        second = self._mesh.connections.second[chosen]
        inputs = (at_places(a, chosen) for a in self._inputs)
        return Law(self._outflow, (State(second), *inputs), second)

    def _to_level(self, floor: Any, level: Any, u: Any, *rest: Any) -> Any:
        return self._outflow(level, np.maximum(u, np.where(np.isnan(floor), level, floor)), *rest)

    def _outflow(self, beyond: Any, u: Any, *rest: Any) -> Any:
        """Return Dupuit's flow, which the mean thickness makes exact over a flat bottom."""
        depth = 1.0
        if not self.is_confined:
            near, far = self.thickness(u, *rest[:2]), self.thickness(beyond, *rest[2:4])
            depth = np.minimum((near + far) / 2, _OF_UPSTREAM * np.where(u >= beyond, near, far))
        return conductance(depth, *rest[4:]) * (u - beyond)

    def _weighted(self, law: Law, entries: FluxWeights, factors: Floats, observations: Ints) -> Law:
        """Return a law's flows times their weights. In a head they are divided by the thickness."""

        def part(factor: Any, is_head: Any, u: Any, bottom: Any, top: Any, *rest: Any) -> Any:
            flow = factor * flux_weight(*rest[:4]) * law.flow(*rest[4:])
            if self.is_confined:
                return flow
            depth = np.hypot(self.thickness(u, bottom, top), _FAILING * self.depth)
            return flow / np.where(is_head, depth, 1.0)

        cells = entries.cells.clip(0)
        inputs: Any = factors, entries.cells >= 0, State(entries.nodes), *self._bounds(cells)
        return Law(
            part, (*inputs, *self.system.flux_weight_inputs(entries), *law.inputs), observations
        )

    def _release(self, law: Law, cells: Ints, rates: Sequence[float]) -> Law:
        drains = law.name == "specific_yield"

        def volume(u: Any, bottom: Any, top: Any, *rest: Any) -> Any:
            return law.flow(*rest) * (self.thickness(u, bottom, top) if drains else u)

        inputs = *self._bounds(cells), *law.inputs
        return storage_release(volume, law.into, inputs, rates, law.name, can_empty=drains)

    def _bounds(self, cells: Ints) -> tuple[Input, Input]:
        return self.system.in_cells(self._aquifer.bottom, cells), self.system.in_cells(
            self._aquifer.top, cells
        )

    def _of_connections(self, links: Connections) -> tuple[Input, ...]:
        bounds = *self._bounds(links.cells[:, 0]), *self._bounds(links.cells[:, 1])
        return State(links.first), *bounds, *self.system.conductance_inputs(links)

    def _stresses(self, scales: Floats, rows: Ints) -> Input:
        given = self.system.stresses
        summed = Coefficient(scales @ given.base, given.index, scales @ given.weights)
        return summed.take(rows).simplest()
