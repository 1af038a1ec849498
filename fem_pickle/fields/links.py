"""From a Gaussian field to log_k: itself, or one of two facies."""

from dataclasses import dataclass, replace

import numpy as np

from fem_pickle.base.arrays import Floats


@dataclass(frozen=True)
class Identity:
    """The Gaussian field is log_k."""

    def __call__(self, latent: Floats) -> Floats:
        return latent

    def derivative(self, latent: Floats) -> Floats:
        return np.ones_like(latent)


@dataclass(frozen=True)
class Expit:
    """log_k = second + (first − second) × expit(slope × latent)."""

    first: float
    second: float
    slope: float

    def __call__(self, latent: Floats) -> Floats:
        return self.second + (self.first - self.second) * (1 + self._tanh(latent)) / 2

    def derivative(self, latent: Floats) -> Floats:
        return (self.first - self.second) * self.slope / 4 * (1 - self._tanh(latent) ** 2)

    def rounded(self, latent: Floats) -> Floats:
        """The limit of a steep slope."""
        return np.where(latent > 0, self.first, self.second)

    def with_slope(self, slope: float) -> "Expit":
        return replace(self, slope=slope)

    def _tanh(self, latent: Floats) -> Floats:
        return np.tanh(self.slope / 2 * latent)


type Link = Identity | Expit
