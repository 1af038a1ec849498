"""An observation operator becomes laws that add heads and flows to observations in each step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import InputError, suggest_name
from fem_pickle.models.engines.laws import Law, State, observed_entries
from fem_pickle.models.engines.linear import scaled_rows, scatter
from fem_pickle.models.modflow.balance import Balance, PackageFlows, StepBalance
from fem_pickle.models.modflow.inputs import Inputs, Timing
from fem_pickle.models.modflow.locator import Locator
from fem_pickle.models.observations.operator import ObservationOperator, StepWeights


@dataclass(frozen=True)
class FlowKey:
    """A flow is the net inflow from some packages, or with a `gauge` the outflow of that reach."""

    packages: tuple[str, ...]
    boundname: str | None = None
    reaches: tuple[int, int] | None = None  # from 0, and with the last
    gauge: int | None = None


class ObservedSteps:
    """A head is linear in time within a transient step, and a flow holds throughout its step.

    Attributes:
        steps: The step of each of the operator's entries, and `is_head` whether it is a head.
        is_saturated: Marks the cells that are wet at the start. A drained cell's head says little
            of the water table beside it.
    """

    def __init__(self, locator: Locator, operator: ObservationOperator) -> None:
        inputs, places, timing = locator.inputs, operator.places, locator.inputs.timing
        self.is_saturated = ~inputs.aquifer.is_convertible | (inputs.start > inputs.layout.bottom)
        at, self._keys = np.flatnonzero(places.cells >= 0), places.flow_keys
        heads = locator.interpolation(places.points[at], places.cells[at], self.is_saturated)
        self._heads = scatter(at, np.arange(len(at)), (len(places), len(at))) @ heads
        self.steps = steps = steps_at(timing, operator.times)
        self.is_head = places.cells[operator.place_of] >= 0
        earlier = (timing.ends[steps] - operator.times) / np.maximum(timing.lengths[steps], 1e-300)
        earlier *= self.is_head & ~timing.is_steady[timing.periods[steps]] & (earlier > 1e-9)
        # Column 0 stands for the starting heads, and column n + 1 for step n.
        entries, shape = np.arange(len(steps)), (len(steps), len(timing.ends) + 1)
        shares = scatter(entries, steps + 1, shape, 1 - earlier) + scatter(
            entries, steps, shape, earlier
        )
        self._weights = StepWeights(operator, sparse.csr_array(shares))

    def laws(self, balance: Balance, step: StepBalance, state: int, n: int) -> list[Law]:
        """Return what step n of one state adds to the observations."""
        found = []
        for lag in (0, 1) if n == 0 else (0,):
            observations, places, weights = self._weights.at(state, n + 1 - lag)
            if len(places) and (heads := scaled_rows(weights, self._heads[places])).nnz:
                found.append(observed_entries(heads, observations, lag))
            for row in np.flatnonzero(np.isin(places, list(self._keys))):
                key = cast(FlowKey, self._keys[places[row]])
                found += flow_laws(balance, step, key, observations[row], weights[row])
        return found


def steps_at(timing: Timing, times: Floats) -> Ints:
    """Return the step of each time. A step's end, give or take a table's digits, belongs to it."""
    slack = np.minimum(1e-6 * timing.ends, 1e-3 * np.r_[timing.lengths[1:], np.inf])
    return np.minimum(np.searchsorted(timing.ends + slack, times), len(timing.ends) - 1)


def budget_names(inputs: Inputs) -> list[str]:
    """Return the names of the packages and storages, as a budget lists them."""
    stored = ["sto_ss", "sto_sy"] if inputs.storage else []
    return [each.name for each in inputs.packages] + stored


def find_flow(
    inputs: Inputs, of: object, reaches: Sequence[int] | None, gauge: int | None, label: str
) -> FlowKey:
    """Return the flow that a package or a boundname stands for. Reaches count from 1."""
    word, known = str(of).lower(), {name: name for name in budget_names(inputs)}
    known |= {each.own_name: each.name for each in inputs.packages}
    if word in known:
        key = FlowKey((known[word],))
    else:
        names = {
            package.name: {
                str(n) for each in filter(None, package.periods) for n in set(each.names)
            }
            for package in inputs.packages
        }
        key = FlowKey(tuple(name for name, own in names.items() if word and word in own), word)
        if not key.packages:
            some = sorted(set().union(*names.values()) - {""})[:20]
            raise InputError(
                f"{label}: the model has no package or boundname '{of}'. "
                + suggest_name(word, [*known, *some])
            )
    if reaches is None and gauge is None:
        return key
    streams = [p for p in inputs.packages if p.kind == "sfr" and (p.name,) == key.packages]
    if not streams or key.boundname or (reaches is not None and gauge is not None):
        raise InputError(f"{label}: give either gauge or reaches, and for an SFR package alone.")
    count = len(streams[0].periods[0].cells)  # type: ignore[union-attr]
    first, last = reaches or (gauge or 0, gauge or 0)
    if not 1 <= first <= last <= count:
        raise InputError(
            f"{label}: {of} has the reaches 1 to {count}. Name some of them, in order."
        )
    return replace(key, gauge=first - 1) if gauge else replace(key, reaches=(first - 1, last - 1))


def flow_laws(
    balance: Balance, step: StepBalance, key: FlowKey, observation: int, weight: float
) -> list[Law]:
    """Return the laws that add a weighted flow to an observation."""
    if key.gauge is not None:
        stream = balance.streams[key.packages[0]]
        given = State(stream.leaving[[key.gauge]]), weight * stream.unit
        return [Law(np.multiply, given, np.array([observation]))]
    found = []
    for term in (each for each in step.terms if each.law.name in key.packages):
        is_counted: Bools = np.ones(len(term.law.into), bool)
        if key.boundname is not None:
            is_counted = np.asarray(term.names == key.boundname)
        if key.reaches is not None and term.rows is not None:
            is_counted = (key.reaches[0] <= term.rows) & (term.rows <= key.reaches[1])
        if len(places := np.flatnonzero(is_counted)):
            found += _of_term(step, term, places, observation, weight)
    return found


def _of_term(
    step: StepBalance, term: PackageFlows, places: Ints, observation: int, weight: float
) -> list[Law]:
    if not term.is_held:
        return [term.law.observed(places, weight, np.full(len(places), observation))]
    # A fixed head supplies whatever leaves its cell for another.
    counted, found = np.zeros(len(step.is_wet)), []
    counted[term.law.into[places]] = weight
    for law in step.connections:
        weights = counted[law.out_of] - counted[law.into]
        if len(some := np.flatnonzero(weights)):
            found.append(law.observed(some, weights[some], np.full(len(some), observation)))
    return found
