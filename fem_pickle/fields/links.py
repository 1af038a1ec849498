"""A link function maps the latent Gaussian field to log_k: the identity, or a switch of facies."""

from dataclasses import dataclass, replace

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Decision:
    """This is the final estimate of log_k, with its std if that of the latent field is known."""

    log_k: Floats
    std: Floats | None
    probability: Floats | None = None  # of the first facies
    overruled: Bools | None = None  # the samples whose facies the latent field contradicts


@dataclass(frozen=True)
class Identity:
    """This link takes the Gaussian field for log_k itself."""

    is_linear = True
    # The least misfit, as a share of a state's scale, that a field of this link should aim for.
    model_error = 0.0

    def __call__(self, latent: Floats) -> Floats:
        return latent

    def derivative(self, latent: Floats) -> Floats:
        """Return the derivative of each entry of log_k by that of the field: one."""
        return np.ones_like(latent)

    def continuation(self) -> list["Link"]:
        """Return the links through which a minimisation passes in turn: this one alone."""
        return [self]

    def decide(self, latent: Floats, std: Floats | None, cells: Ints, samples: Floats) -> Decision:
        """Return the latent field and its std as the estimate."""
        return Decision(latent, std)


@dataclass(frozen=True)
class Expit:
    """This link gives two facies, with a logistic switch between their values of log_k.

        log_k = second + (first − second) × expit(steepness × latent / latent_std)

    The last `n_scalars` entries of a vector are scalar parameters, and pass unchanged.
    """

    first: float
    second: float
    latent_std: float
    n_scalars: int = 0
    # Under the exact equation, a steeper link traps Gauss-Newton in local minima.
    steepness: float = 6.0

    is_linear = False
    model_error = 3e-3

    def __call__(self, latent: Floats) -> Floats:
        """Return log_k for a latent field, or for each row of a stack of them."""
        log_k = self.second + (self.first - self.second) * (1 + self._tanh(latent)) / 2
        return np.where(self._is_cell(latent), log_k, latent)

    def derivative(self, latent: Floats) -> Floats:
        """Return the derivative of each entry of log_k by the same entry of the latent field."""
        slopes = (self.first - self.second) * self._slope / 4 * (1 - self._tanh(latent) ** 2)
        return np.where(self._is_cell(latent), slopes, 1.0)

    def continuation(self) -> list["Link"]:
        """Return ever steeper links, through which a minimisation approaches the sharp switch."""
        return [replace(self, steepness=each) for each in (2.0, 4.0, 8.0, 16.0, 32.0)]

    def decide(self, latent: Floats, std: Floats | None, cells: Ints, samples: Floats) -> Decision:
        """Give each cell the likelier facies, and the sampled `cells` that of their `samples`.

        The first facies has the probability p = Φ(latent / std), and log_k the std |first − second|
        √(p (1 − p)).
        """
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
        return np.arange(latent.shape[-1]) < latent.shape[-1] - self.n_scalars


type Link = Identity | Expit
