"""A history solved for some knobs, and sweeps of its derivatives in bounded memory."""

import math
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats
from fem_pickle.models.nodal.system import Factored
from fem_pickle.models.stepping.factoring import factor, numbers_in_factor
from fem_pickle.models.stepping.history import MOST_LAG, History
from fem_pickle.models.stepping.laws import Sums, differentiate, total
from fem_pickle.models.stepping.newton import Newton
from fem_pickle.numerics.machine import memory_of_process

# Numbers that a trajectory may keep of its states, and that all together may keep of their
# derivatives. Beyond them, states are solved again from checkpoints, and derivatives made again.
MOST_STATE_NUMBERS, MOST_TANGENT_NUMBERS = 1e7, 2e8
# The share of the machine's memory that the derivatives of all its ranks may take.
_MEMORY_SHARE = 0.25


@dataclass(frozen=True)
class Tangent:
    """The derivatives of one step: of its imbalance, and of what it adds to the readings."""

    balance: Sums
    gauges: Sums
    inverse: Factored  # of the imbalance's derivative by the state, negated


class _Tangents:
    """Those that one trajectory keeps. It takes their room from those that were used longer ago."""

    _all: ClassVar[list[weakref.ref["_Tangents"]]] = []

    def __init__(self) -> None:
        self.by_step, self._numbers = dict[int, Tangent](), 0

    def keep(self, step: int, tangent: Tangent, numbers: int) -> None:
        others = [each for ref in self._all if (each := ref()) and each is not self]
        self._all[:] = map(weakref.ref, [*others, self])
        room = room_for_tangents() - self._numbers - numbers
        while others and sum(each._numbers for each in others) > room:
            oldest = others.pop(0)
            oldest.by_step, oldest._numbers = {}, 0
        if room >= 0:
            self.by_step[step], self._numbers = tangent, self._numbers + numbers


def room_for_tangents() -> float:
    """In numbers."""
    return min(MOST_TANGENT_NUMBERS, _MEMORY_SHARE * memory_of_process() / 8)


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
        self._tangents = _Tangents()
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
            if (found := self._tangents.by_step.get(n)) is None:
                step = self.history.steps[n]
                balance = step.derivatives(states, self._knobs)
                gauges = differentiate(step.gauges, len(self.readings), states, self._knobs)
                found = Tangent(balance, gauges, factor(-balance.by_state[0]))
                matrices = (*balance.by_state.values(), balance.by_knobs)
                numbers = numbers_in_factor(matrices[0]) + 2 * sum(each.nnz for each in matrices)
                self._tangents.keep(n, found, numbers)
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
        gradients, wanted = np.zeros((len(self._knobs), count)), np.unique(weights.indices)
        sides = [np.zeros((len(history.start), count)) for _ in range(MOST_LAG + 1)]
        end = len(history.steps)
        while end and not any(
            np.isin(law.into, wanted).any() for law in history.steps[end - 1].gauges
        ):
            end -= 1
        # A reading has no adjoint after its own time, so the rows join in as the sweep meets them.
        order, is_live = np.empty(0, int), np.zeros(count, bool)
        for _, tangent in self.tangents(backwards=True, end=end):
            seeds = [weights @ each for each in tangent.gauges.by_state.values()]
            seeds.append(weights @ tangent.gauges.by_knobs)
            is_new = ~is_live & np.any([np.diff(each.indptr) for each in seeds], axis=0)
            order, is_live = np.r_[order, np.flatnonzero(is_new)], is_live | is_new
            targets = [*(sides[lag] for lag in tangent.gauges.by_state), gradients]
            for seed, target in zip(seeds, targets, strict=True):
                if seed.nnz:
                    entries = seed[order].tocoo()
                    target[entries.col, entries.row] += entries.data
            if live := len(order):
                adjoints = tangent.inverse.transposed(sides[0][:, :live].T).T
                gradients[:, :live] += tangent.balance.by_knobs.T @ adjoints
                for lag, matrix in tangent.balance.by_state.items():
                    if lag:
                        sides[lag][:, :live] += matrix.T @ adjoints
            sides[0][:, :live] = 0
            sides = [*sides[1:], sides[0]]
        found = np.zeros((count, len(self._knobs)))
        found[order] = gradients[:, : len(order)].T
        return found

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
