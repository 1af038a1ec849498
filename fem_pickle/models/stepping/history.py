"""What is solved: steps in time, each a balance of flows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.stepping.laws import Law, State, Sums, differentiate, total

# No law looks further back than this many steps.
MOST_LAG = 2


@dataclass(frozen=True)
class Step:
    """The inflows to each entry add up to zero. A step with no storage among them is steady.

    Attributes:
        held: Its "flows" are the levels of entries that are given, which have no balance.
        gauges: Laws that add to the model's readings.
        label: For messages, such as "at time 30".
    """

    laws: Sequence[Law]
    held: Law | None = None
    gauges: Sequence[Law] = ()
    label: str = ""

    def imbalance(self, states: Sequence[Floats], knobs: Floats) -> Floats:
        """The net inflow to each entry, for the state and those before it."""
        value = total(self.laws, len(states[0]), states, knobs)
        if self.held is not None:
            value[self.held.into] = self.held.flows(states, knobs) - states[0][self.held.into]
        return value

    def derivatives(
        self, states: Sequence[Floats], knobs: Floats, by_state_alone: bool = False
    ) -> Sums:
        """The imbalance with its derivatives."""
        size = len(states[0])
        free = differentiate(self.laws, size, states, knobs, by_state_alone)
        if self.held is None:
            return free
        entries, is_free = self.held.into, np.ones(size)
        is_free[entries] = 0
        laws = [self.held, Law(np.negative, (State(entries),), entries)]
        held, kept = differentiate(laws, size, states, knobs), sparse.diags_array(is_free).tocsr()
        by_state = {lag: kept @ matrix for lag, matrix in free.by_state.items()}
        by_state[0] += held.by_state[0]
        return Sums(
            free.value * is_free + held.value, by_state, kept @ free.by_knobs + held.by_knobs
        )


@dataclass(frozen=True)
class History:
    """One run through time.

    Attributes:
        start: The state before the first step, or a guess if that is steady.
        steps: They may be made on demand, so that a long run holds none.
        moments: The steps, in any order, whose first `shown` entries make the model's state.
        floors: For each entry, a level below which its laws go flat, as a cell's bottom is.
    """

    start: Floats
    steps: Sequence[Step]
    moments: Ints
    shown: int
    floors: Floats | None = None
