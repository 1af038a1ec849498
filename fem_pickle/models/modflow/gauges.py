"""What is read of a run: heads and flows, each added to a reading in some step."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import InputError, suggest_name
from fem_pickle.models.modflow.balance import Balance, Stage, Term
from fem_pickle.models.modflow.inputs import Inputs, Timing
from fem_pickle.models.stepping.laws import Law, State, picks


@dataclass(frozen=True)
class Outlet:
    """A net inflow to the aquifer, or with a `gauge` the flow out of that reach."""

    packages: tuple[str, ...]
    boundname: str | None = None
    reaches: tuple[int, int] | None = None  # from 0, and with the last
    gauge: int | None = None


@dataclass
class Gauges:
    """Of one run.

    Attributes:
        heads: Each has the steps, the readings, and for each of those a row of weights on the
            cells. Step -1 stands for the starting heads.
        flows: For each step, an outlet, a reading and a weight.
    """

    heads: list[tuple[Ints, Ints, sparse.csr_array]] = field(default_factory=list)
    flows: dict[int, list[tuple[Outlet, int, float]]] = field(default_factory=dict)

    @property
    def steps(self) -> int:
        """How many have to be solved."""
        return 1 + max([0, *self.flows, *(int(steps.max(initial=0)) for steps, *_ in self.heads)])

    def add_heads(
        self, timing: Timing, times: Floats, readings: Ints, weights: sparse.csr_array
    ) -> None:
        """Linear in time within a transient step."""
        steps = steps_at(timing, times)
        earlier = (timing.ends[steps] - times) / np.maximum(timing.lengths[steps], 1e-300)
        earlier *= ~timing.is_steady[timing.periods[steps]] & (earlier > 1e-9)
        for when, shares in ((steps, 1 - earlier), (steps - 1, earlier)):
            some = np.flatnonzero(shares)
            rows = sparse.csr_array(weights[some].multiply(shares[some, None]))
            self.heads.append((when[some], readings[some], rows))

    def add_flow(
        self, timing: Timing, time: float, outlet: Outlet, reading: int, weight: float
    ) -> None:
        """A flow holds throughout its step."""
        step = int(steps_at(timing, np.array(time)))
        self.flows.setdefault(step, []).append((outlet, reading, weight))

    def laws(self, balance: Balance, stage: Stage, n: int) -> list[Law]:
        found = []
        for steps, readings, weights in self.heads:
            for lag in (0, 1) if n == 0 else (0,):
                if len(some := np.flatnonzero(steps == n - lag)):
                    rows = weights[some].tocoo()
                    given = State(rows.col.astype(int), lag), rows.data
                    found.append(Law(np.multiply, given, readings[some][rows.row]))
        for outlet, reading, weight in self.flows.get(n, ()):
            found += flow_laws(balance, stage, outlet, reading, weight)
        return found


def steps_at(timing: Timing, times: Floats) -> Ints:
    """A time at which a step ends, give or take the digits of a table, belongs to that step."""
    slack = np.minimum(1e-6 * timing.ends, 1e-3 * np.r_[timing.lengths[1:], np.inf])
    return np.minimum(np.searchsorted(timing.ends + slack, times), len(timing.ends) - 1)


def budget_names(inputs: Inputs) -> list[str]:
    stored = ["sto_ss", "sto_sy"] if inputs.storage else []
    return [each.name for each in inputs.packages] + stored


def aliases(inputs: Inputs) -> dict[str, str]:
    """Each package's name by kind and count, under that and under its own name, which wins."""
    counted = {name: name for name in budget_names(inputs)}
    return counted | {each.own_name: each.name for each in inputs.packages}


def find_outlet(
    inputs: Inputs, of: object, reaches: Sequence[int] | None, gauge: int | None, label: str
) -> Outlet:
    """`of` is a package or a boundname. Reaches count from 1."""
    word, known = str(of).lower(), aliases(inputs)
    if word in known:
        outlet = Outlet((known[word],))
    else:
        names = {
            package.name: {
                str(n) for each in filter(None, package.periods) for n in set(each.names)
            }
            for package in inputs.packages
        }
        outlet = Outlet(tuple(name for name, own in names.items() if word and word in own), word)
        if not outlet.packages:
            some = sorted(set().union(*names.values()) - {""})[:20]
            raise InputError(
                f"{label}: the model has no package or boundname '{of}'. "
                + suggest_name(word, [*known, *some])
            )
    if reaches is None and gauge is None:
        return outlet
    streams = [p for p in inputs.packages if p.kind == "sfr" and (p.name,) == outlet.packages]
    if not streams or outlet.boundname or (reaches is not None and gauge is not None):
        raise InputError(f"{label}: give either gauge or reaches, and for an SFR package alone.")
    count = len(streams[0].periods[0].cells)  # type: ignore[union-attr]
    first, last = reaches or (gauge or 0, gauge or 0)
    if not 1 <= first <= last <= count:
        raise InputError(
            f"{label}: {of} has the reaches 1 to {count}. Name some of them, in order."
        )
    return (
        replace(outlet, gauge=first - 1)
        if gauge
        else replace(outlet, reaches=(first - 1, last - 1))
    )


def flow_laws(
    balance: Balance, stage: Stage, outlet: Outlet, reading: int, weight: float = 1.0
) -> list[Law]:
    if outlet.gauge is not None:
        stream = balance.streams[outlet.packages[0]]
        return [picks(stream.leaving[[outlet.gauge]], weight * stream.unit, np.array([reading]))]
    found = []
    for term in (each for each in stage.terms if each.law.name in outlet.packages):
        is_counted: Bools = np.ones(len(term.law.into), bool)
        if outlet.boundname is not None:
            is_counted = np.asarray(term.names == outlet.boundname)
        if outlet.reaches is not None and term.rows is not None:
            is_counted = (outlet.reaches[0] <= term.rows) & (term.rows <= outlet.reaches[1])
        if len(places := np.flatnonzero(is_counted)):
            found += _of_term(stage, term, places, reading, weight)
    return found


def _of_term(stage: Stage, term: Term, places: Ints, reading: int, weight: float) -> list[Law]:
    if not term.is_held:
        return [term.law.gauge(places, weight, np.full(len(places), reading))]
    # A fixed head supplies whatever leaves its cell for another.
    counted, found = np.zeros(len(stage.is_wet)), []
    counted[term.law.into[places]] = weight
    for law in stage.links:
        weights = counted[law.out_of] - counted[law.into]
        if len(some := np.flatnonzero(weights)):
            found.append(law.gauge(some, weights[some], np.full(len(some), reading)))
    return found
