"""The stepped engine solves nonlinear flow by Newton's method in each time step.

Its derivatives are exact for the discrete steps. Each rank solves a whole run.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import SolveError
from fem_pickle.models.engines.all_steps import AllSteps
from fem_pickle.models.engines.residual import AllAtOnce
from fem_pickle.models.engines.steps import Run
from fem_pickle.models.engines.trajectory import Trajectory, room_for_tangents
from fem_pickle.models.interface import ForwardModel
from fem_pickle.models.parameter_map import ParameterMap


class SteppedModel(ForwardModel):
    """A stepped model has one `Run` of time steps for each state, such as each experiment.

    A state is that run's solution at its output steps. A subclass sets `parameters` and `states`.
    """

    parameter_map: ParameterMap
    rows_per_product = 30
    cost_per_unknown = 30.0  # several steps of Newton's method

    def __init__(self, parameter_map: ParameterMap, runs: Sequence[Run], observations: int) -> None:
        """Take runs with equally many steps, and the number of observations that they add to."""
        self.parameter_map, self.runs, self.n_observations = parameter_map, runs, observations
        self.guesses: list[Floats | None] = [None] * len(runs)  # the last solutions

    def linearise(self, values: Floats) -> "SteppedSolution":
        found = SteppedSolution(self, values)
        self.guesses = [each.whole for each in found.trajectories]
        return found

    def trajectory(self, state: int, mapped: Floats) -> Trajectory:
        """Solve one run, starting from its last solution and afresh if that fails."""
        run, guesses = self.runs[state], self.guesses[state]
        if guesses is not None:
            try:
                return Trajectory(run, mapped, self.n_observations, guesses)
            except SolveError:
                pass
        return Trajectory(run, mapped, self.n_observations)

    def with_all_steps(self) -> Self:
        """Return the same model, with every entry of every step in its states."""
        other, first = copy(self), self.runs[0]
        size, count = len(first.start), len(first.steps)
        other.runs = [replace(run, outputs=np.arange(count), shown=size) for run in self.runs]
        entries = np.r_[np.arange(first.shown), np.zeros(size - first.shown, int)]
        other.states = self.states.repeated(count, entries)
        return other

    def all_at_once(self) -> ForwardModel:
        """Return the model whose residual holds the equations of all steps, as PICKLE needs."""
        whole = self.with_all_steps()

        def equations(values: Floats) -> AllSteps:
            at = self.parameter_map.at(values)
            return AllSteps(at, whole.runs, self.n_observations, self.trajectory)

        return AllAtOnce(whole, equations)

    def bytes_per_rank(self, cells: int, ranks: int) -> float:
        size = len(self.runs[0].start) * cells / len(self.parameters.cells)
        one = 100 * size * np.log2(size + 1)  # a step's factor and derivatives
        steps = len(self.runs[0].steps) * len(self.runs)
        return 3 * one + min(one * steps, 8 * room_for_tangents())


class SteppedSolution:
    """The runs at one vector of parameters, with their tangent and adjoint models."""

    def __init__(self, model: SteppedModel, values: Floats) -> None:
        self._partition, self.map = model.parameters.partition, model.parameter_map.at(values)
        self.trajectories = [model.trajectory(s, self.map.mapped) for s in range(len(model.runs))]
        self.states = np.array([each.shown.ravel() for each in self.trajectories])
        self.predicted = np.sum([each.predicted for each in self.trajectories], axis=0)

    def jvp(self, change: Floats) -> Floats:
        return self.jvps(change[None])[0]

    def vjp(self, weights: Floats) -> Floats:
        return self.vjps(weights[None])[0]

    def jvps(self, changes: Floats) -> Floats:
        mapped = self.map.push(changes)
        return np.sum([each.push(mapped)[0] for each in self.trajectories], axis=0)

    def vjps(self, weights: Floats) -> Floats:
        return self._pull(sparse.csr_array(weights))

    def jacobian(self, rows: Ints) -> Floats:
        every = sparse.eye_array(len(self.predicted), format="csr")
        return self._partition.build(len(rows), lambda some: self._pull(every[rows[some]]))

    def responses(self, changes: Floats, states: Ints) -> Floats:
        mapped, shape = self.map.push(changes), (len(changes), self.states.shape[1])
        return np.stack([self.trajectories[s].push(mapped)[1].reshape(shape) for s in states], 1)

    def _pull(self, weights: sparse.csr_array) -> Floats:
        """Return weights @ J, by one adjoint sweep backwards through each run."""
        return self.map.pull(sum(each.pull(weights) for each in self.trajectories))  # type: ignore[arg-type]
