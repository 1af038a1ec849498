"""The laws of a circuit whose flows depend on u otherwise than in proportion."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.groundwater.circuit import Circuit, conductance
from fem_pickle.models.groundwater.gauges import Gauges, Shares, share
from fem_pickle.models.stepping.laws import (
    Coefficient,
    Input,
    Law,
    State,
    at_places,
    picks,
    storing,
)

# Shares of the aquifer's thickness: over which its corners are rounded, and at which a well or
# an outflow starts to fail.
_ROUNDING, _FAILING = 1e-3, 0.02
# Water cannot pass through much more than the saturated thickness that it comes from.
_OF_UPSTREAM = 1.5


class Laws:
    """Those of one circuit. `strengths` are its drives' at one step."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit, ground = circuit, circuit.site.ground
        self.is_confined, nodes = ground.bottom is None, circuit.cell_of
        self.bottoms = np.zeros(len(nodes)) if ground.bottom is None else ground.bottom[nodes]
        self._tops = None if ground.top is None else ground.top[nodes]
        self._bases = np.array([drive.base for drive in circuit.drives])
        self._weights = np.array([drive.weights for drive in circuit.drives])

        levels = np.array([d.changes.after(0.0) * (d.state == 0) for d in circuit.drives])
        levels, start = (levels @ self._bases)[circuit.anchor_rows], circuit.site.start
        highest = np.r_[levels, () if start is None else start].max()
        ceiling = highest if self._tops is None else np.minimum(highest, self._tops)
        depth = max(np.median(ceiling - self.bottoms), np.ptp(self.bottoms) / 10)
        self.depth = float(depth) if depth > 0 else 1.0
        # A guess above every bed and bottom has all its slopes.
        lowest = highest if self.is_confined else np.maximum(highest, self.bottoms + self.depth / 2)
        self.guess = np.broadcast_to(lowest + 1e-3 * self.depth, len(nodes))
        self.guess = self.guess.copy() if start is None else start[nodes]
        inner = np.arange(circuit.n_inner)
        first, second = circuit.ends[:, inner]
        self.inner = Law(self._outflow, (State(second), *self._link(inner)), second, first)

    def thickness(self, u: Any, bottom: Any, top: Any) -> Any:
        """Saturated, and above zero everywhere so that a dry cell can refill."""
        if self.is_confined:
            return 1.0
        width = _ROUNDING * self.depth
        if self._tops is None:
            return (u - bottom + np.hypot(u - bottom, width)) / 2
        return (top - bottom + np.hypot(u - bottom, width) - np.hypot(u - top, width)) / 2

    def anchors(self, strengths: Floats) -> Law:
        circuit = self.circuit
        links, floors = np.arange(circuit.n_inner, circuit.ends.shape[1]), circuit.floors

        def inflow(floor: Any, level: Any, u: Any, *rest: Any) -> Any:
            return -self._outflow(
                level, np.maximum(u, np.where(np.isnan(floor), level, floor)), *rest
            )

        levels = self._rows(strengths, circuit.anchor_rows)
        return Law(inflow, (floors, levels, *self._link(links)), circuit.ends[0, links])

    def inflows(self, strengths: Floats) -> Law:
        nodes, rates = self.circuit.inflow_nodes, self._rows(strengths, self.circuit.inflow_rows)
        if self.is_confined:
            return Law(lambda rate: rate, (rates,), nodes)

        def inflow(rate: Any, u: Any, bottom: Any) -> Any:
            left = np.clip((u - bottom) / (_FAILING * self.depth), 0.0, 1.0)
            return np.where(rate < 0, rate * left * left * (3 - 2 * left), rate)

        return Law(inflow, (rates, State(nodes), self.bottoms[nodes]), nodes)

    def shifts(self, inflows: Law) -> list[Law]:
        """What wells hand from their own cells to the neighbours."""
        places, gaining, shares = self.circuit.shifted
        if len(places) == 0:
            return []
        law = inflows.gauge(places, shares, gaining)
        return [replace(law, out_of=self.circuit.inflow_nodes[places])]

    def stores(self, rates: Sequence[float]) -> list[Law]:
        return [self._store(law, rates) for law in self.circuit.stores]

    def gauges(
        self, gauges: Gauges, strengths: Floats, used: Ints, weights: Floats, readings: Ints
    ) -> list[Law]:
        """Those that add what some gauges show, times weights, to some readings."""
        cells, inner = gauges.cells[used], self.circuit.n_inner
        found = [picks(cells[cells >= 0], weights[cells >= 0], readings[cells >= 0])]
        inflow_of = np.full(self.circuit.n_rows, -1)
        inflow_of[self.circuit.inflow_rows] = np.arange(len(self.circuit.inflow_rows))
        links = gauges.of_links.places
        for shares, law, places, sign in (
            (gauges.of_links, self.inner, np.where(links < inner, links, -1), 1),
            (gauges.of_links, self.anchors(strengths), links - inner, -1),
            (gauges.of_rows, self.inflows(strengths), inflow_of[gauges.of_rows.places], 1),
        ):
            uses, entries = np.nonzero((used[:, None] == shares.gauges) & (places >= 0))
            if len(uses):
                given = sign * weights[uses], cells[uses], readings[uses]
                found.append(self._shared(law, places[entries], shares, entries, *given))
        return found

    def _shared(
        self,
        law: Law,
        places: Ints,
        shares: Shares,
        entries: Ints,
        weights: Floats,
        cells: Ints,
        readings: Ints,
    ) -> Law:
        def shown(weight: Any, is_head: Any, u: Any, bottom: Any, top: Any, *rest: Any) -> Any:
            flow = weight * share(*rest[:4]) * law.flow(*rest[4:])
            if self.is_confined:
                return flow
            depth = np.hypot(self.thickness(u, bottom, top), _FAILING * self.depth)
            return flow / np.where(is_head, depth, 1.0)

        inputs: tuple[Any, ...] = (
            *(weights, cells >= 0, State(cells.clip(0)), *self._bounds(cells.clip(0))),
            *(at_places(each, entries) for each in shares.inputs),
            *(at_places(each, places) for each in law.inputs),
        )
        return Law(shown, inputs, readings)

    def _outflow(self, beyond: Any, u: Any, *rest: Any) -> Any:
        """Dupuit's, which the mean thickness makes exact over a flat bottom."""
        depth = 1.0
        if not self.is_confined:
            near, far = self.thickness(u, *rest[:2]), self.thickness(beyond, *rest[2:4])
            depth = np.minimum((near + far) / 2, _OF_UPSTREAM * np.where(u >= beyond, near, far))
        return conductance(depth, *rest[4:]) * (u - beyond)

    def _store(self, law: Law, rates: Sequence[float]) -> Law:
        drains = law.name == "specific_yield"

        def volume(u: Any, bottom: Any, top: Any, *rest: Any) -> Any:
            return law.flow(*rest) * (self.thickness(u, bottom, top) if drains else u)

        inputs = *self._bounds(law.into), *law.inputs
        return storing(volume, law.into, inputs, rates, law.name, can_empty=drains)

    def _bounds(self, nodes: Ints) -> tuple[Input, Input]:
        return self.bottoms[nodes], 0.0 if self._tops is None else self._tops[nodes]

    def _link(self, links: Ints) -> tuple[Input, ...]:
        first, second = self.circuit.ends[:, links]
        bounds = *self._bounds(first), *self._bounds(second)
        return State(first), *bounds, *self.circuit.link_inputs(links)

    def _rows(self, strengths: Floats, rows: Ints) -> Input:
        base, weights = (strengths @ self._bases)[rows], (strengths @ self._weights)[rows]
        return Coefficient(base, self.circuit.row_knobs[rows], weights) if weights.any() else base
