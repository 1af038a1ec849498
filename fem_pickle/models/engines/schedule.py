"""Time steps are short after each sudden change of stress, and grow from there."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Bools, Floats
from fem_pickle.models.engines.step_function import StepFunction

# Of more changes than this, only the large ones count as sudden.
_FEW_CHANGES, _MOST_SUDDEN = 40, 120
_MOST_FOLLOWED = 200


def sudden_changes(series: Sequence[StepFunction], end: float) -> tuple[Floats, int]:
    """Return time 0 and the sudden changes before `end`, and how many other changes there are."""
    times, sizes = [np.zeros(1)], [np.full(1, np.inf)]
    for each in series:
        within = (each.times > 0) & (each.times < end)
        times.append(each.times[within])
        sizes.append(np.abs(np.diff(each.values))[within] / (np.ptp(each.values) or 1))
    every, size = np.concatenate(times), np.concatenate(sizes)
    count = len(np.unique(every))
    if count > _FEW_CHANGES:
        every = every[size > 0.25]
    sudden = np.unique(every)
    sudden = sudden if len(sudden) <= _MOST_SUDDEN else sudden[:1]
    return sudden, count - len(sudden)


@dataclass(frozen=True)
class Schedule:
    """A schedule lists the end of each time step. The first is the start itself, at time 0."""

    ends: Floats
    restarts: Bools  # the steps that follow a sudden change, and so look back by one step alone

    def rates(self, step: int) -> list[float]:
        """Return the weights of this state and those before it in du/dt, by variable-step BDF2."""
        span = self.ends[step] - self.ends[step - 1]
        if self.restarts[step]:
            return [1 / span, -1 / span]
        ratio = span / (self.ends[step - 1] - self.ends[step - 2])
        return [
            w / span for w in ((1 + 2 * ratio) / (1 + ratio), -1 - ratio, ratio**2 / (1 + ratio))
        ]

    def interpolation(self, times: Floats) -> sparse.csr_array:
        """Return weights (times, steps) by a parabola through three ends that no jump divides."""
        ends, steps = self.ends, np.arange(len(self.ends))
        after = np.minimum(np.searchsorted(ends, times), len(ends) - 1)
        first = np.maximum.accumulate(np.where(self.restarts, steps, 0))[after]
        if len(ends) < 3:
            return sparse.csr_array(np.eye(len(ends))[after])
        used = np.minimum(np.maximum(after - 2, first), len(ends) - 3)[:, None] + np.arange(3)
        knots, weights = ends[used], np.ones(used.shape)
        for n in range(3):
            for other in ((n + 1) % 3, (n + 2) % 3):
                weights[:, n] *= (times - knots[:, other]) / (knots[:, n] - knots[:, other])
        rows = np.repeat(np.arange(len(times)), 3)
        found = sparse.csr_array((weights.ravel(), (rows, used.ravel())), (len(times), len(ends)))
        found.eliminate_zeros()
        return found


def schedule_for(
    series: Sequence[StepFunction], wanted: Floats, outputs: Floats, per_decade: float
) -> Schedule:
    """Return steps that end at each of `outputs`. `wanted` holds those and the observed times."""
    end = float(wanted.max())
    if end == 0:
        return Schedule(np.zeros(1), np.zeros(1, bool))
    sudden, others = sudden_changes(series, end)
    longest = end / min(others, _MOST_FOLLOWED) * 6 / per_decade if others else math.inf
    growth, ends, restarts = math.log(10) / per_decade, [np.zeros(1)], [False]
    for start, stop in zip(sudden, [*sudden[1:], end], strict=True):
        lags = wanted[(wanted > start) & (wanted <= stop)] - start
        # Steps are even up to about this lag, and grow in proportion to it from there.
        offset = max(float(lags.min(initial=stop - start)) / 3, 1e-9 * (stop - start))
        offset = min(offset, longest / growth)
        turn = longest / growth - offset

        def count(lag: Floats, offset: float = offset, turn: float = turn) -> Floats:
            return (
                np.log1p(np.minimum(lag, turn) / offset) / growth + (lag - turn).clip(0) / longest
            )

        knots = np.r_[start, outputs[(outputs > start) & (outputs < stop)], stop]
        table = np.r_[0.0, np.geomspace(offset / 100, stop - start, 2000)]
        counts, before = count(knots - start), len(restarts)
        for low, high, knot in zip(counts[:-1], counts[1:], knots[1:], strict=True):
            within = np.linspace(low, high, math.ceil(high - low) + 1)[1:-1]
            ends += [start + np.interp(within, count(table), table), np.array([knot])]
            restarts += [False] * (len(within) + 1)
        restarts[before] = True
    return Schedule(np.concatenate(ends), np.array(restarts))
