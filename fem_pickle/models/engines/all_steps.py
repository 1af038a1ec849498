"""The balances of all time steps form one system of equations, for PICKLE and cokriging."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.engines.laws import Sums
from fem_pickle.models.engines.steps import MOST_LAG, Run
from fem_pickle.models.engines.trajectory import Trajectory
from fem_pickle.models.interface import Observed
from fem_pickle.models.parameter_map import LinearisedMap
from fem_pickle.models.solvers.interface import Factor


@dataclass(frozen=True)
class AllSteps:
    """This class gives a `SteppedModel`'s `Equations`. A state holds one step after another."""

    map: LinearisedMap
    runs: Sequence[Run]
    n_observations: int
    trajectory: Callable[[int, Floats], Trajectory]

    def solve(self, states: Ints) -> Floats:
        found = (self.trajectory(state, self.map.mapped).states() for state in states)
        return np.array([np.concatenate([u[0] for _, u in each]) for each in found])

    def residual(self, u: Floats, state: int) -> Floats:
        pairs = zip(self.runs[state].steps, self._lagged(u, state), strict=True)
        return -np.concatenate([step.imbalance(states, self.map.mapped) for step, states in pairs])

    def jacobians(self, u: Floats, state: int) -> tuple[sparse.csr_array, sparse.csr_array]:
        pairs = zip(self.runs[state].steps, self._lagged(u, state), strict=True)
        found = [step.derivatives(states, self.map.mapped) for step, states in pairs]
        by_mapped = sparse.vstack([each.by_mapped for each in found], format="csr")
        by_state = sparse.vstack([_placed(each, n, len(u)) for n, each in enumerate(found)], "csr")
        return -self.map.chain(by_mapped), -by_state

    def observe(self, states: Floats) -> Observed:
        rows, width = self.n_observations, states.shape[1]
        value, by_state = np.zeros(rows), sparse.csr_array((rows, width))
        by_mapped = sparse.csr_array((rows, len(self.map.mapped)))
        for state, (u, run) in enumerate(zip(states, self.runs, strict=True)):
            for n, lagged in enumerate(self._lagged(u, state)):
                if (step := run.steps[n]).adds_to(np.arange(rows)):
                    found = step.observed_derivatives(rows, lagged, self.map.mapped)
                    value, by_mapped = value + found.value, by_mapped + found.by_mapped
                    by_state = by_state + _placed(found, n, width)
        return Observed(value, by_state, self.map.chain(by_mapped))

    def inverse(self) -> Factor:
        """Return the first run's factor. Its matrix is block triangular, so a sweep solves it."""
        trajectory, run = self.trajectory(0, self.map.mapped), self.runs[0]

        def sweep(sides: Floats, backwards: bool) -> Floats:
            found = sides.reshape(len(sides), len(run.steps), len(run.start)).copy()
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

        return Factor(lambda sides: sweep(sides, False), lambda sides: sweep(sides, True))

    def _lagged(self, u: Floats, state: int) -> list[list[Floats]]:
        """Return, for each step, its state and those before it."""
        start = self.runs[state].start
        every = [*[start] * MOST_LAG, *u.reshape(-1, len(start))]
        return [every[n : n + MOST_LAG + 1][::-1] for n in range(len(every) - MOST_LAG)]


def _placed(sums: Sums, step: int, width: int) -> sparse.csr_array:
    """Return one step's derivatives by the states, among the columns of all steps."""
    rows, size = sums.by_state[0].shape
    shifted = (
        sparse.csr_array((m.data, m.indices + (step - lag) * size, m.indptr), (rows, width))
        for lag, m in sums.by_state.items()
        if lag <= step
    )
    return sum(shifted, sparse.csr_array((rows, width)))
