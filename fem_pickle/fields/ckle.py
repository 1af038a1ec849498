"""Compute the conditional Karhunen-Loève expansion (cKLE) of a field.

Its eigenfunctions solve C V φ = λ φ, with C the conditional covariance and V the diagonal matrix of
the cells' volumes. The symmetric form V^½ C V^½ is what the eigensolver sees.
"""

from dataclasses import dataclass

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.conditioned import ConditionedField
from fem_pickle.fields.covariances.operators import JITTER, DenseCovariance
from fem_pickle.numerics.eigen.krylov_schur import Operator
from fem_pickle.numerics.eigen.leading import eigenpairs_of_operator, eigenpairs_of_replicated
from fem_pickle.numerics.eigen.truncation import Truncation


@dataclass(frozen=True)
class Expansion:
    """A truncated expansion writes a field as its mean plus `xi @ modes`, with xi ~ N(0, I)."""

    modes: Floats  # a local stack: eigenfunctions times the roots of their eigenvalues
    eigenvalues: Floats
    total: float  # the integral of the variance, which all eigenvalues would add up to

    def __len__(self) -> int:
        return len(self.eigenvalues)

    @property
    def left_out(self) -> float:
        """Truncation drops this share of the variance."""
        return max(0.0, 1 - float(self.eigenvalues.sum()) / self.total) if self.total > 0 else 0.0


def expand(field: ConditionedField, volumes: Floats, truncation: Truncation) -> Expansion:
    """Return the leading terms of a conditioned field's expansion. Collective."""
    partition, weights = field.partition, np.sqrt(volumes)
    own_weights = partition.own(weights)
    total = float(field.variance @ volumes)
    floor = 1e-13 * field.covariance.kernel.variance * float(volumes.sum())
    # A few terms are found sooner than the conditioned matrix is made.
    if isinstance(field.covariance, DenseCovariance) and 30 * (truncation.count or 1e9) > len(
        volumes
    ):
        # An exact sample's cell has only the jitter left, and the cost is cubic in the others.
        varying = np.ones(len(volumes), dtype=bool)
        varying[field.cells[field.noise <= 2 * JITTER * field.covariance.kernel.variance]] = False
        lower = field.lower_triangle(np.flatnonzero(varying))
        lower *= weights[varying]
        lower *= weights[varying, None]
        values, vectors = eigenpairs_of_replicated(
            partition.comm, lower, truncation, floor, among=varying
        )
        vectors = partition.own(vectors)
    else:
        operator = Operator(
            lambda x: own_weights * field.apply(own_weights * x),
            partition.comm,
            partition.cells,
            total,
        )
        values, vectors = eigenpairs_of_operator(operator, truncation, floor)
    vectors *= np.sqrt(values)[:, None]
    vectors /= own_weights
    return Expansion(vectors, values, total)
