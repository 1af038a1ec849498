"""Groundwater flow that is not linear runs on the stepped engine, with BDF2 in time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import SolveError
from fem_pickle.models.engines.laws import Law, total
from fem_pickle.models.engines.schedule import Schedule, schedule_for
from fem_pickle.models.engines.stepped import SteppedModel, SteppedSolution
from fem_pickle.models.engines.steps import Run, Step
from fem_pickle.models.groundwater.forward.model import FlowModel
from fem_pickle.models.groundwater.forward.system import FlowSystem
from fem_pickle.models.groundwater.forward.water_table import NonlinearLaws
from fem_pickle.models.groundwater.schemes.connections import PlaceWeights
from fem_pickle.models.observations.operator import ObservationOperator, StepWeights

# These are the steps for each tenfold time since a sudden change, from the fewest to the most.
DENSITIES = (6, 12, 24, 48, 96)
# A run keeps the laws of its steps up to so many nodes in all.
_KEPT_NODES = 2e6


class SteppedFlow(FlowModel, SteppedModel):
    """All its states take the same time steps, whose `density` is one of `DENSITIES`."""

    def __init__(
        self, system: FlowSystem, *given: Any, density: int = DENSITIES[1], **options: Any
    ) -> None:
        FlowModel.__init__(self, system, *given, **options)
        site = system.site
        self.laws, self.density, self._warnings = NonlinearLaws(system), density, list[str]()
        # The first step is steady, and may lack the conditions that a scenario adds after it.
        self.first = self.laws, self.weights
        if site.before is not None:
            before = system.on(replace(site, table=site.before))
            self.first = NonlinearLaws(before), self.weights_on(before)
        operator, outputs = _within_own_state(self.operator, site.is_in_time), self.outputs
        series, wanted = [case.scale for case in system.cases], np.r_[operator.times, outputs]
        self.schedule = schedule_for(series, wanted, outputs, density)
        if not site.is_in_time and operator.times.any():
            self.schedule, outputs = Schedule(np.arange(2.0), np.array([False, True])), outputs + 1
        self.step_weights = StepWeights(operator, self.schedule.interpolation(operator.times))
        steps, shown = np.searchsorted(self.schedule.ends, outputs), self.one_time.shape[1]
        floors = None if self.laws.is_confined else self.laws.bottoms
        runs = [
            Run(self.first[0].guess, _Steps(self, state), steps, shown, site.solvers, floors)
            for state in range(self.states.count)
        ]
        SteppedModel.__init__(self, system.parameter_map, runs, len(operator))
        self._latest: list[Floats] = []

    def like(self, system: FlowSystem, operator: ObservationOperator, **options: Any) -> Self:
        return super().like(system, operator, **{"density": self.density} | options)

    def linearise(self, values: Floats) -> SteppedSolution:
        self._latest[:] = [values]
        return SteppedModel.linearise(self, values)

    def differences(self, values: Floats) -> Floats:
        self.around_places.guesses = self.guesses
        return super().differences(values)

    def refined(self, values: Floats, errors: Floats | float, share: float) -> Self:
        """Return the model with the fewest steps that err less than `errors` or `share` allow."""
        if len(self.schedule.ends) == 1 or not self.system.site.is_in_time:
            return self
        coarse, before = self, None
        for density in DENSITIES:
            fine = self.like(self.system, self.operator, density=density)
            try:
                found = fine.simulate(values)
            except SolveError:
                before = None
                continue
            seen = found.predicted if len(self.operator) else found.states.ravel()
            if before is not None:
                # Halving the steps takes away three quarters of their error.
                error = np.abs(seen - before) * 4 / 3
                if np.all(error <= np.maximum(errors, share * fine._largest_changes(values))):
                    return coarse
            coarse, before = fine, seen
        coarse._warnings.append(
            f"Even {len(coarse.schedule.ends):,} steps in time leave an error that matters. Check "
            "the series for typing errors, and the cells near the wells for running dry."
        )
        return coarse

    def scales(self, system: FlowSystem, state: int, step: int) -> Floats:
        """Return the mean of each load case's scale over a step, or 0 if the state lacks it."""
        ends = self.schedule.ends[step - 1 : step + 1]
        found = [case.scale.mean(*ends) if step else case.initial for case in system.cases]
        acting = (0, state) if step or len(self.schedule.ends) == 1 else (0,)
        return np.array(found) * [case.state in acting for case in system.cases]

    def at_outputs(self, values: Floats, weights: PlaceWeights) -> tuple[Floats, dict[str, Floats]]:
        solution, every = self.linearise(values), np.arange(weights.nodes.shape[0])
        shape = (self.states.count, len(self.outputs))
        size = len(self.laws.guess)
        mapped = solution.map.mapped
        found = np.zeros((*shape, len(every)))
        releases = {law.name: np.zeros((*shape, size)) for law, _ in self.system.capacities()}
        for state, (run, trajectory) in enumerate(
            zip(self.runs, solution.trajectories, strict=True)
        ):
            for step, states in trajectory.states():
                if (output := run.outputs == step).any() and run.steps[step].held is None:
                    scales = self.scales(self.system, state, step)
                    laws = self.laws.observed(weights, scales, every, every, np.ones(len(every)))
                    found[state, output] = total(laws, len(every), states, mapped)
                    for law in (each for each in run.steps[step].laws if each.name):
                        releases[law.name][state, output] = total([law], size, states, mapped)
        return found, releases

    def solver_warnings(self) -> list[str]:
        """Return warnings on the steps, and on wells that failed in the last solution."""
        if self.laws.is_confined or not self._latest:
            return self._warnings
        solution = self.linearise(self._latest[0])
        table = self.system.site.table
        inflows = self.system.mesh.inflows
        least, every, mapped = np.ones(len(table)), np.arange(len(inflows)), solution.map.mapped
        for state, trajectory in enumerate(solution.trajectories):
            for step, states in trajectory.states():
                law = self.laws.inflows(self.scales(self.system, state, step), every)
                asked, got = (
                    np.bincount(inflows.rows, law.flows([u], mapped), len(table))
                    for u in (np.full(len(states[0]), np.inf), states[0])
                )
                least = np.minimum(least, np.divide(got, asked, where=asked != 0, out=least * 1))
        failing = [
            f"{each.label}: a cell runs nearly dry, so it gives as little as "
            f"{least[rows].min():.0%} of the water that is asked of it. Check the rate and "
            "aquifer.bottom."
            for each, rows in table.with_rows()
            if (least[rows] < 0.99).any()
        ]
        return self._warnings + failing[:3]

    def _largest_changes(self, values: Floats) -> Floats | float:
        """Return the largest change in time of each observation's kind, or else of u."""
        every, operator = self.with_all_steps().simulate(values), self.operator
        u = every.states.reshape(self.states.count, len(self.schedule.ends), -1)
        if len(operator) == 0:
            return float(np.ptp(u, axis=1).max()) + 1e-9 * self.laws.depth
        is_flow = np.zeros(len(operator), bool)
        is_flow[operator.observations] = operator.places.cells[operator.place_of] < 0
        heads = np.ptp(u[:, :, self.weights.nodes.indices], axis=1).max(initial=0)
        flows = np.abs(every.predicted[is_flow]).max(initial=0)
        return np.where(is_flow, flows, heads + 1e-9 * self.laws.depth)


