"""What is solved: steps in time, each a balance of flows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.stepping.laws import Law, State, Sums, differentiate, total

# No law looks further back than this many steps.
MOST_LAG = 2
# A change below this share of the state's size is round-off.
TOLERANCE = 1e-12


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
        size, held = len(states[0]), self.held
        if held is None:
            return differentiate(self.laws, size, states, knobs, by_state_alone)
        # This law makes room on the diagonal. The pattern then stays the same from step to step.
        room = Law(np.negative, (State(held.into),), held.into)
        found = differentiate([*self.laws, room], size, states, knobs, by_state_alone)
        is_held = np.zeros(size, bool)
        is_held[held.into] = True
        for matrix in (*found.by_state.values(), found.by_knobs):
            rows = np.repeat(np.arange(size), np.diff(matrix.indptr))
            entries = np.flatnonzero(is_held[rows])
            is_own = (matrix.indices[entries] == rows[entries]) & (matrix is found.by_state[0])
            matrix.data[entries] = -1.0 * is_own
        found.value[held.into] = held.flows(states, knobs) - states[0][held.into]
        if by_state_alone:
            return found
        by_knobs = found.by_knobs + differentiate([held], size, states, knobs).by_knobs
        return Sums(found.value, found.by_state, by_knobs)


@dataclass(frozen=True)
class History:
    """One run through time.

    Attributes:
        start: The state before the first step, or a guess if that is steady.
        steps: They may be made on demand, so that a long run holds none.
        moments: The steps, in any order, whose first `shown` entries make the model's state.
        floors: For each entry, a level below which its laws go flat, as a cell's bottom is.
        tolerance: A step is solved once it changes by less than this share of the state's size.
    """

    start: Floats
    steps: Sequence[Step]
    moments: Ints
    shown: int
    floors: Floats | None = None
    tolerance: float = TOLERANCE
