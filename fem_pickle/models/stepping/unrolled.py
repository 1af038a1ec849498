"""A whole run as one large system of equations, for PICKLE and cokriging."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.interface import ForwardModel, Inverse, Linearised, Read
from fem_pickle.models.nodal.system import Factored
from fem_pickle.models.stepping.history import MOST_LAG, History
from fem_pickle.models.stepping.knobs import Knobs
from fem_pickle.models.stepping.laws import Sums, differentiate
from fem_pickle.models.stepping.trajectory import Trajectory


class Equations(Protocol):
    """Those of whole states. `values` are all parameters."""

    def solve(self, values: Floats, states: Ints) -> Floats: ...

    def residual(self, u: Floats, values: Floats, state: int) -> Floats: ...

    def jacobians(
        self, u: Floats, values: Floats, state: int
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """By the values and by u."""

    def read(self, states: Floats, values: Floats) -> Read: ...

    def inverse(self, values: Floats) -> Inverse: ...


class Unrolled(ForwardModel):
    """A model whose states hold all that it solves for, with their equations."""

    thread_safe, is_costly = False, True

    def __init__(self, model: ForwardModel, equations: Equations) -> None:
        self._model, self._equations = model, equations
        self.parameters, self.states = model.parameters, model.states

    def linearise(self, values: Floats) -> Linearised:
        return self._model.linearise(values)

    def fingerprint(self) -> dict[str, str]:
        return self._model.fingerprint()

    def alone(self) -> Self:
        return type(self)(self._model.alone(), self._equations)

    def bytes_per_rank(self, cells: int, ranks: int) -> float:
        return self._model.bytes_per_rank(cells, ranks)

    def ensemble(self, members: Floats, states: Ints, out: Floats | None = None) -> Floats:
        out = np.empty((len(members), len(states), self.states.shape[1])) if out is None else out
        for member, room in zip(members, out, strict=True):
            room[:] = self._equations.solve(member, states)
        return out

    def rest(self) -> None:
        pass

    def read(self, states: Floats, values: Floats) -> Read:
        return self._equations.read(states, values)

    def residual(self, states: Ints) -> "OwnRows":
        return OwnRows(self._equations, states, self.states.partition.cells, self)

    def inverse(self, values: Floats) -> Inverse:
        return self._equations.inverse(values)


class OwnRows:
    """This rank's rows of the equations. It assembles all, from whole vectors."""

    def __init__(self, equations: Equations, states: Ints, own: Ints, model: ForwardModel) -> None:
        self._equations, self._states, self._own = equations, states, own
        self.state_entries = np.r_[own, np.setdiff1d(np.arange(model.states.shape[1]), own)]
        self.parameter_entries = np.arange(len(model.parameters))
        self._order = np.argsort(self.state_entries)

    def value(self, states: Floats, values: Floats) -> Floats:
        pairs = zip(states[:, self._order], self._states, strict=True)
        return np.array([self._equations.residual(u, values, s)[self._own] for u, s in pairs])

    def jacobians(
        self, states: Floats, values: Floats
    ) -> list[tuple[sparse.csr_array, sparse.csr_array]]:
        pairs = zip(states[:, self._order], self._states, strict=True)
        found = [self._equations.jacobians(u, values, state) for u, state in pairs]
        if len(self._own) == len(self._order):
            return found
        return [(a[self._own], b[self._own][:, self.state_entries]) for a, b in found]


@dataclass(frozen=True)
class AllSteps:
    """The balances of every step of some histories."""

    knobs: Knobs
    histories: Sequence[History]
    readings: int
    trajectory: Callable[[int, Floats], Trajectory]

    def solve(self, values: Floats, states: Ints) -> Floats:
        knobs = self.knobs.at(values).knobs
        found = (self.trajectory(state, knobs).states() for state in states)
        return np.array([np.concatenate([u[0] for _, u in each]) for each in found])

    def residual(self, u: Floats, values: Floats, state: int) -> Floats:
        knobs, steps = self.knobs.at(values).knobs, self.histories[state].steps
        lagged = zip(steps, self._lagged(u, state), strict=True)
        return -np.concatenate([step.imbalance(states, knobs) for step, states in lagged])

    def jacobians(
        self, u: Floats, values: Floats, state: int
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        setting, steps = self.knobs.at(values), self.histories[state].steps
        lagged = zip(steps, self._lagged(u, state), strict=True)
        found = [step.derivatives(states, setting.knobs) for step, states in lagged]
        by_knobs = sparse.vstack([each.by_knobs for each in found], format="csr")
        by_state = sparse.vstack([_placed(each, n, len(u)) for n, each in enumerate(found)], "csr")
        return -by_knobs @ setting.matrix(), -by_state

    def read(self, states: Floats, values: Floats) -> Read:
        setting, rows, width = self.knobs.at(values), self.readings, states.shape[1]
        value, by_state = np.zeros(rows), sparse.csr_array((rows, width))
        by_knobs = sparse.csr_array((rows, self.knobs.size))
        for state, (u, history) in enumerate(zip(states, self.histories, strict=True)):
            for n, lagged in enumerate(self._lagged(u, state)):
                if gauges := history.steps[n].gauges:
                    found = differentiate(gauges, rows, lagged, setting.knobs)
                    value, by_knobs = value + found.value, by_knobs + found.by_knobs
                    by_state = by_state + _placed(found, n, width)
        return Read(value, by_state, by_knobs @ setting.matrix())

    def inverse(self, values: Floats) -> Factored:
        """That of the first history."""
        trajectory = self.trajectory(0, self.knobs.at(values).knobs)

        def sweep(sides: Floats, backwards: bool) -> Floats:
            count, size = len(self.histories[0].steps), len(self.histories[0].start)
            found = sides.reshape(len(sides), count, size).copy()
            for n, tangent in trajectory.tangents(backwards):
                lags = [(lag, m) for lag, m in tangent.balance.by_state.items() if 0 < lag <= n]
                if backwards:
                    found[:, n] = tangent.inverse.transposed(found[:, n])
                    for lag, matrix in lags:
                        found[:, n - lag] += found[:, n] @ matrix
                else:
                    for lag, matrix in lags:
                        found[:, n] += found[:, n - lag] @ matrix.T
                    found[:, n] = tangent.inverse.apply(found[:, n])
            return found.reshape(sides.shape)

        return Factored(lambda sides: sweep(sides, False), lambda sides: sweep(sides, True))

    def _lagged(self, u: Floats, state: int) -> list[list[Floats]]:
        """For each step, its state and those before it."""
        start = self.histories[state].start
        every = [*[start] * MOST_LAG, *u.reshape(-1, len(start))]
        return [every[n : n + MOST_LAG + 1][::-1] for n in range(len(every) - MOST_LAG)]


def _placed(sums: Sums, step: int, width: int) -> sparse.csr_array:
    """One step's derivatives by the states, among the columns of all steps."""
    rows, size = sums.by_state[0].shape
    shifted = (
        sparse.csr_array((m.data, m.indices + (step - lag) * size, m.indptr), (rows, width))
        for lag, m in sums.by_state.items()
        if lag <= step
    )
    return sum(shifted, sparse.csr_array((rows, width)))
