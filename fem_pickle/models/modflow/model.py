"""A MODFLOW model runs on the stepped engine.

Its log_k is the departure from the logarithm of the model's own K, so that a prior of zero mean is
centred on that field. Its state is the head in each cell at the last step that is observed.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import SolveError, list_names
from fem_pickle.models.digest import contents, digest
from fem_pickle.models.engines.stepped import SteppedModel, SteppedSolution
from fem_pickle.models.engines.steps import Run
from fem_pickle.models.engines.trajectory import Trajectory
from fem_pickle.models.inflows import TakesInflows
from fem_pickle.models.modflow import drying, stresses
from fem_pickle.models.modflow.balance import TOLERANCE, Balance
from fem_pickle.models.modflow.inflows import InflowPlaces
from fem_pickle.models.modflow.inputs import Package
from fem_pickle.models.modflow.locator import Locator
from fem_pickle.models.modflow.multipliers import Multipliers
from fem_pickle.models.modflow.observed import ObservedSteps
from fem_pickle.models.modflow.priors import ARRAYS, PackagePrior, fault_of
from fem_pickle.models.observations.operator import ObservationOperator
from fem_pickle.models.solvers.choice import LinearSolvers
from fem_pickle.models.spaces import Cells, Parameters, States

# The model keeps so many of its last solutions, and its first.
_REMEMBERED = 3


class ModflowModel(SteppedModel, TakesInflows):
    """The model has one state for each list of further packages in `scenarios`.

    Args:
        outputs: The steps that make up a state, if not the last that is observed.
        near: A model of the same simulation, whose last solution is this one's first guess.
    """

    def __init__(
        self,
        multipliers: Multipliers,
        locator: Locator,
        cells: Cells,
        solvers: LinearSolvers,
        operator: ObservationOperator,
        scenarios: Sequence[Sequence[Package]] = ((),),
        outputs: Ints | None = None,
        near: "ModflowModel | None" = None,
    ) -> None:
        self.multipliers, self.locator, self.solvers = multipliers, locator, solvers
        self.operator, self._near, inputs = operator, near, multipliers.inputs
        self.observed = ObservedSteps(locator, operator)
        self._scenarios, self._stated_outputs = scenarios, outputs
        last = int(self.observed.steps.max(initial=0))
        self._outputs = np.array([last]) if outputs is None else outputs
        self.steps = 1 + max(last, int(self._outputs.max()))
        every = (replace(inputs, packages=[*inputs.packages, *each]) for each in scenarios)
        self.balances = [Balance(each, multipliers) for each in every]
        wet = [self.balances[0].wet_at_start] * self.steps
        runs = [self._run(state, wet) for state in range(len(scenarios))]
        super().__init__(multipliers.parameter_map, runs, len(operator))
        held, levels = np.zeros(len(cells), bool), np.empty(0)
        if law := runs[0].steps[-1].held:
            held[law.into], levels = True, law.flows([], self.parameter_map.neutral())
        self.parameters = Parameters(cells, tuple(self.parameter_map.scalars))
        self.states = States(
            len(runs), cells.centroids, cells.volumes, cells.partition, held, levels
        )
        self.states = self.states if outputs is None else self.states.repeated(len(outputs))
        self.wet: list[Sequence[Bools]] = [wet] * len(runs)  # in each step of the last solution
        self._solved: dict[bytes, tuple[SteppedSolution, list[Sequence[Bools]]]] = {}
        self._first = b""
        # Layers trade K along flat valleys. A gain of 0.1 moves nothing by half its error bar.
        self.least_gain = min(0.1, 1e-7 * len(cells) * self.steps)

    def linearise(self, values: Floats) -> SteppedSolution:
        """Solve, or recall: a search returns to its last points, and often to the prior's mean."""
        key, known = values.tobytes(), self._solved
        if key not in known:
            if self._near is not None and self.guesses[0] is None:
                self.guesses = [self._near.guesses[0]] * len(self.runs)
            known[key] = super().linearise(values), list(self.wet)
        known[key] = found, wet = known.pop(key)
        for old in [*known][:-_REMEMBERED]:
            if old != self._first:
                del known[old]
        self._first, self.wet = self._first or key, list(wet)
        return found

    def trajectory(self, state: int, mapped: Floats) -> Trajectory:
        """Solve with every cell wet if that has a solution, and else find which cells dry."""
        balance, run = self.balances[state], self.runs[state]
        if not balance.can_dry.any():
            return super().trajectory(state, mapped)
        try:
            found, is_wet = super().trajectory(state, mapped), balance.wet_at_start
            dried = (
                drying.has_dried(balance, u[0], is_wet, run.steps[n]) for n, u in found.states()
            )
            if not any(each.any() for each in dried):
                self.wet[state] = [is_wet] * self.steps
                return found
        except SolveError:
            pass
        self.wet[state], guesses = drying.wet_cells(balance, mapped, self.steps, self.solvers)
        steps = self._run(state, self.wet[state]).steps
        return Trajectory(replace(run, steps=steps), mapped, self.n_observations, guesses)

    def fingerprint(self) -> dict[str, str]:
        priors = {
            name: each.model_dump_json(exclude=None if each.length else {"length"})
            for name, (_, each) in self.multipliers.priors.items()
        }
        own, unexplained = self.multipliers.inputs, self.multipliers.unexplained
        inputs = digest(contents(own if unexplained is None else [own, unexplained]))
        return {"the MODFLOW model": inputs, "modflow.uncertain": digest(contents(priors))}

    def further_fields(self, values: Floats) -> dict[str, Floats]:
        inputs, mapped = self.multipliers.inputs, self.parameter_map.apply(values)
        follows = mapped[: len(inputs.start)] if inputs.aquifer.k33_follows_k else 1.0
        own = {"k33": inputs.aquifer.k33 * follows}
        own |= {"ss": inputs.storage.ss, "sy": inputs.storage.sy} if inputs.storage else {}
        indices = {name: self.multipliers.of_array(name) for name in own}
        return {name: own[name] * (1 + mapped[i]) for name, i in indices.items() if i is not None}

    def observation_warnings(self, values: Floats, names: Sequence[str]) -> list[str]:
        if not self.balances[0].can_dry.any():
            return []
        self.linearise(values)
        operator, steps = self.operator, self.observed.steps
        cells = operator.places.cells[operator.place_of]
        heads = np.flatnonzero(self.observed.is_head)
        dry = [n for n in heads if not self.wet[operator.states[n]][steps[n]][cells[n]]]
        distinct = dict.fromkeys(names[n] for n in np.sort(operator.observations[dry]))
        return [
            "These heads lie in cells that are dry, so the model gives the cells' bottoms for "
            f"them: {list_names(distinct)}. Place them in a lower layer, or run the model with "
            "NEWTON."
        ] * bool(distinct)

    def alone(self) -> Self:
        return super().alone()._without_memory()

    def with_all_steps(self) -> Self:
        return super().with_all_steps()._without_memory()

    def change_across_cell(self, values: Floats) -> Floats | float:
        """Return √2 × the RMS difference of head to the neighbours, or 0 for a change."""
        operator, count = self.operator, len(self.operator)
        entries = np.bincount(operator.observations).clip(1)
        mean_state = np.bincount(operator.observations, operator.states) / entries
        heads = np.flatnonzero(
            self.observed.is_head & (operator.states == mean_state[operator.observations])
        )
        if len(heads) == 0:
            return 0.0
        cells = operator.places.cells[operator.place_of[heads]]
        differences, owners, _ = self.locator.differences(cells, self.observed.is_saturated)
        steps = self.observed.steps[heads[owners]]
        observations = operator.observations[heads[owners]]
        squares = np.zeros(len(steps))
        for n, states in self.linearise(values).trajectories[0].states():
            if len(some := np.flatnonzero(steps == n)):
                squares[some] = (differences[some] @ states[0][: differences.shape[1]]) ** 2
        counts = np.maximum(np.bincount(observations, minlength=count), 1)
        return np.sqrt(2 * np.bincount(observations, squares, count) / counts)

    def all_uncertain(self) -> "ModflowModel | None":
        inputs, priors, further = self.multipliers.inputs, self.multipliers.priors, {}
        is_transient = not inputs.timing.is_steady[inputs.timing.periods[: self.steps]].all()
        for name in ARRAYS:
            prior = PackagePrior(factor=3 if name == "sy" else 10)
            matters = is_transient or name not in ("ss", "sy")
            if not fault_of(inputs, name, "array", prior) and matters:
                further[name] = name, prior
        spread = float(np.ptp(self.simulate(np.zeros(len(self.parameters))).states)) or 1.0
        for each in inputs.packages:
            factor = None if each.kind == "chd" else 3 if each.kind in ("wel", "rch", "evt") else 10
            std = spread / 2 if each.kind in stresses.LEVELS else None
            is_a_key = each.own_name.replace("_", "a").replace("-", "a").isalnum()
            key = each.own_name if is_a_key else each.name
            further[each.name] = key, PackagePrior(factor=factor, std=std)
        if not (further := {name: each for name, each in further.items() if name not in priors}):
            return None
        return self._with(self.multipliers.with_priors(further))

    def throughput(self, values: Floats) -> float:
        """Return the sum of all inflows, as a mean over the time steps up to the last one read."""
        if not self.recharge_areas().any():
            return 0.0
        found, inflow = self.linearise(values), 0.0
        for n, states in found.trajectories[0].states():
            terms = self.balances[0].of_step(n, self.wet[0][n]).inflows(states, found.map.mapped)
            inflow += sum(flows.clip(min=0).sum() for _, flows in terms)
        return float(inflow / self.steps)

    def source_weights(self) -> Floats:
        return self._inflow_places.wells

    def recharge_areas(self) -> Floats:
        return self._inflow_places.recharge

    def closed_sides(self) -> Floats:
        return self._inflow_places.sides

    def with_inflows(self, spread: sparse.csr_array, root: Floats) -> "ModflowModel":
        return self._with(self.multipliers.with_inflows(spread, root))

    @cached_property
    def _inflow_places(self) -> InflowPlaces:
        """Return where inflows may enter, judged by the run of the model as it is given."""
        found, balance = self.linearise(np.zeros(len(self.parameters))), self.balances[0]
        lowest, is_free = np.full(balance.cells, np.inf), np.ones(balance.cells, bool)
        for n, states in found.trajectories[0].states():
            lowest = np.minimum(lowest, states[0][: balance.cells])
            is_free &= balance.of_step(n, self.wet[0][n]).is_free
        return InflowPlaces.of(self.multipliers.inputs, lowest, is_free)

    def _with(self, multipliers: Multipliers) -> "ModflowModel":
        parts = multipliers, self.locator, self.parameters.cells, self.solvers, self.operator
        return ModflowModel(*parts, self._scenarios, self._stated_outputs, near=self)

    def _without_memory(self) -> Self:
        self._solved, self.wet = {}, list(self.wet)
        return self

    def _run(self, state: int, wet: Sequence[Bools]) -> Run:
        balance = self.balances[state]
        every = enumerate(balance.of_step(n, is_wet) for n, is_wet in enumerate(wet))
        steps = [
            replace(each.step, observed=self.observed.laws(balance, each, state, n))
            for n, each in every
        ]
        return Run(
            balance.start,
            steps,
            self._outputs,
            balance.cells,
            self.solvers,
            balance.floors,
            TOLERANCE,
        )
