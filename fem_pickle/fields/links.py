"""From a Gaussian field to log_k: itself, or one of two facies."""

from dataclasses import dataclass, replace

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Decision:
    """An estimate of log_k, with its std where the Gaussian field's is known."""

    log_k: Floats
    std: Floats | None
    probability: Floats | None = None  # of the first facies
    overruled: Bools | None = None  # the samples whose facies the Gaussian field contradicts


@dataclass(frozen=True)
class Identity:
    """The Gaussian field is log_k."""

    is_linear = True
    # The share of a state's scale to which no field of this link can be expected to match it.
    model_error = 0.0

    def __call__(self, latent: Floats) -> Floats:
        return latent

    def derivative(self, latent: Floats) -> Floats:
        return np.ones_like(latent)

    def continuation(self) -> list["Link"]:
        """The links through which a residual is minimised, ending near the true one."""
        return [self]

    def decide(self, latent: Floats, std: Floats | None, cells: Ints, samples: Floats) -> Decision:
        return Decision(latent, std)


@dataclass(frozen=True)
class Expit:
    """Two facies: log_k = second + (first − second) × expit(steepness × latent / latent_std).

    The last `numbers` entries of a vector are no cells, and pass unchanged.
    """

    first: float
    second: float
    latent_std: float
    numbers: int = 0
    # Under the exact equation, a steeper link traps Gauss-Newton in local minima.
    steepness: float = 6.0

    is_linear = False
    model_error = 3e-3

    def __call__(self, latent: Floats) -> Floats:
        log_k = self.second + (self.first - self.second) * (1 + self._tanh(latent)) / 2
        return np.where(self._is_cell(latent), log_k, latent)

    def derivative(self, latent: Floats) -> Floats:
        slopes = (self.first - self.second) * self._slope / 4 * (1 - self._tanh(latent) ** 2)
        return np.where(self._is_cell(latent), slopes, 1.0)

    def continuation(self) -> list["Link"]:
        return [replace(self, steepness=each) for each in (2.0, 4.0, 8.0, 16.0, 32.0)]

    def decide(self, latent: Floats, std: Floats | None, cells: Ints, samples: Floats) -> Decision:
        """Each cell takes the likelier facies, and a sampled cell its sample's."""
        from scipy.special import ndtr

        is_first = np.abs(samples - self.first) < np.abs(samples - self.second)
        log_k = np.where(latent > 0, self.first, self.second)
        log_k[cells] = np.where(is_first, self.first, self.second)
        overruled = (latent[cells] > 0) != is_first
        if std is None:
            return Decision(log_k, None, None, overruled)
        probability = ndtr(latent / np.maximum(std, 1e-12))
        probability[cells] = is_first
        std = abs(self.first - self.second) * np.sqrt(probability * (1 - probability))
        return Decision(log_k, std, probability, overruled)

    @property
    def _slope(self) -> float:
        return self.steepness / self.latent_std

    def _tanh(self, latent: Floats) -> Floats:
        return np.tanh(self._slope / 2 * latent)

    def _is_cell(self, latent: Floats) -> Bools:
        return np.arange(latent.shape[-1]) < latent.shape[-1] - self.numbers


type Link = Identity | Expit
