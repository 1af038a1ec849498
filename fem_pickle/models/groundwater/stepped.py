"""Flow with a water table, drains or rivers that disconnect: by Newton's method at each step."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import SolveError
from fem_pickle.models.groundwater.circuit import Circuit
from fem_pickle.models.groundwater.gauges import Tally
from fem_pickle.models.groundwater.model import SiteModel
from fem_pickle.models.groundwater.schedule import schedule_for
from fem_pickle.models.groundwater.water_table import Laws
from fem_pickle.models.stepping.history import History, Step
from fem_pickle.models.stepping.laws import Law, total
from fem_pickle.models.stepping.model import SteppedModel, SteppedSolution

# Steps for each tenfold time since a sudden change, from the fewest to the most.
_DENSITIES = (6, 12, 24, 48, 96)
# Steps keep their laws up to so many nodes in all.
_KEPT_NODES = 2e6


class WaterTableModel(SiteModel, SteppedModel):
    """All its states take the same steps."""

    def __init__(
        self, circuit: Circuit, tally: Tally, moments: Floats, density: int = _DENSITIES[1]
    ) -> None:
        SiteModel.__init__(self, circuit, tally, moments)
        self.laws, self.density, self._notes = Laws(circuit), density, list[str]()
        wanted, series = np.r_[tally.times, moments], [drive.changes for drive in circuit.drives]
        self.schedule = schedule_for(series, wanted, moments, density)
        steps, cells = np.searchsorted(self.schedule.ends, moments), self.parameters.cells
        floors = None if self.laws.is_confined else self.laws.bottoms
        histories = [
            History(self.laws.guess, _Steps(self, state), steps, len(cells), floors)
            for state in range(self.states.count)
        ]
        SteppedModel.__init__(
            self, cells, circuit.knobs, histories, self.states, len(tally), self.fingerprint
        )
        self._latest: list[Floats] = []

    def like(self, circuit: Circuit, tally: Tally, moments: Floats) -> Self:
        return type(self)(circuit, tally, moments, self.density)

    def linearise(self, values: Floats) -> SteppedSolution:
        self._latest[:] = [values]
        return SteppedModel.linearise(self, values)

    def refined(self, values: Floats, errors: Floats | float, share: float) -> Self:
        """With the fewest steps whose error is below `errors`, or a share of the changes."""
        if len(self.schedule.ends) == 1:
            return self
        coarse, before = self, None
        for density in _DENSITIES:
            fine = type(self)(self.circuit, self.tally, self.moments, density)
            try:
                found = fine.simulate(values)
            except SolveError:
                before = None
                continue
            seen = found.predicted if len(self.tally) else found.states.ravel()
            if before is not None:
                # Halving the steps takes away three quarters of their error.
                misses = np.abs(seen - before) * 4 / 3
                if np.all(misses <= np.maximum(errors, share * fine._changes(values))):
                    return coarse
            coarse, before = fine, seen
        coarse._notes.append(
            f"Even {len(coarse.schedule.ends):,} steps in time leave an error that matters. Check "
            "the series for typing errors, and the cells near the wells for running dry."
        )
        return coarse

    def _changes(self, values: Floats) -> Floats | float:
        """How much each reading's kind, or u, changes in time at most."""
        every = self.with_all_steps().simulate(values)
        u = every.states.reshape(self.states.count, len(self.schedule.ends), -1)
        if len(self.tally) == 0:
            return float(np.ptp(u, axis=1).max()) + 1e-9 * self.laws.depth
        is_flow = np.zeros(len(self.tally), bool)
        is_flow[self.tally.readings] = self.gauges.cells[self.tally.gauges] < 0
        heads = np.ptp(u[:, :, self.gauges.cells[self.gauges.heads]], axis=1).max(initial=0)
        flows = np.abs(every.predicted[is_flow]).max(initial=0)
        return np.where(is_flow, flows, heads + 1e-9 * self.laws.depth)

    def strengths(self, state: int, step: int) -> Floats:
        drives, ends = self.circuit.drives, self.schedule.ends
        found = [d.changes.mean(*ends[step - 1 : step + 1]) if step else d.initial for d in drives]
        return np.array(found) * [drive.state in (0, state) for drive in drives]

    @cached_property
    def taps(self) -> list[sparse.csr_array]:
        """For each state, (steps, pairs): the weight of each of `pairs` at each step."""
        tally, (distinct, which) = self.tally, np.unique(self.tally.times, return_inverse=True)
        spread, shape = self.schedule.interpolation(distinct), (len(distinct), len(self.pairs[0]))
        return [
            sparse.csr_array(
                spread.T
                @ sparse.csr_array((tally.weights[own], (which[own], self.pairs[1][own])), shape)
            )
            for own in (tally.states == state for state in range(self.states.count))
        ]

    @cached_property
    def pairs(self) -> tuple[Any, Any]:
        """The distinct pairs of a reading and a gauge, and that of each entry of the tally."""
        both = np.c_[self.tally.readings, self.tally.gauges]
        pairs, which = np.unique(both, axis=0, return_inverse=True)
        return pairs, which.ravel()

    def falls(self, values: Floats) -> Floats:
        (readings, gauges), beside = self.pairs[0].T, self.gauges.neighbours
        found, own = np.zeros((len(self.tally), beside.shape[1])), self.gauges.cells.clip(0)
        for taps, trajectory in zip(self.taps, self.linearise(values).trajectories, strict=True):
            for step, (u, *_) in trajectory.states():
                row = slice(*taps.indptr[step : step + 2])
                used = gauges[taps.indices[row]]
                falls = taps.data[row, None] * (u[beside[used]] - u[own[used], None])
                np.add.at(found, readings[taps.indices[row]], falls)
        return found

    def flows(self, values: Floats) -> tuple[Floats, dict[str, Floats]]:
        circuit, solution = self.circuit, self.linearise(values)
        shape, knobs = (self.states.count, len(self.moments)), solution.setting.knobs
        rows = np.zeros((*shape, circuit.n_rows))
        stores = {law.name: np.zeros((*shape, circuit.n_nodes)) for law in circuit.stores}
        for state, trajectory in enumerate(solution.trajectories):
            history = self.histories[state]
            for step, states in trajectory.states():
                for moment in np.flatnonzero(history.moments == step):
                    if history.steps[step].held is not None:
                        continue
                    _, anchors, inflows, *others = history.steps[step].laws
                    own = rows[state, moment]
                    np.add.at(own, circuit.anchor_rows, anchors.flows(states, knobs))
                    own[circuit.inflow_rows] = inflows.flows(states, knobs)
                    for law in (each for each in others if each.name in stores):
                        stores[law.name][state, moment] = total(
                            [law], circuit.n_nodes, states, knobs
                        )
        return rows, stores

    def notes(self) -> list[str]:
        """Of the last solution."""
        if self.laws.is_confined or not self._latest:
            return self._notes
        circuit, solution = self.circuit, self.linearise(self._latest[0])
        knobs, least = solution.setting.knobs, np.ones(len(circuit.inflow_rows))
        for history, trajectory in zip(self.histories, solution.trajectories, strict=True):
            for step, states in trajectory.states():
                if laws := history.steps[step].laws:
                    asked = laws[2].flows([np.full(circuit.n_nodes, np.inf)], knobs)
                    got = np.divide(
                        laws[2].flows(states, knobs), asked, where=asked != 0, out=least * 1
                    )
                    least = np.minimum(least, got)
        wiring = circuit.site.wiring
        terms = wiring.terms_of(circuit.inflow_rows)
        return self._notes + [
            f"{wiring.terms[n].label}: a cell runs nearly dry, so it gives as little as "
            f"{least[terms == n].min():.0%} of the water that is asked of it. Check the rate and "
            "aquifer.bottom."
            for n in np.unique(terms[least < 0.99])[:3]
        ]


