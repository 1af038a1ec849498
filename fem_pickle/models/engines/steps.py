"""The stepped engine solves a sequence of time steps, each of which is a balance of flows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.engines.laws import Law, State, Sums, differentiate, total
from fem_pickle.models.solvers.choice import LinearSolvers
from fem_pickle.models.solvers.interface import Factor
from fem_pickle.models.solvers.newton import Newton

# No law looks further back than this many steps.
MOST_LAG = 2


class TimeStep(Protocol):
    """The engine asks this of a step. `states` are its own state, and then those before it."""

    def solve(
        self, newton: Newton, guess: Floats, before: Sequence[Floats], mapped: Floats
    ) -> Floats:
        """Return the state after this step, given the states before it, latest first."""

    def imbalance(self, states: Sequence[Floats], mapped: Floats) -> Floats:
        """Return what is zero at the solution."""

    def derivatives(self, states: Sequence[Floats], mapped: Floats) -> Sums:
        """Return the derivatives of the imbalance."""

    def factor(
        self, solvers: LinearSolvers, balance: Sums, state: Floats, mapped: Floats
    ) -> Factor:
        """Factor the derivative by the step's own state, negated, which `balance` holds."""

    def adds_to(self, observations: Ints) -> bool:
        """Say whether it adds to any of these observations."""

    def observe(self, count: int, states: Sequence[Floats], mapped: Floats) -> Floats:
        """Return what it adds to each of the `count` observations."""

    def observed_derivatives(self, count: int, states: Sequence[Floats], mapped: Floats) -> Sums:
        """Return that with its derivatives."""


@dataclass(frozen=True)
class Step:
    """A time step balances the inflows to each entry. With no storage it is steady.

    Attributes:
        held: A law whose "flows" are the levels of the entries that are given and have no balance.
        observed: Laws that add to the model's observations.
        label: Names the step in messages, such as "at time 30".
    """

    laws: Sequence[Law]
    held: Law | None = None
    observed: Sequence[Law] = ()
    label: str = ""

    def imbalance(self, states: Sequence[Floats], mapped: Floats) -> Floats:
        """Return the net inflow to each entry, given the state and those before it."""
        value = total(self.laws, len(states[0]), states, mapped)
        if self.held is not None:
            value[self.held.into] = self.held.flows(states, mapped) - states[0][self.held.into]
        return value

    def derivatives(
        self, states: Sequence[Floats], mapped: Floats, by_state_alone: bool = False
    ) -> Sums:
        """Return the imbalance with its derivatives."""
        size, held = len(states[0]), self.held
        if held is None:
            return differentiate(self.laws, size, states, mapped, by_state_alone)
        # This law makes room on the diagonal. The pattern then stays the same from step to step.
        diagonal = Law(np.negative, (State(held.into),), held.into)
        found = differentiate([*self.laws, diagonal], size, states, mapped, by_state_alone)
        is_held = np.zeros(size, bool)
        is_held[held.into] = True
        for matrix in (*found.by_state.values(), found.by_mapped):
            rows = np.repeat(np.arange(size), np.diff(matrix.indptr))
            entries = np.flatnonzero(is_held[rows])
            is_own = (matrix.indices[entries] == rows[entries]) & (matrix is found.by_state[0])
            matrix.data[entries] = -1.0 * is_own
        found.value[held.into] = held.flows(states, mapped) - states[0][held.into]
        if by_state_alone:
            return found
        by_mapped = found.by_mapped + differentiate([held], size, states, mapped).by_mapped
        return Sums(found.value, found.by_state, by_mapped)

    def solve(
        self, newton: Newton, guess: Floats, before: Sequence[Floats], mapped: Floats
    ) -> Floats:
        return newton.solve(
            lambda u: self.imbalance([u, *before], mapped),
            lambda u: -self.derivatives([u, *before], mapped, by_state_alone=True).by_state[0],
            guess,
            self.label,
        )

    def factor(
        self, solvers: LinearSolvers, balance: Sums, state: Floats, mapped: Floats
    ) -> Factor:
        return solvers.factor(-balance.by_state[0])

    def adds_to(self, observations: Ints) -> bool:
        return any(np.isin(law.into, observations).any() for law in self.observed)

    def observe(self, count: int, states: Sequence[Floats], mapped: Floats) -> Floats:
        return total(self.observed, count, states, mapped)

    def observed_derivatives(self, count: int, states: Sequence[Floats], mapped: Floats) -> Sums:
        return differentiate(self.observed, count, states, mapped)


@dataclass(frozen=True)
class Run[S: TimeStep]:
    """A run is the sequence of time steps that gives one state of a model.

    Attributes:
        start: The state before the first step, or a guess if that step is steady.
        steps: A sequence that may make them on demand, so that a long run holds none.
        outputs: The steps whose first `shown` entries make the model's state.
        floors: See `Newton`, also for `tolerance`.
    """

    start: Floats
    steps: Sequence[S]
    outputs: Ints
    shown: int
    solvers: LinearSolvers
    floors: Floats | None = None
    tolerance: float = 1e-12

    def newton(self) -> Newton:
        return Newton(self.solvers, self.floors, self.tolerance)
