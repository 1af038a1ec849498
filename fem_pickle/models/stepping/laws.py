"""Flows as plain NumPy functions of the state and the knobs, and their sums with derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.stepping.assembly import Part, assemble
from fem_pickle.models.stepping.duals import Dual, value_of


@dataclass(frozen=True)
class State:
    """An input of a law: some entries of the state, `lag` steps ago."""

    entries: Ints
    lag: int = 0


@dataclass(frozen=True)
class Coefficient:
    """An input of a law: base + weights × knobs. Each is one for all places, or one for each."""

    base: Floats | float
    knobs: Ints | int
    weights: Floats | float = 1.0


type Input = State | Coefficient | Floats | float


@dataclass(frozen=True)
class Law:
    """A flow at each of some places. It adds to the rows `into`, and takes from `out_of`."""

    flow: Callable[..., Any]  # of the inputs, place by place: see `Dual` for what it may use
    inputs: tuple[Input, ...]
    into: Ints
    out_of: Ints | None = None
    name: str = ""  # in the budget

    def flows(self, states: Sequence[Floats], knobs: Floats) -> Floats:
        """At each place, for the state and those before it."""
        found = self.flow(*(_gather(each, states, knobs) for each in self.inputs))
        return found if np.shape(found) == self.into.shape else np.full(self.into.shape, found)

    def gauge(self, places: Ints, weights: Floats | float, readings: Ints) -> "Law":
        """The law that adds the flows of some places, times weights, to some readings."""
        inputs = (weights, *(at_places(each, places) for each in self.inputs))
        return Law(lambda weight, *rest: weight * self.flow(*rest), inputs, readings)


def at_places(given: Any, places: Ints) -> Any:
    """An input, for some of its places."""
    if isinstance(given, State):
        return replace(given, entries=given.entries[places])
    if isinstance(given, Coefficient):
        return Coefficient(*(at_places(each, places) for each in vars(given).values()))
    return given[places] if np.ndim(given) else given


def picks(entries: Ints, weights: Floats | float, readings: Ints) -> Law:
    """The law that adds some entries of the state, times weights, to some readings."""
    return Law(np.multiply, (State(entries), weights), readings)


def storing(
    volume: Callable[..., Any],
    entries: Ints,
    inputs: tuple[Input, ...],
    rates: Sequence[float],
    name: str = "storage",
    can_empty: bool = False,
) -> Law:
    """The release from volume(u, *inputs), whose change in time is Σ rates[lag] × that at `lag`.

    If it `can_empty`, a steep fall in the steps before is never carried on to a volume below zero.
    """
    lags = len(rates)

    def release(*given: Any) -> Any:
        now, *before = (volume(u, *given[lags:]) for u in given[:lags])
        # The rates add up to zero, so differences serve and keep the digits.
        found = sum(rate * (now - then) for rate, then in zip(rates[1:], before, strict=True))
        if can_empty and lags > 2:
            return np.maximum(found, rates[0] * (before[0] / 2 - now))
        return found

    states = (State(entries, lag) for lag in range(lags))
    return Law(release, (*states, *inputs), entries, name=name)


@dataclass(frozen=True)
class Sums:
    """What some laws add to each row, with the derivatives that were asked for."""

    value: Floats
    by_state: dict[int, sparse.csr_array]  # for each lag that matters
    by_knobs: sparse.csr_array


def total(laws: Sequence[Law], rows: int, states: Sequence[Floats], knobs: Floats) -> Floats:
    """What some laws add to each row."""
    value = np.zeros(rows)
    for law in laws:
        _add(value, law, law.flows(states, knobs))
    return value


def differentiate(
    laws: Sequence[Law],
    rows: int,
    states: Sequence[Floats],
    knobs: Floats,
    by_state_alone: bool = False,
) -> Sums:
    """By all inputs, or by the present state alone."""
    value = np.zeros(rows)
    parts: dict[int | None, list[Part]] = {0: [], None: []}  # by lag, or knobs
    for law in laws:
        inputs = [_gather(each, states, knobs) for each in law.inputs]
        for n, each in enumerate(law.inputs):
            is_present = isinstance(each, State) and each.lag == 0
            if is_present or (isinstance(each, State | Coefficient) and not by_state_alone):
                inputs[n] = Dual(inputs[n], {n: getattr(each, "weights", 1.0)})
        found = law.flow(*inputs)
        _add(value, law, np.broadcast_to(value_of(found), law.into.shape))
        for n, slopes in found.slopes.items() if isinstance(found, Dual) else ():
            given: Any = law.inputs[n]
            key, columns = (
                (given.lag, given.entries) if isinstance(given, State) else (None, given.knobs)
            )
            parts.setdefault(key, []).append((slopes, law.into, columns))
            if law.out_of is not None:
                parts[key].append((-1.0 * slopes, law.out_of, columns))
    by_knobs = assemble(parts.pop(None), (rows, len(knobs)))
    shape = rows, len(states[0]) if states else 0
    return Sums(value, {lag or 0: assemble(each, shape) for lag, each in parts.items()}, by_knobs)


def _gather(given: Input, states: Sequence[Floats], knobs: Floats) -> Any:
    if isinstance(given, State):
        return states[given.lag][given.entries]
    if isinstance(given, Coefficient):
        return given.base + given.weights * knobs[given.knobs]
    return given


def _add(value: Floats, law: Law, flows: Floats) -> None:
    value += np.bincount(law.into, flows, len(value))
    if law.out_of is not None:
        value -= np.bincount(law.out_of, flows, len(value))
