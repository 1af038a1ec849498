"""A run is solved step by step, and differentiated by sweeps through time in bounded memory."""

import math
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats
from fem_pickle.models.engines.laws import Sums
from fem_pickle.models.engines.steps import MOST_LAG, Run
from fem_pickle.models.solvers.interface import Factor
from fem_pickle.numerics.machine import memory_of_process

# A trajectory may keep so many numbers of its states, and all together so many of their
# derivatives. Beyond that, states are solved again from checkpoints, and derivatives made again.
MOST_STATE_NUMBERS, MOST_TANGENT_NUMBERS = 1e7, 2e8
# The derivatives of all ranks may take this share of the machine's memory.
_MEMORY_SHARE = 0.25


@dataclass(frozen=True)
class Tangent:
    """One step's imbalance and its part of the observations, linearised about the solution."""

    balance: Sums
    observed: Sums
    inverse: Factor  # of the imbalance's derivative by the state, negated


class _TangentCache:
    """A trajectory's tangents take their memory from the trajectories used longest ago."""

    _all: ClassVar[list[weakref.ref["_TangentCache"]]] = []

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
    """Return how many numbers the tangents of this process may hold."""
    return min(MOST_TANGENT_NUMBERS, _MEMORY_SHARE * memory_of_process() / 8)


class Trajectory:
    """A trajectory is a run, solved for one mapped vector m.

    Attributes:
        predicted: What this run adds to each observation.
        shown: The output states, of shape (outputs, entries shown).
        whole: Every step's state, unless they are too many to keep.
    """

    def __init__(
        self, run: Run, mapped: Floats, observations: int, guesses: Floats | None = None
    ) -> None:
        """Solve the run. `guesses` are its states for an m nearby, of the first steps or of all."""
        self.run, self._mapped = run, mapped
        count, size = len(run.steps), len(run.start)
        self.whole = np.empty((count, size)) if count * size <= MOST_STATE_NUMBERS else None
        self._span = count if self.whole is not None else math.isqrt(count) + 1
        self._checkpoints: dict[int, list[Floats]] = {}
        self._tangents = _TangentCache()
        self.predicted = np.zeros(observations)
        self.shown = np.empty((len(run.outputs), run.shown))
        for n, states in self._march(0, count, [run.start] * MOST_LAG, guesses):
            if n % self._span == 0:
                self._checkpoints[n] = states[1:]
            if self.whole is not None:
                self.whole[n] = states[0]
            self.predicted += run.steps[n].observe(observations, states, mapped)
            self.shown[run.outputs == n] = states[0][: run.shown]

    def states(
        self, backwards: bool = False, end: int | None = None
    ) -> Iterator[tuple[int, list[Floats]]]:
        """Yield each step before `end`, with its state and those before it."""
        end = len(self.run.steps) if end is None else end
        for first in range(0, end, self._span)[:: -1 if backwards else 1]:
            if self.whole is None:
                last = min(first + self._span, end)
                found = list(self._march(first, last, self._checkpoints[first]))
            else:
                every = [*self._checkpoints[0], *self.whole]
                found = [(n, every[n : n + MOST_LAG + 1][::-1]) for n in range(end)]
            yield from found[:: -1 if backwards else 1]

    def tangents(
        self, backwards: bool = False, end: int | None = None
    ) -> Iterator[tuple[int, Tangent]]:
        """Yield each step before `end`, with its linearisation."""
        for n, states in self.states(backwards, end):
            if (found := self._tangents.by_step.get(n)) is None:
                step = self.run.steps[n]
                balance = step.derivatives(states, self._mapped)
                observed = step.observed_derivatives(len(self.predicted), states, self._mapped)
                inverse = step.factor(self.run.solvers, balance, states[0], self._mapped)
                found = Tangent(balance, observed, inverse)
                entries = sum(m.nnz for m in (*balance.by_state.values(), balance.by_mapped))
                self._tangents.keep(n, found, found.inverse.size + 2 * entries)
            yield n, found

    def push(self, changes: Floats) -> tuple[Floats, Floats]:
        """Return the changes of `predicted` and of `shown`, for rows of changes of m."""
        run, count, columns = self.run, len(changes), np.ascontiguousarray(changes.T)
        predicted = np.zeros((count, len(self.predicted)))
        shown = np.empty((count, *self.shown.shape))
        moved = [np.zeros((len(run.start), count))] * (MOST_LAG + 1)
        for n, tangent in self.tangents():
            moved = [moved[0], *moved[:-1]]
            side = _change(tangent.balance, columns, moved, skip=0)
            moved[0] = tangent.inverse.apply(side.T).T
            predicted += _change(tangent.observed, columns, moved).T
            shown[:, run.outputs == n] = moved[0][: run.shown].T[:, None]
        return predicted, shown

    def pull(self, weights: sparse.csr_array) -> Floats:
        """Return the gradient by m of each row of weights @ predicted, by one adjoint sweep."""
        steps, count = self.run.steps, weights.shape[0]
        gradients, wanted = np.zeros((len(self._mapped), count)), np.unique(weights.indices)
        sides = [np.zeros((len(self.run.start), count)) for _ in range(MOST_LAG + 1)]
        end = len(steps)
        while end and not steps[end - 1].adds_to(wanted):
            end -= 1
        # An observation has no adjoint after its own time, so rows join as the sweep meets them.
        order, is_live = np.empty(0, int), np.zeros(count, bool)
        for _, tangent in self.tangents(backwards=True, end=end):
            pairs = [(each, sides[lag]) for lag, each in tangent.observed.by_state.items()]
            pairs.append((tangent.observed.by_mapped, gradients))
            seeds = [(weights @ each, target) for each, target in pairs if each.nnz]
            is_new = ~is_live & np.any([np.diff(each.indptr) for each, _ in seeds], axis=0)
            order, is_live = np.r_[order, np.flatnonzero(is_new)], is_live | is_new
            for seed, target in seeds:
                if seed.nnz:
                    entries = seed[order].tocoo()
                    target[entries.col, entries.row] += entries.data
            if live := len(order):
                adjoints = tangent.inverse.transposed(sides[0][:, :live].T).T
                gradients[:, :live] += tangent.balance.by_mapped.T @ adjoints
                for lag, matrix in tangent.balance.by_state.items():
                    if lag:
                        sides[lag][:, :live] += matrix.T @ adjoints
            sides[0][:, :live] = 0
            sides = [*sides[1:], sides[0]]
        found = np.zeros((count, len(self._mapped)))
        found[order] = gradients[:, : len(order)].T
        return found

    def _march(
        self, first: int, end: int, before: list[Floats], guesses: Floats | None = None
    ) -> Iterator[tuple[int, list[Floats]]]:
        newton = self.run.newton()
        for n in range(first, end):
            guess = before[0]
            if guesses is not None and n < len(guesses):
                guess = guesses[n] + (before[0] - guesses[n - 1] if n else 0)
            u = self.run.steps[n].solve(newton, guess, before, self._mapped)
            yield n, [u, *before]
            before = [u, *before[:-1]]


def _change(sums: Sums, mapped: Floats, states: list[Floats], skip: int | None = None) -> Floats:
    """Return the change of some sums, for columns of changes of m and of the states."""
    found = sums.by_mapped @ mapped
    for lag, matrix in sums.by_state.items():
        if lag != skip:
            found += matrix @ states[lag]
    return found
