"""A stress that changes in time is a step function."""

from dataclasses import dataclass

import numpy as np

from fem_pickle.base.arrays import Floats


@dataclass(frozen=True)
class StepFunction:
    """The function jumps at `times`. `values` has one more entry, as the first holds before all."""

    times: Floats
    values: Floats

    def before(self, times: Floats | float) -> Floats:
        """Return the values that hold just before some times."""
        return self.values[np.searchsorted(self.times, times, side="left")]

    def after(self, times: Floats | float) -> Floats:
        """Return the values that hold just after some times."""
        return self.values[np.searchsorted(self.times, times, side="right")]

    def mean(self, start: float, end: float) -> float:
        """Return the mean over a span of time."""
        inside = self.times[np.searchsorted(self.times, start, "right") :]
        edges = np.r_[start, inside[: np.searchsorted(inside, end)], end]
        if len(edges) == 2:
            return float(self.before(end))
        return float(self.after(edges[:-1]) @ np.diff(edges) / (end - start))


@dataclass(frozen=True)
class LoadCase:
    """A load case is a set of stresses that change in step, all scaled by one function of time."""

    state: int  # the state that alone has it, or 0 if all have it
    scale: StepFunction
    initial: float  # the scale in a steady start
