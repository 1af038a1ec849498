"""Decide how many terms of an eigenfunction expansion to keep."""

import math
from dataclasses import dataclass

import numpy as np

from fem_pickle.base.arrays import Floats, Ints

# Eigenvalues with this relative gap count as one repeated eigenvalue, as on a symmetric domain.
SAME = 1e-7
# Pairs computed beyond the cut, so that it cannot split a repeated eigenvalue unseen.
SPARE = 3
# Eigenvalues below this share of the largest are round-off.
_SMALLEST = 1e-12


@dataclass(frozen=True)
class Truncation:
    """Keep `count` terms, or enough to leave out at most `rtol` of the variance, or `atol`.

    With more than one rule, the first that is met ends the expansion. `accuracy` is the
    relative residual to which an iterative solver finds the pairs.
    """

    count: int | None = None
    rtol: float | None = None
    atol: float | None = None
    accuracy: float = 1e-9

    def allowance(self, total: float) -> float:
        """Return the variance that may be left out, given the total."""
        return max(total * (self.rtol or -math.inf), self.atol or -math.inf) if total > 0 else 0

    def terms(self, eigenvalues: Floats, total: float, floor: float) -> int:
        """Return how many descending eigenvalues to keep, of those above `floor`.

        `total` is the sum of all eigenvalues, including any that were not computed.
        """
        floor = max(floor, _SMALLEST * eigenvalues[0]) if len(eigenvalues) else 0
        left_before = total - np.cumsum(eigenvalues) + eigenvalues
        wanted = (eigenvalues > floor) & (left_before > self.allowance(total))
        return min(int(wanted.sum()), self.count or len(eigenvalues))


def distinct_starts(eigenvalues: Floats) -> Ints:
    """Return the index of the first copy of each distinct eigenvalue, in a descending list."""
    return np.flatnonzero(-np.diff(eigenvalues, prepend=np.inf) > SAME * eigenvalues)
