"""Histories behind the model interface. Each rank solves them whole."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import SolveError
from fem_pickle.models.interface import ForwardModel
from fem_pickle.models.spaces import Cells, Parameters, States
from fem_pickle.models.stepping.history import History
from fem_pickle.models.stepping.knobs import Knobs
from fem_pickle.models.stepping.trajectory import Trajectory, room_for_tangents
from fem_pickle.models.stepping.unrolled import AllSteps, Unrolled


class SteppedModel(ForwardModel):
    """A state for each history: its moments, one after another. See `States.repeated`."""

    rows_per_product = 30

    def __init__(
        self,
        cells: Cells,
        knobs: Knobs,
        histories: Sequence[History],
        states: States,
        readings: int,
        inputs: Callable[[], dict[str, str]],
    ) -> None:
        """The histories have equally many steps, and `inputs` gives the fingerprint."""
        self.parameters, self.states = Parameters(cells, tuple(knobs.numbers)), states
        self.knobs, self.histories, self.readings, self._inputs = knobs, histories, readings, inputs
        self._guesses: list[Floats | None] = [None] * len(histories)

    def linearise(self, values: Floats) -> "SteppedSolution":
        found = SteppedSolution(self, values)
        self._guesses = [each.whole for each in found.trajectories]
        return found

    def fingerprint(self) -> dict[str, str]:
        return self._inputs()

    def trajectory(self, state: int, knobs: Floats) -> Trajectory:
        """Started from the last solution, if that leads anywhere."""
        history, guesses = self.histories[state], self._guesses[state]
        if guesses is not None:
            try:
                return Trajectory(history, knobs, self.readings, guesses)
            except SolveError:
                pass
        return Trajectory(history, knobs, self.readings)

    def with_all_steps(self) -> Self:
        """The same model, with every entry of every step in its states."""
        other, first = copy(self), self.histories[0]
        size, count, shown = len(first.start), len(first.steps), np.arange(first.shown)
        other.histories = [replace(h, moments=np.arange(count), shown=size) for h in self.histories]
        entries = np.r_[shown, np.zeros(size - first.shown, int)]
        other.states = self.states.repeated(count, entries)
        return other

    def unrolled(self) -> ForwardModel:
        whole = self.with_all_steps()
        return Unrolled(
            whole, AllSteps(whole.knobs, whole.histories, whole.readings, self.trajectory)
        )

    def bytes_per_rank(self, cells: int, ranks: int) -> float:
        size = len(self.histories[0].start) * cells / len(self.parameters.cells)
        one = 100 * size * np.log2(size + 1)  # a step's factor and derivatives
        steps = len(self.histories[0].steps) * len(self.histories)
        return 3 * one + min(one * steps, 8 * room_for_tangents())


class SteppedSolution:
    """The histories at one vector of parameters."""

    def __init__(self, model: SteppedModel, values: Floats) -> None:
        self._partition, self.setting = model.parameters.partition, model.knobs.at(values)
        self.trajectories = [
            model.trajectory(state, self.setting.knobs) for state in range(model.states.count)
        ]
        self.states = np.array([each.shown.ravel() for each in self.trajectories])
        self.predicted = np.sum([each.readings for each in self.trajectories], axis=0)

    def jvp(self, change: Floats) -> Floats:
        return self.jvps(change[None])[0]

    def vjp(self, weights: Floats) -> Floats:
        return self.vjps(weights[None])[0]

    def jvps(self, changes: Floats) -> Floats:
        knobs = self.setting.push(changes)
        return np.sum([each.push(knobs)[0] for each in self.trajectories], axis=0)

    def vjps(self, weights: Floats) -> Floats:
        return self._pull(sparse.csr_array(weights))

    def jacobian(self, rows: Ints) -> Floats:
        every = sparse.eye_array(len(self.predicted), format="csr")
        return self._partition.build(len(rows), lambda some: self._pull(every[rows[some]]))

    def responses(self, changes: Floats, states: Ints) -> Floats:
        knobs, shape = self.setting.push(changes), (len(changes), self.states.shape[1])
        return np.stack([self.trajectories[s].push(knobs)[1].reshape(shape) for s in states], 1)

    def _pull(self, weights: sparse.csr_array) -> Floats:
        return self.setting.pull(sum(each.pull(weights) for each in self.trajectories))  # type: ignore[arg-type]