class _Steps(Sequence[Step]):
    """Those of one state, made on demand."""

    def __init__(self, model: WaterTableModel, state: int) -> None:
        self._model, self._state, self._kept = model, state, dict[int, Step]()

    def __len__(self) -> int:
        return len(self._model.schedule.ends)

    def __getitem__(self, step: Any) -> Any:
        if step >= len(self):
            raise IndexError(step)
        found = self._kept.get(step) or self._made(step)
        if len(self._kept) * self._model.circuit.n_nodes < _KEPT_NODES:
            self._kept[step] = found
        return found

    def _made(self, step: int) -> Step:
        model, state = self._model, self._state
        laws, strengths, taps = model.laws, model.strengths(state, step), model.taps[state]
        row = slice(*taps.indptr[step : step + 2])
        readings, used = model.pairs[0][taps.indices[row]].T
        gauges = (
            laws.gauges(model.gauges, strengths, used, taps.data[row], readings)
            if len(used)
            else []
        )
        if step == 0 and model.circuit.site.start is not None:
            held = Law(lambda u: u, (laws.guess,), np.arange(len(laws.guess)))
            return Step([], held, gauges[:1])
        stores = laws.stores(model.schedule.rates(step)) if step else []
        inflows = laws.inflows(strengths)
        flows = [laws.inner, laws.anchors(strengths), inflows, *stores, *laws.shifts(inflows)]
        label = f"at time {model.schedule.ends[step]:g}" if step else "for the steady state"
        return Step(flows, None, gauges, label)
