"""Confined flow, with no steps in time. See `poles` and `balances`. Each rank solves it whole."""

from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.flow.solvers.choice import factor_entries
from fem_pickle.models.groundwater.balances import Balances, Wires, scatter, times
from fem_pickle.models.groundwater.circuit import Circuit
from fem_pickle.models.groundwater.gauges import Tally
from fem_pickle.models.groundwater.model import SiteModel
from fem_pickle.models.groundwater.poles import Poles
from fem_pickle.models.groundwater.stacked import Stacked
from fem_pickle.models.interface import ForwardModel
from fem_pickle.models.stepping.laws import total
from fem_pickle.models.stepping.unrolled import Unrolled
from fem_pickle.numerics.ranks import blocks

# The numbers in an array of a batch.
_BATCH = 2_000_000


class LinearModel(SiteModel):
    """A *tap* is one gauge's part in one reading.

    Attributes:
        taps: Their weights on each solution, of shape (taps, poles, drives).
        shows: Likewise for the states: (states, moments, poles, drives).
        stacked: If the solutions themselves are the states, their equations.
    """

    stacked: Stacked | None = None

    def __init__(self, circuit: Circuit, tally: Tally, moments: Floats) -> None:
        super().__init__(circuit, tally, moments)
        site, wanted = circuit.site, np.unique(np.r_[tally.times, moments])
        self._poles = _poles_for(circuit, wanted)
        steady = [0.0] * (site.start is None)
        poles = np.r_[steady, self._poles.poles if self._poles else [1.0] * (not steady)]
        self.wires = Wires(circuit, poles)

        pairs, tap_of = np.unique(np.c_[tally.readings, tally.gauges], axis=0, return_inverse=True)
        self.tap_readings, self.tap_gauges = pairs.T
        self.taps = self._weights(
            tap_of.ravel(), len(pairs), tally.states, tally.times, tally.weights
        )
        count, every = self.states.count, np.arange(self.states.count * len(moments))
        self.shows = self._weights(
            every, len(every), every // len(moments), np.tile(moments, count), np.ones(len(every))
        ).reshape(count, len(moments), *self.taps.shape[1:])

        # No solution stands for a given start itself.
        start = np.zeros(site.grid.n_cells) if site.start is None else site.start
        cells = tally.probes.cells[tally.gauges]
        at_start = tally.weights * start[cells] * ((tally.times == 0) & (cells >= 0))
        self.offsets = np.bincount(tally.readings, at_start, len(tally))
        self.at_start = np.outer(moments == 0, start)

    def _weights(
        self, sums: Ints, count: int, states: Ints, when: Floats, scales: Floats
    ) -> Floats:
        found = np.zeros((count, len(self.wires.poles), len(self.wires.drives)))
        distinct, which = np.unique(when, return_inverse=True)
        for d, drive in enumerate(self.wires.drives):
            acts = scales * ((states == drive.state) | (drive.state == 0))
            mix = scatter(sums, which, (count, len(distinct)), acts)
            if self.circuit.site.start is None:
                found[:, 0, d] = drive.initial * mix.sum(axis=1)
            if self._poles and acts.any():
                weights = self._poles.weights(drive.changes, drive.initial, distinct)
                found[:, -weights.shape[1] :, d] = mix @ weights
        return found

    def linearise(self, values: Floats) -> "LinearSolution":
        return LinearSolution(self, values)

    def balances(self, knobs: Floats) -> Balances:
        return Balances(self.wires, self.gauges, knobs)

    def read(self, shown: Floats) -> Floats:
        """The readings, but for their offsets, from (poles, drives, gauges, any)."""
        tapped = np.einsum("tjd,jdt...->t...", self.taps, shown[:, :, self.tap_gauges])
        every = np.arange(len(tapped))
        return scatter(self.tap_readings, every, (len(self.tally), len(every))) @ tapped

    def falls(self, values: Floats) -> Floats:
        x, gauges = self.linearise(values).x, self.gauges
        return self.read(x[:, :, gauges.neighbours] - x[:, :, gauges.cells.clip(0), None])

    def flows(self, values: Floats) -> tuple[Floats, dict[str, Floats]]:
        found, circuit = self.linearise(values), self.circuit
        balances, rows = found.balances, np.zeros((*found.x.shape[:2], circuit.n_rows))
        rows[:, :, circuit.inflow_rows] = balances.rows[:, circuit.inflow_rows]
        rows -= times(found.drops * balances.links.value, self.wires.levels.T)
        rise = np.tensordot(self.shows, balances.leaks(found.x))
        return np.tensordot(self.shows, rows), {
            law.name: -rise * total([law], circuit.n_nodes, [], balances.knobs)
            for law in circuit.stores
        }

    def unrolled(self) -> ForwardModel:
        other, equations = (
            copy(self),
            Stacked(self.wires, self.gauges, self._tapped(), self.offsets),
        )
        other.stacked = equations
        other.states = self.cell_states.repeated(equations.blocks, self.circuit.cell_of)
        return Unrolled(other, equations)

    def _tapped(self) -> tuple[Floats, Ints, Ints, Ints]:
        states = np.zeros(len(self.tally), int)
        np.maximum.at(states, self.tally.readings, self.tally.states)
        return self.taps, self.tap_readings, self.tap_gauges, states

    def bytes_per_rank(self, cells: int, ranks: int) -> float:
        poles, drives = len(self.wires.poles), len(self.wires.drives)
        entries = factor_entries(cells, self.parameters.cells.dim)
        return poles * (8 * entries + 100 * drives * cells) + 100 * _BATCH

    def show(self, x: Floats, states: Ints) -> Floats:
        """Some states, but for a given start, from solutions (poles, drives, any, nodes)."""
        if self.stacked is not None:
            return self.stacked.packed(x, states)
        found = np.tensordot(self.shows[states], x[..., : self.circuit.knobs.cells])
        return found.transpose(2, 0, 1, 3).reshape(x.shape[2], len(states), -1)


