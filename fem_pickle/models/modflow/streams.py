"""Streams are routed as in SFR: by rectangular reaches at Manning's depth, which store no water.

The state gains each reach's inflow from upstream, its outflow, and what is left after each
diversion. They are measured in the flow at unit depth, so that they are about as large as heads.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.models.engines.duals import chain, value_of
from fem_pickle.models.engines.laws import Law, State
from fem_pickle.models.modflow.inputs import Package
from fem_pickle.models.modflow.multipliers import Indices, scaled

# What a diversion takes of the flow that is left, for the amount that it asks.
DIVERTED: dict[str, Callable[[Any, Any], Any]] = {
    "fraction": lambda left, asked: left * asked,
    "excess": lambda left, asked: np.maximum(left - asked, 0),
    "threshold": lambda left, asked: np.where(left < asked, 0.0, asked),
    "upto": lambda left, asked: np.minimum(left, asked),
}


class Stream:
    """A stream is one SFR package. Its part of the state begins at the entry `first`."""

    def __init__(self, package: Package, first: int) -> None:
        entries = next(each for each in package.periods if each is not None)
        self.package, count = package, len(entries.cells)
        self.inflows, self.outflows = first + np.arange(2 * count).reshape(2, count)
        self.size = 2 * count + len(package.diversions)
        self.leaving = self.outflows.copy()  # for the reaches downstream, after any diversions
        for n, (reach, *_) in enumerate(package.diversions):
            self.leaving[reach] = first + 2 * count + n
        self.unit = float(np.max(self._conveyance(package.at(entries, 0))))

    def laws(
        self, cells: Ints, columns: Mapping[str, Floats], indices: Indices
    ) -> tuple[Law, Ints, list[Law]]:
        """Return the leakage into `cells`, the reaches that have any, and the laws of routing."""
        unit, is_on, areas = self.unit, columns["status"] > 0, columns["rlen"] * columns["rwid"]
        gains = (columns["rainfall"] - columns["evaporation"]) * areas
        gains += columns["inflow"] + columns["runoff"]
        beds = columns["rhk"] * areas / np.where(columns["rbth"] > 0, columns["rbth"], np.inf)
        leaky, on = np.flatnonzero(is_on & (cells >= 0) & (beds > 0)), np.flatnonzero(is_on)

        def supply(inflow: Any, gain: Floats) -> Any:
            return np.maximum(unit * inflow + gain, 0)

        leakage = Law(
            lambda inflow, given, gain, *rest: _leakage(
                supply(inflow, given), supply(inflow, gain), *rest
            ),
            (
                State(self.inflows[leaky]),
                columns["inflow"][leaky],
                gains[leaky],
                State(cells[leaky]),
                scaled(beds[leaky], None if indices.factors is None else indices.factors[leaky]),
                columns["rtp"][leaky],
                (columns["rtp"] - columns["rbth"])[leaky],
                self._conveyance(columns)[leaky],
            ),
            cells[leaky],
            self.outflows[leaky],
            self.package.name,
        )
        every = self.inflows[0] + np.arange(self.size)
        routing = [
            Law(lambda flow: -unit * flow, (State(every),), every),
            Law(supply, (State(self.inflows[on]), gains[on]), self.outflows[on]),
            *self._onwards(columns, is_on),
        ]
        return leakage, leaky, [law for law in routing if len(law.into)]

    def _onwards(self, columns: Mapping[str, Floats], is_on: Bools) -> Iterator[Law]:
        """Yield the flows downstream: diversions take theirs in turn, and the rest is shared."""
        unit, left, package = self.unit, self.outflows.copy(), self.package
        for n, (reach, target, rule) in enumerate(package.diversions):
            rest = np.array([self.outflows[-1] + 1 + n])
            given = State(left[[reach]]), columns["diverted"][[n]]
            yield Law(lambda flow: unit * flow, given[:1], rest)
            yield Law(
                lambda flow, asked, rule=rule: DIVERTED[rule](unit * flow, asked),
                given,
                self.inflows[[target]],
                rest,
            )
            left[reach] = rest[0]
        source, into = np.empty((2, 0), int) if package.joins is None else package.joins
        shares = columns["ustrf"][into] * is_on[into]
        shares /= np.maximum(np.bincount(source, shares)[source], 1e-300)
        yield Law(np.multiply, (State(left[source]), unit * shares), self.inflows[into])

    def _conveyance(self, columns: Mapping[str, Floats]) -> Floats:
        """Return each reach's flow at unit depth, by Manning's equation."""
        conversion = self.package.options["conversion"]
        return conversion * columns["rwid"] * np.sqrt(columns["rgrd"]) / columns["man"]


def _leakage(
    entering: Any,
    supply: Any,
    head: Any,
    conductance: Any,
    top: Floats,
    bottom: Floats,
    conveyance: Floats,
) -> Any:
    """Return the leakage at the depth of the reach's middle, after half of what joins or leaves."""
    drop = top - np.maximum(head, bottom)
    half, middle = value_of(conductance) / 2, (entering + supply - conductance * drop) / 2
    wanted = np.maximum(value_of(middle), 0)
    # conveyance × depth^(5/3) + half × depth = wanted is convex: start above its root.
    depth = np.minimum((wanted / conveyance) ** 0.6, wanted / half)
    for _ in range(6):
        velocity = conveyance * np.cbrt(depth) ** 2
        slope = 5 / 3 * velocity + half
        depth = depth - ((velocity + half) * depth - wanted) / slope
    depth = chain(depth, ((wanted > 0) / slope, middle), (-depth / 2 / slope, conductance))
    return np.minimum(conductance * (drop + depth), supply)
