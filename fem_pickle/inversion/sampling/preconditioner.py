"""A preconditioner is a matrix of the form identity plus low rank, near the Hessian of −log p."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fem_pickle.base.arrays import Floats

# A direction is dropped if the readings add less than this to the prior's precision of 1.
_WEAKEST = 0.1
_MOST_DIRECTIONS = 600


@dataclass(frozen=True)
class Preconditioner:
    """This matrix M has the eigenvalues `values` along the rows of `vectors`, and otherwise 1."""

    values: Floats
    vectors: Floats

    @classmethod
    def of(cls, rows: Floats) -> "Preconditioner":
        """Return about I + BᵀB, for the rows of B."""
        return cls.of_mean([rows], 1)

    @classmethod
    def of_mean(cls, matrices: Iterable[Floats], count: int) -> "Preconditioner":
        """Return about I + the mean of BᵀB over `count` matrices B, by an incremental SVD."""
        so_far: list[Floats] = []
        for rows in matrices:
            stacked = np.vstack([*so_far, rows / np.sqrt(count)])
            _, singular, vectors = np.linalg.svd(stacked, full_matrices=False)
            kept = np.flatnonzero(singular**2 > _WEAKEST / count)[:_MOST_DIRECTIONS]
            so_far = [singular[kept, None] * vectors[kept]]
        kept = kept[singular[kept] ** 2 > _WEAKEST]
        return cls(1 + singular[kept] ** 2, vectors[kept])

    def power(self, exponent: float, x: Floats) -> Floats:
        """Return a power of M times one vector, or times each row of a stack."""
        return x + (x @ self.vectors.T * (self.values**exponent - 1)) @ self.vectors