class LinearSolution:
    """The solutions at one vector of parameters."""

    def __init__(self, model: LinearModel, values: Floats) -> None:
        self._model, self._setting = model, model.circuit.knobs.at(values)
        self.balances = model.balances(self._setting.knobs)
        self.x = self.balances.solution()
        self.predicted = model.read(self.balances.shown(self.x)) + model.offsets
        self.states = model.show(self.x[:, :, None], np.arange(model.states.count))[0]
        if model.stacked is None:
            self.states += model.at_start.ravel()

    @cached_property
    def drops(self) -> Floats:
        return self.balances.drops(self.x)

    def jvp(self, change: Floats) -> Floats:
        at, gauges, knobs = self.balances, self._model.gauges, self._setting.push(change[None])
        x, flows, rows = (each[..., 0, :] for each in self._push(knobs))
        shown = times(x, at.on_nodes) + times(flows, at.on_links) + times(rows, at.on_rows)
        for shares, sums, values in (
            (gauges.of_links, at.link_shares, self.drops * at.links.value),
            (gauges.of_rows, at.row_shares, at.rows),
        ):
            moved = sums.by_knobs @ knobs[0]
            shape = len(gauges), values.shape[-1]
            shown += times(values, scatter(shares.gauges, shares.places, shape, moved))
        return self._model.read(shown)

    def responses(self, changes: Floats, states: Ints) -> Floats:
        found = np.empty((len(changes), len(states), self._model.states.shape[1]))
        for part in blocks(len(changes), max(1, _BATCH // self.drops.size)):
            x = self._push(self._setting.push(changes[part]))[0]
            found[part] = self._model.show(x, states)
        return found

    def _push(self, knobs: Floats) -> tuple[Floats, Floats, Floats]:
        """The changes of the solutions, of the flows at a fixed solution, and of the rows."""
        at, wires = self.balances, self._model.wires
        rows = wires.row_weights[:, None] * knobs[:, wires.circuit.row_knobs]
        flows = self.drops[:, :, None] * times(knobs, at.links.by_knobs)
        if wires.row_weights.any():
            flows -= at.links.value * times(rows, wires.levels)
        sides = times(rows, wires.inflows) - times(flows, wires.outflows)
        sides -= at.leaks(self.x)[:, :, None] * times(knobs, at.stores.by_knobs)
        x = at.solve(sides.reshape(len(sides), -1, sides.shape[-1])).reshape(sides.shape)
        return x, flows, rows

    def vjp(self, weights: Floats) -> Floats:
        model, at = self._model, self.balances
        mix = np.zeros((len(model.gauges), *model.taps.shape[1:]))
        np.add.at(mix, model.tap_gauges, model.taps * weights[model.tap_readings, None, None])
        mix = mix.transpose(1, 2, 0)
        adjoints = at.solve(times(mix, at.on_nodes.T))
        on_links = times(mix, at.on_links.T) - times(adjoints, model.wires.drops)
        on_rows = times(mix, at.on_rows.T) + self._through_rows(adjoints, on_links)
        links, rows = model.gauges.of_links, model.gauges.of_rows
        flows = self.drops[:, :, links.places] * at.links.value[links.places]
        parts = (
            on_links * self.drops,
            -adjoints * at.leaks(self.x),
            on_rows * model.wires.row_weights,
            mix[:, :, links.gauges] * flows,
            mix[:, :, rows.gauges] * at.rows[:, rows.places],
        )
        return self._to_parameters(*(part.sum(axis=(0, 1))[None] for part in parts))[0]

    def jacobian(self, rows: Ints) -> Floats:
        return self._model.parameters.partition.build(
            len(rows), lambda some: self._rows(rows[some])
        )

    def _rows(self, readings: Ints) -> Floats:
        """One adjoint for each gauge and pole serves all its times and tests."""
        model, at, wires = self._model, self.balances, self._model.wires
        found = np.zeros((len(readings), len(model.parameters)))
        every = np.arange(len(model.taps))
        taps_of = scatter(model.tap_readings, every, (len(model.tally), len(every)))[
            readings
        ].tocoo()
        links, rows, leaks = model.gauges.of_links, model.gauges.of_rows, at.leaks(self.x)
        gauges = model.tap_gauges[taps_of.col]
        needed = np.unique(gauges)
        for part in blocks(len(needed), max(1, _BATCH // self.x[:, 0].size)):
            sides = at.on_nodes[needed[part]].toarray()
            solved = at.solve(np.broadcast_to(sides, (len(self.x), *sides.shape)))
            for gauge, adjoints in zip(needed[part], solved.transpose(1, 0, 2), strict=True):
                taps = model.taps[taps_of.col[gauges == gauge]]
                on_links = at.on_links[[gauge]].toarray() - times(adjoints, wires.drops)
                on_rows = at.on_rows[[gauge]].toarray() + self._through_rows(adjoints, on_links)
                parts = [
                    np.zeros((len(taps), each.shape[-1])) for each in (on_links, adjoints, on_rows)
                ]
                for d in np.flatnonzero(taps.any(axis=(0, 1))):
                    own = np.flatnonzero(taps[:, :, d].any(axis=1))
                    weights = taps[own, :, d]
                    parts[0][own] += weights @ (on_links * self.drops[:, d])
                    parts[1][own] -= weights @ (adjoints * leaks[:, d])
                    if wires.row_weights[d].any():
                        parts[2][own] += weights @ on_rows * wires.row_weights[d]
                flows = self.drops[:, :, links.places] * at.links.value[links.places]
                parts.append(np.tensordot(taps, flows) * (links.gauges == gauge))
                parts.append(taps.sum(axis=1) @ at.rows[:, rows.places] * (rows.gauges == gauge))
                found[taps_of.row[gauges == gauge]] += self._to_parameters(*parts)
        return found

    def _through_rows(self, adjoints: Floats, on_links: Floats) -> Floats:
        wires = self._model.wires
        if not wires.row_weights.any():
            return np.zeros((*adjoints.shape[:-1], wires.circuit.n_rows))
        pulls = times(on_links * self.balances.links.value, wires.levels.T)
        return times(adjoints, wires.inflows.T) - pulls

    def _to_parameters(
        self, links: Floats, stores: Floats, rows: Floats, link_shares: Floats, row_shares: Floats
    ) -> Floats:
        """From gradients by each kind of coefficient."""
        at, knobs = self.balances, self._model.circuit.row_knobs
        by_rows: sparse.csr_array = scatter(
            np.arange(len(knobs)), knobs, (len(knobs), len(at.knobs))
        )
        return self._setting.pull(
            links @ at.links.by_knobs
            + stores @ at.stores.by_knobs
            + rows @ by_rows
            + link_shares @ at.link_shares.by_knobs
            + row_shares @ at.row_shares.by_knobs
        )


def _poles_for(circuit: Circuit, wanted: Floats) -> Poles | None:
    wanted = wanted[wanted > 0]
    if len(wanted) == 0:
        return None
    changes = np.unique(np.concatenate([[0.0], *(d.changes.times for d in circuit.drives)]))
    lags = wanted - changes[np.searchsorted(changes, wanted) - 1]
    return Poles(float(lags.min()), float(wanted.max()))
