"""A history solved for some knobs, and sweeps of its derivatives in bounded memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats
from fem_pickle.models.nodal.system import Factored
from fem_pickle.models.stepping.factoring import factor
from fem_pickle.models.stepping.history import MOST_LAG, History
from fem_pickle.models.stepping.laws import Sums, differentiate, total
from fem_pickle.models.stepping.newton import Newton

# Numbers that one trajectory may keep. Beyond them, states are solved again from checkpoints, and
# derivatives are made again.
MOST_STATE_NUMBERS, MOST_TANGENT_NUMBERS = 1e7, 2e7


@dataclass(frozen=True)
class Tangent:
    """The derivatives of one step: of its imbalance, and of what it adds to the readings."""

    balance: Sums
    gauges: Sums
    inverse: Factored  # of the imbalance's derivative by the state, negated


class Trajectory:
    """Its sweeps take rows of changes or weights.

    Attributes:
        readings: What this history adds to each.
        shown: Of shape (moments, entries shown).
        whole: Every step's state, unless they are too many to keep.
    """

    def __init__(
        self, history: History, knobs: Floats, readings: int, guesses: Floats | None = None
    ) -> None:
        """`guesses` are the whole states for knobs nearby, of the first steps or of all."""
        self.history, self._knobs = history, knobs
        count, size = len(history.steps), len(history.start)
        self.whole = np.empty((count, size)) if count * size <= MOST_STATE_NUMBERS else None
        self._span = count if self.whole is not None else math.isqrt(count) + 1
        self._checkpoints: dict[int, list[Floats]] = {}
        self._tangents: dict[int, Tangent] = {}
        self._most_tangents = MOST_TANGENT_NUMBERS / (size * (30 + 6 * math.log2(size + 1)))
        self.readings, self.shown = (
            np.zeros(readings),
            np.empty((len(history.moments), history.shown)),
        )
        for n, states in self._march(0, count, [history.start] * MOST_LAG, guesses):
            if n % self._span == 0:
                self._checkpoints[n] = states[1:]
            if self.whole is not None:
                self.whole[n] = states[0]
            self.readings += total(history.steps[n].gauges, readings, states, knobs)
            self.shown[history.moments == n] = states[0][: history.shown]

    def states(
        self, backwards: bool = False, end: int | None = None
    ) -> Iterator[tuple[int, list[Floats]]]:
        """Each step before `end`, with its state and those before it."""
        end = len(self.history.steps) if end is None else end
        for first in range(0, end, self._span)[:: -1 if backwards else 1]:
            if self.whole is None:
                found = list(
                    self._march(first, min(first + self._span, end), self._checkpoints[first])
                )
            else:
                every = [*self._checkpoints[0], *self.whole]
                found = [(n, every[n : n + MOST_LAG + 1][::-1]) for n in range(end)]
            yield from found[:: -1 if backwards else 1]

    def tangents(
        self, backwards: bool = False, end: int | None = None
    ) -> Iterator[tuple[int, Tangent]]:
        for n, states in self.states(backwards, end):
            if (found := self._tangents.get(n)) is None:
                step = self.history.steps[n]
                balance = step.derivatives(states, self._knobs)
                gauges = differentiate(step.gauges, len(self.readings), states, self._knobs)
                found = Tangent(balance, gauges, factor(-balance.by_state[0]))
                if len(self._tangents) < self._most_tangents:
                    self._tangents[n] = found
            yield n, found

    def push(self, changes: Floats) -> tuple[Floats, Floats]:
        """The changes of the readings and of what is shown, for changes of the knobs."""
        history, count = self.history, len(changes)
        readings, shown = (
            np.zeros((count, len(self.readings))),
            np.empty((count, *self.shown.shape)),
        )
        columns = np.ascontiguousarray(changes.T)
        moved = [np.zeros((len(history.start), count))] * (MOST_LAG + 1)
        for n, tangent in self.tangents():
            moved = [moved[0], *moved[:-1]]
            side = _change(tangent.balance, columns, moved, skip=0)
            moved[0] = tangent.inverse.apply(side.T).T
            readings += _change(tangent.gauges, columns, moved).T
            shown[:, history.moments == n] = moved[0][: history.shown].T[:, None]
        return readings, shown

    def pull(self, weights: sparse.csr_array) -> Floats:
        """The gradient by the knobs of each row's weighted sum of the readings."""
        history, count = self.history, weights.shape[0]
        gradients, wanted = np.zeros((count, len(self._knobs))), np.unique(weights.indices)
        sides = [np.zeros((count, len(history.start))) for _ in range(MOST_LAG + 1)]
        end = len(history.steps)
        while end and not any(
            np.isin(law.into, wanted).any() for law in history.steps[end - 1].gauges
        ):
            end -= 1
        for _, tangent in self.tangents(backwards=True, end=end):
            if tangent.gauges.by_knobs.nnz:
                gradients += weights @ tangent.gauges.by_knobs
            for lag, matrix in tangent.gauges.by_state.items():
                if matrix.nnz:
                    sides[lag] += weights @ matrix
            # A reading has no adjoint after its own time.
            if len(live := np.flatnonzero(sides[0].any(axis=1))):
                adjoints = tangent.inverse.transposed(sides[0][live])
                gradients[live] += adjoints @ tangent.balance.by_knobs
                for lag, matrix in tangent.balance.by_state.items():
                    if lag:
                        sides[lag][live] += adjoints @ matrix
            sides = [*sides[1:], np.zeros_like(sides[0])]
        return gradients

    def _march(
        self, first: int, end: int, before: list[Floats], guesses: Floats | None = None
    ) -> Iterator[tuple[int, list[Floats]]]:
        newton = Newton(self._knobs, self.history.floors, self.history.tolerance)
        for n in range(first, end):
            guess = before[0]
            if guesses is not None and n < len(guesses):
                guess = guesses[n] + (before[0] - guesses[n - 1] if n else 0)
            u = newton.solve(self.history.steps[n], guess, before)
            yield n, [u, *before]
            before = [u, *before[:-1]]


def _change(sums: Sums, knobs: Floats, states: list[Floats], skip: int | None = None) -> Floats:
    """For columns of changes."""
    found = sums.by_knobs @ knobs
    for lag, matrix in sums.by_state.items():
        if lag != skip:
            found += matrix @ states[lag]
    return found
