"""The covariance of the readings' errors, where those of one series go together."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats
from fem_pickle.models.observations.data import Readings

# What a model cannot match changes smoothly, by a Matérn 3/2 kernel with this share of the series
# as its length. Readings a fifth of it apart then correlate at 0.87, and all are worth under two.
_LENGTH, _INDEPENDENT = 0.32, 1e-3


def slow_errors(readings: Readings) -> Floats:
    """`Readings.shared` for errors of std 1. Readings that are in no series have zeros."""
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
    """Of errors with these weights."""
    rows, columns = np.nonzero(shared)
    width, series = shared.shape[1], readings.series
    shape = len(readings), width * (series.max(initial=0) + 1)
    weights = sparse.csr_array(
        (shared[rows, columns], (rows, series[rows] * width + columns)), shape
    )
    return weights @ weights.T


def sharing(readings: Readings, shared: Floats) -> Readings:
    """With these errors on top. The sums of their covariance's rows bound it from above."""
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
    """For `variances` that hold the readings' std², and perhaps more."""

    def __init__(self, readings: Readings, variances: Floats) -> None:
        self._readings, self.are_independent = readings, readings.shared.size == 0
        self.variances, self._own = variances, variances - readings.replacing

    def dense(self) -> Floats:
        if self.are_independent:
            return np.diag(self._own)
        return covariance_of(self._readings, self._readings.shared).toarray() + np.diag(self._own)

    def apply(self, weights: Floats) -> Floats:
        """Multiply by the covariance."""
        return weights * self._own if self.are_independent else self.root @ (self.root @ weights)

    def weigh(self, misfits: Floats) -> Floats:
        """Divide by the covariance."""
        if self.are_independent:
            return misfits / self._own
        return self.whitening.T @ (self.whitening @ misfits)

    @cached_property
    def root(self) -> sparse.csr_array:
        return self._power(0.5)

    @cached_property
    def whitening(self) -> sparse.csr_array:
        return self._power(-0.5)

    def _power(self, power: float) -> sparse.csr_array:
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
