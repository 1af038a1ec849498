"""A distribution is held as its quantiles at the probabilities Φ(z), for normal scores z.

Arrays of quantiles have the shape (scores, quantities).
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from fem_pickle.base.arrays import Bools, Floats

# With fewer draws, none is expected to lie beyond the end of a 95% interval.
FEWEST_MEMBERS = 40
# A bounded quantity is kept this share of its bound, or of its size, away from either end.
_MARGIN = 1e-12
# A bound that the model itself passes by this share of the spread does not hold for it.
_SLACK = 1e-3


def normal_reach(level: float) -> float:
    """Return the half-width of a normal interval in stds: 1.96 for the level 0.95."""
    return NormalDist().inv_cdf((1 + level) / 2)


def quantiles_of(drawn: Floats, scores: Floats) -> Floats:
    """Return the quantiles of a further draw, given draws of shape (count, quantities).

    A further draw lies below the i-th smallest of n with the probability i / (n + 1), whatever the
    distribution. So these plotting positions (Weibull's) lose no coverage to the sampling noise.
    Further out than the third draw from either end, one stray draw would set the quantile. There
    the distance from the median grows as Student's t does. Few draws give a normal sample's
    prediction interval.
    """
    from scipy.special import ndtr, stdtrit

    count, wanted = len(drawn), ndtr(scores)
    if count < FEWEST_MEMBERS:
        std = drawn.std(axis=0, ddof=1) * np.sqrt(1 + 1 / count)
        return drawn.mean(axis=0) + np.outer(stdtrit(count - 1, wanted), std)
    outermost = 3 / (count + 1)
    held = np.clip(wanted, outermost, 1 - outermost)
    found, median = np.quantile(drawn, held, axis=0, method="weibull"), np.median(drawn, axis=0)
    growth, is_beyond = np.ones(len(scores)), held != wanted
    growth[is_beyond] = stdtrit(count - 1, wanted[is_beyond]) / stdtrit(count - 1, held[is_beyond])
    return median + growth[:, None] * (found - median)


def probability_below(quantiles: Floats, scores: Floats, limit: float) -> float:
    """Return the probability of lying below a limit, for one quantity's rising quantiles."""
    return NormalDist().cdf(np.interp(limit, quantiles, scores, left=-np.inf, right=np.inf))


@dataclass(frozen=True)
class Coordinates:
    """Coordinates map bounded quantities monotonically onto the real line.

    One that keeps its sign has its logarithm, one that also stays within a largest size has the
    logit of its share of that, and any other is left as it is.

    Attributes:
        units: The largest size, or else the estimate, with the quantity's sign. 1 if unbounded.
    """

    units: Floats
    is_log: Bools
    is_logit: Bools

    @classmethod
    def of(cls, values: Floats, seen: Floats, largest: Floats | float) -> "Coordinates":
        """Return the coordinates for estimates whose sizes are at most `largest`, or NaN if free.

        `seen` has other values that the model gave, (count, quantities). They must keep the bounds.
        """
        sizes = np.vstack([values, seen]) * np.sign(values)
        slack = _SLACK * np.ptp(sizes, axis=0) + 1e-9 * np.abs(values)
        is_bounded = (sizes.min(axis=0) > -slack) & (sizes.max(axis=0) < largest + slack)
        is_logit = is_bounded & np.isfinite(largest)
        units = np.where(is_logit, np.copysign(largest, values), np.where(is_bounded, values, 1))
        return cls(units, is_bounded & ~is_logit, is_logit)

    def to(self, values: Floats) -> Floats:
        """Return the coordinates of values, whose last index runs over the quantities."""
        shares = self._shares(values)
        odds = shares / np.where(self.is_logit, 1 - shares, 1)
        return np.where(self.is_log | self.is_logit, np.sign(self.units) * np.log(odds), values)

    def back(self, coordinates: Floats) -> Floats:
        """Return the values at coordinates."""
        odds = np.exp(np.clip(np.sign(self.units) * coordinates, -100, 100))
        shares = odds / np.where(self.is_logit, 1 + odds, 1)
        return np.where(self.is_log | self.is_logit, self.units * shares, coordinates)

    def std(self, values: Floats, stds: Floats) -> Floats:
        """Return the std in these coordinates of errors about `values`.

        It is that of a log-normal factor with the same variance, √log(1 + (slope × std)²), which
        stays moderate where a value lies close to its bound.
        """
        shares = self._shares(values)
        room = np.abs(self.units) * shares * np.where(self.is_logit, 1 - shares, 1)
        return np.where(self.is_log | self.is_logit, np.sqrt(np.log1p((stds / room) ** 2)), stds)

    def _shares(self, values: Floats) -> Floats:
        return np.clip(values / self.units, _MARGIN, np.where(self.is_logit, 1 - _MARGIN, np.inf))
