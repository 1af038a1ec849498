"""Where an expansion ends."""

import math
from dataclasses import dataclass

import numpy as np

from fem_pickle.base.arrays import Floats, Ints

# Eigenvalues this close count as one, as symmetry makes them.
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
        """The variance that may be left out."""
        return max(total * (self.rtol or -math.inf), self.atol or -math.inf) if total > 0 else 0

    def terms(self, eigenvalues: Floats, total: float, floor: float) -> int:
        """How many of these descending eigenvalues to keep."""
        floor = max(floor, _SMALLEST * eigenvalues[0]) if len(eigenvalues) else 0
        left_before = total - np.cumsum(eigenvalues) + eigenvalues
        wanted = (eigenvalues > floor) & (left_before > self.allowance(total))
        return min(int(wanted.sum()), self.count or len(eigenvalues))


def distinct_starts(eigenvalues: Floats) -> Ints:
    """The place of each descending eigenvalue's first copy."""
    return np.flatnonzero(-np.diff(eigenvalues, prepend=np.inf) > SAME * eigenvalues)