def _within_own_state(operator: ObservationOperator, is_in_time: bool) -> ObservationOperator:
    """Let each drawdown count from the first step of its own state, as PICKLE needs.

    All states share that step. A steady problem then takes its experiments at a second, at time 1.
    """
    rows, own = operator.observations, np.zeros(len(operator), int)
    is_start = operator.are_drawdowns[rows] & (operator.states == 0) & (operator.times == 0)
    is_start &= operator.weights > 0
    np.maximum.at(own, rows, operator.states)
    times = operator.times if is_in_time or not is_start.any() else np.where(is_start, 0.0, 1.0)
    return replace(operator, states=np.where(is_start, own[rows], operator.states), times=times)


class _Steps(Sequence[Step]):
    """The time steps of one state are made on demand, and kept while memory allows."""

    def __init__(self, model: SteppedFlow, state: int) -> None:
        self._model, self._state, self._kept = model, state, dict[int, Step]()

    def __len__(self) -> int:
        return len(self._model.schedule.ends)

    def __getitem__(self, step: Any) -> Any:
        if step >= len(self):
            raise IndexError(step)
        found = self._kept.get(step) or self._made(step)
        if len(self._kept) * len(self._model.laws.guess) < _KEPT_NODES:
            self._kept[step] = found
        return found

    def _made(self, step: int) -> Step:
        model = self._model
        laws, weights = (model.laws, model.weights) if step else model.first
        scales = model.scales(laws.system, self._state, step)
        used = model.step_weights.at(self._state, step)
        observed = laws.observed(weights, scales, *used) if len(used[0]) else []
        if step == 0 and laws.system.site.start is not None:
            return Step(
                [], Law(np.positive, (laws.guess,), np.arange(len(laws.guess))), observed[:1]
            )
        storage = laws.storage(model.schedule.rates(step)) if step else []
        label = f"at time {model.schedule.ends[step]:g}"
        label = label if step and laws.system.site.is_in_time else "for the steady state"
        return Step([*laws.balance(scales), *storage], None, observed, label)
