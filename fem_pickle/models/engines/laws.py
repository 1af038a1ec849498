"""A law is a flow written as a plain NumPy function of the state and of coefficients.

This file sums laws into the rows of a balance, and differentiates those sums by dual numbers.
`states` holds the present state and then the earlier ones. `mapped` is the vector m of the
parameter map.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.engines.assembly import Part, assemble
from fem_pickle.models.engines.duals import Dual, value_of
from fem_pickle.models.parameter_map import Coefficient


@dataclass(frozen=True)
class State:
    """This input of a law stands for some entries of the state, `lag` time steps ago."""

    entries: Ints
    lag: int = 0


type Input = State | Coefficient | Floats | float


@dataclass(frozen=True)
class Law:
    """A law gives a flow at some places, which enters the rows `into` and leaves `out_of`."""

    flow: Callable[..., Any]  # elementwise in its inputs: `duals.py` lists what it may use
    inputs: tuple[Input, ...]
    into: Ints
    out_of: Ints | None = None
    name: str = ""  # in the budget

    def flows(self, states: Sequence[Floats], mapped: Floats) -> Floats:
        """Return the flow at each place. With no state, `mapped` may have a row for each member."""
        found = self.flow(*(_gather(each, states, mapped) for each in self.inputs))
        shape = (*mapped.shape[:-1], len(self.into))
        return found if np.shape(found) == shape else np.full(shape, found)

    def observed(self, places: Ints, weights: Floats | float, observations: Ints) -> "Law":
        """Return the law that adds the weighted flows at some places to some observations."""
        inputs = (weights, *(at_places(each, places) for each in self.inputs))
        return Law(lambda weight, *rest: weight * self.flow(*rest), inputs, observations)


def at_places(given: Any, places: Ints) -> Any:
    """Return an input of a law for some of its places."""
    if isinstance(given, State):
        return replace(given, entries=given.entries[places])
    if isinstance(given, Coefficient):
        return given.take(places)
    return given[places] if np.ndim(given) else given


def observed_entries(weights: sparse.csr_array, observations: Ints, lag: int = 0) -> Law:
    """Return the law that adds each row of `weights`, times the state, to its observation."""
    rows = np.repeat(observations, np.diff(weights.indptr))
    return Law(np.multiply, (State(weights.indices.astype(int), lag), weights.data), rows)


def storage_release(
    volume: Callable[..., Any],
    entries: Ints,
    inputs: tuple[Input, ...],
    rates: Sequence[float],
    name: str = "storage",
    can_empty: bool = False,
) -> Law:
    """Return the law −dV/dt ≈ −Σ rates[lag] × V(u at lag), where V = volume(u, *inputs).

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
    """The sum of some laws in each row, with its derivatives."""

    value: Floats
    by_state: dict[int, sparse.csr_array]  # for each lag that matters
    by_mapped: sparse.csr_array


def total(laws: Sequence[Law], rows: int, states: Sequence[Floats], mapped: Floats) -> Floats:
    """Return the sum of some laws in each row."""
    value = np.zeros(rows)
    for law in laws:
        _add(value, law, law.flows(states, mapped))
    return value


def differentiate(
    laws: Sequence[Law],
    rows: int,
    states: Sequence[Floats],
    mapped: Floats,
    by_state_alone: bool = False,
) -> Sums:
    """Return the sum of some laws with its derivatives by all inputs, or by the present state."""
    value = np.zeros(rows)
    parts: dict[int | None, list[Part]] = {0: [], None: []}  # by lag, with None for coefficients
    for law in laws:
        inputs = [_gather(each, states, mapped) for each in law.inputs]
        for n, each in enumerate(law.inputs):
            is_present = isinstance(each, State) and each.lag == 0
            if is_present or (isinstance(each, State | Coefficient) and not by_state_alone):
                inputs[n] = Dual(inputs[n], {n: getattr(each, "weights", 1.0)})
        found = law.flow(*inputs)
        _add(value, law, np.broadcast_to(value_of(found), law.into.shape))
        for n, slopes in found.slopes.items() if isinstance(found, Dual) else ():
            given: Any = law.inputs[n]
            key, columns = (
                (given.lag, given.entries) if isinstance(given, State) else (None, given.index)
            )
            parts.setdefault(key, []).append((slopes, law.into, columns))
            if law.out_of is not None:
                parts[key].append((-1.0 * slopes, law.out_of, columns))
    by_mapped = assemble(parts.pop(None), (rows, len(mapped)))
    shape = rows, len(states[0]) if states else 0
    return Sums(value, {lag or 0: assemble(each, shape) for lag, each in parts.items()}, by_mapped)


def _gather(given: Input, states: Sequence[Floats], mapped: Floats) -> Any:
    if isinstance(given, State):
        return states[given.lag][given.entries]
    return given.value(mapped) if isinstance(given, Coefficient) else given


def _add(value: Floats, law: Law, flows: Floats) -> None:
    value += np.bincount(law.into, flows, len(value))
    if law.out_of is not None:
        value -= np.bincount(law.out_of, flows, len(value))
