"""A model with one more uncertain number: one that was certain, or a fault of all readings."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.inversion.problem import InverseProblem
from fem_pickle.models.interface import ForwardModel, Linearised
from fem_pickle.models.spaces import ScalarParameter

OFFSET, FACTOR = "observations.u offset", "observations.u factor"


def suspects_of(problem: InverseProblem, predicted: Floats) -> list["WithSuspect"]:
    """Collective."""
    readings, model, found = problem.readings, problem.model, []
    if (at_points := readings.places >= 0).any():
        size = float(
            np.ptp(np.r_[readings.values[at_points], predicted[at_points], problem.states.levels])
        )
        faults = (
            ScalarParameter(OFFSET, 0.0, std=size, meaning="offset"),
            ScalarParameter(FACTOR, 1.0, factor=3.0, meaning="factor"),
        )
        found += [WithSuspect(model, each, model, readings.rows[at_points]) for each in faults]
    if (freed := model.all_uncertain()) is not None:
        further = freed.parameters.scalars[len(problem.parameters.scalars) :]
        found += [WithSuspect(model, each, freed, np.empty(0, int)) for each in further]
    return found


class WithSuspect(ForwardModel):
    """The suspect is the last parameter: a number of `inner`, or a fault of its `faulty` rows."""

    def __init__(
        self, model: ForwardModel, suspect: ScalarParameter, inner: ForwardModel, faulty: Ints
    ) -> None:
        self.suspect, self.inner, self.faulty, self.states = suspect, inner, faulty, model.states
        self.parameters = replace(model.parameters, scalars=(*model.parameters.scalars, suspect))
        self.rows_per_product, self.least_gain = model.rows_per_product, model.least_gain

    def linearise(self, values: Floats) -> "SuspectSolution":
        return SuspectSolution(self, values, self.inner.linearise(self.widened(values)))

    def fingerprint(self) -> dict[str, str]:
        return self.inner.fingerprint()

    def change_across_cell(self, values: Floats) -> Floats | float:
        return self.inner.change_across_cell(self.widened(values))

    def widened(self, values: Floats) -> Floats:
        """The inner model's parameters."""
        further = self.inner.parameters.scalars[len(self.parameters.scalars) - 1 :]
        chosen = [each == self.suspect for each in further]
        return np.concatenate([values[..., :-1], values[..., -1:] * chosen], axis=-1)


class SuspectSolution:
    def __init__(self, model: WithSuspect, values: Floats, inner: Linearised) -> None:
        self._model, self._inner, self.states = model, inner, inner.states
        value, slope = model.suspect.at(values[-1]), model.suspect.slope(values[-1])
        self._factors, self._slopes, offsets = (
            np.ones_like(inner.predicted),
            *np.zeros((2, len(inner.predicted))),
        )
        if model.suspect.name == FACTOR:
            self._factors[model.faulty], self._slopes[model.faulty] = (
                value,
                slope * inner.predicted[model.faulty],
            )
        else:
            offsets[model.faulty], self._slopes[model.faulty] = value, slope
        self.predicted = self._factors * inner.predicted + offsets

    @cached_property
    def by_suspect(self) -> Floats:
        """The readings' change for one std of it."""
        return self.jvp(np.r_[np.zeros(len(self._model.parameters) - 1), 1.0])

    def jvp(self, change: Floats) -> Floats:
        return (
            self._factors * self._inner.jvp(self._model.widened(change)) + self._slopes * change[-1]
        )

    def vjp(self, weights: Floats) -> Floats:
        pulled = self._inner.vjp(self._factors * weights)[: len(self._model.parameters) - 1]
        return np.r_[pulled, weights @ self.by_suspect]

    def jacobian(self, rows: Ints) -> Floats:
        own, last = self._model.parameters.partition.cells, len(self._model.parameters) - 1
        local = (
            self._inner.jacobian(rows)[:, : np.count_nonzero(own < last)]
            * self._factors[rows, None]
        )
        return np.hstack([local, self.by_suspect[rows, None][:, : np.count_nonzero(own == last)]])

    def responses(self, changes: Floats, states: Ints) -> Floats:
        return self._inner.responses(self._model.widened(changes), states)
