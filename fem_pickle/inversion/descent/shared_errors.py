"""The readings' errors have a covariance R, which is correlated in time within each series."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats
from fem_pickle.models.observations.data import Readings

# Model error changes smoothly, by a Matérn 3/2 kernel (1 + r) exp(−r) with this share of the series
# as the unit of r. Readings a fifth of the series apart then correlate at 0.87, and its effective
# sample size is under two.
_LENGTH, _INDEPENDENT = 0.32, 1e-3


def slow_errors(readings: Readings) -> Floats:
    """Return `Readings.shared` for serially correlated errors of std 1.

    The shape is (readings, longest series). The rows of a series hold the Cholesky factor of its
    correlation, and readings that are in no series have zeros.
    """
    every = readings.each_series()
    weights = np.zeros((len(readings), max(map(len, every), default=0)))
    for own in every:
        along = np.linspace(0, 1 / _LENGTH, len(own))
        apart = np.abs(along[:, None] - along)
        correlation = (1 - _INDEPENDENT) * (1 + apart) * np.exp(-apart)
        np.fill_diagonal(correlation, 1)
        weights[own, : len(own)] = np.linalg.cholesky(correlation)
    return weights


def covariance_of(readings: Readings, shared: Floats) -> sparse.csr_array:
    """Return the block-diagonal covariance, which is shared @ sharedᵀ within each series."""
    rows, columns = np.nonzero(shared)
    width, series = shared.shape[1], readings.series
    shape = len(readings), width * (series.max(initial=0) + 1)
    weights = sparse.csr_array(
        (shared[rows, columns], (rows, series[rows] * width + columns)), shape
    )
    return weights @ weights.T


def sharing(readings: Readings, shared: Floats) -> Readings:
    """Return the readings with these correlated errors added.

    For methods that need independent errors, std² grows by the absolute row sums of the covariance.
    That diagonal matrix bounds it from above, by Gershgorin's theorem.
    """
    if shared.size == 0:
        return readings
    bound = abs(covariance_of(readings, shared)).sum(axis=1)
    return replace(
        readings,
        std=np.sqrt(readings.std**2 + bound),
        shared=np.hstack([readings.shared, shared]),
        replacing=readings.replacing + bound,
    )


class Errors:
    """This is the error covariance R, of shape (readings, readings), with a block for each series.

    `variances` are the readings' std², plus any further independent variance.
    """

    def __init__(self, readings: Readings, variances: Floats) -> None:
        self._readings, self.are_independent = readings, readings.shared.size == 0
        self.variances, self._own = variances, variances - readings.replacing

    def dense(self) -> Floats:
        """Return R as a dense matrix."""
        if self.are_independent:
            return np.diag(self._own)
        return covariance_of(self._readings, self._readings.shared).toarray() + np.diag(self._own)

    def apply(self, weights: Floats) -> Floats:
        """Return R @ weights."""
        return weights * self._own if self.are_independent else self.root @ (self.root @ weights)

    def weigh(self, misfits: Floats) -> Floats:
        """Return R⁻¹ @ misfits."""
        if self.are_independent:
            return misfits / self._own
        return self.whitening.T @ (self.whitening @ misfits)

    @cached_property
    def root(self) -> sparse.csr_array:
        """Return the symmetric square root of R."""
        return self._power(0.5)

    @cached_property
    def whitening(self) -> sparse.csr_array:
        """Return the symmetric square root of R⁻¹."""
        return self._power(-0.5)

    def _power(self, power: float) -> sparse.csr_array:
        """Return a power of R, from the eigendecomposition of each series' block."""
        every = np.arange(len(self._own))
        alone = self._own + np.square(self._readings.shared).sum(axis=1)
        entries, rows, columns = [alone**power], [every], [every]
        for own in () if self.are_independent else self._readings.each_series():
            shared = self._readings.shared[own]
            values, vectors = np.linalg.eigh(shared @ shared.T + np.diag(self._own[own]))
            entries[0][own] = 0
            entries.append((vectors * values**power @ vectors.T).ravel())
            rows.append(np.repeat(own, len(own)))
            columns.append(np.tile(own, len(own)))
        places = np.concatenate(rows), np.concatenate(columns)
        return sparse.csr_array((np.concatenate(entries), places), (len(every), len(every)))
