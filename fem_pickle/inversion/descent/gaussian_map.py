"""The MAP estimate under a Gaussian prior and the exact PDE, solved in data space.

The unknown is a field of multipliers a, with latent = mean + C a, so that C is never inverted:

    f(a) = ½ aᵀ C a + ½ Σ (u(latent) − samples)² / variances.

A Gauss-Newton step costs a factorisation, an adjoint solve and a product with C for each sample,
and a Cholesky factorisation of samples × samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.fields.links import Link
from fem_pickle.inversion.descent.continuation import Stage, continue_through
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.prior.conditioned import Gaussian
from fem_pickle.inversion.problem import Task
from fem_pickle.numerics.tao import Curvature, Objective

# Exact samples of u are fitted to this share of u's spread over the domain.
EXACT = 1e-5
# The largest change of log_k in one step.
_LONGEST_STEP = 2.0


class Gain:
    """The prior's covariances with the samples of u, at one linearisation."""

    def __init__(self, point: Linearisation, prior: Gaussian) -> None:
        self.point, self.prior, self.partition = point, prior, point.task.partition
        self.crosses = prior.apply(point.sensitivities)  # a local stack, C Jᵀ
        among = self.partition.sum(self.crosses @ point.sensitivities.T)
        self.among = (among + among.T) / 2  # J C Jᵀ

    def root(self, variances: Floats) -> Floats:
        """The lower Cholesky factor of the samples' covariance."""
        for share in (1e-14, 1e-11, 1e-8):
            try:
                extra = share * self.among.diagonal().max(initial=0)
                return np.linalg.cholesky(self.among + np.diag(variances + extra))
            except np.linalg.LinAlgError:
                continue
        raise InputError("The samples of u have a singular covariance. Give them a std.")

    def innovation(self, samples: Floats) -> Floats:
        """How far the samples lie from the linear model's prediction at the prior mean."""
        departure = self.partition.own(self.point.latent - self.prior.mean)
        moved = self.partition.sum(self.point.sensitivities @ departure)
        return samples - self.point.predicted + moved

    def multipliers(self, samples: Floats, variances: Floats) -> Floats:
        """Those of the linear model's MAP estimate."""
        weights = scipy.linalg.cho_solve((self.root(variances), True), self.innovation(samples))
        return self.partition.gather(weights @ self.point.sensitivities)


class GaussianMap(Objective):
    """f(a), with the last point's factorisation and gain kept for reuse."""

    def __init__(self, task: Task, prior: Gaussian, link: Link, variances: Floats) -> None:
        self.task, self.prior, self.link = task, prior, link
        self.samples, self.variances = task.u.values, variances
        self._last: tuple[Floats, Linearisation] | None = None
        self.last_gain: Gain | None = None

    def point(self, multipliers: Floats) -> Linearisation:
        last = self._last
        if last is None or not np.array_equal(last[0], multipliers):
            self._last = last = None  # frees a factorisation for the next
            latent = self.prior.mean + self._covary(multipliers)
            self._last = last = multipliers.copy(), Linearisation(self.task, self.link, latent)
        return last[1]

    def gain(self, multipliers: Floats) -> Gain:
        point = self.point(multipliers)
        if self.last_gain is None or self.last_gain.point is not point:
            self.last_gain = None
            self.last_gain = Gain(point, self.prior)
        return self.last_gain

    def value(self, x: Floats) -> float:
        point = self.point(x)
        misfit = (point.predicted - self.samples) ** 2 / self.variances
        return float(x @ (point.latent - self.prior.mean) + misfit.sum()) / 2

    def gradient(self, x: Floats) -> Floats:
        point = self.point(x)
        return self._covary(x + point.pull_back((point.predicted - self.samples) / self.variances))

    def curvature(self, x: Floats) -> Curvature:
        gain, partition = self.gain(x), self.task.partition

        def apply(change: Floats) -> Floats:
            weights = partition.sum(gain.crosses @ partition.own(change)) / self.variances
            return self._covary(change) + partition.gather(weights @ gain.crosses)

        # The Hessian and the gradient both begin with a factor C, which the step cancels. So it
        # is computed from the point itself rather than from the gradient that TAO passes.
        return Curvature(apply, lambda _gradient: x - self._step_target(x, gain))

    def _step_target(self, x: Floats, gain: Gain) -> Floats:
        partition, point = self.task.partition, gain.point
        root = gain.root(self.variances), True
        innovation = gain.innovation(self.samples)
        weights = scipy.linalg.cho_solve(root, innovation)
        latent = self.prior.mean + partition.gather(weights @ gain.crosses)
        reach = np.abs(latent - point.latent).max() * np.abs(self.link.derivative(np.zeros(1)))[0]
        share = min(1.0, _LONGEST_STEP / max(reach, 1e-300))
        return x + share * (partition.gather(weights @ point.sensitivities) - x)

    def _covary(self, field: Floats) -> Floats:
        partition = self.task.partition
        return partition.gather(self.prior.apply(partition.own(field)))


@dataclass(frozen=True)
class MapResult:
    """The estimate, and the gain at it or one small step before it."""

    multipliers: Floats
    point: Linearisation
    objective: GaussianMap
    converged: bool
    history: list[float]

    @cached_property
    def gain(self) -> Gain:
        return self.objective.last_gain or self.objective.gain(self.multipliers)


def unresolved_variances(point: Linearisation, prior: Gaussian, modes: Floats) -> Floats:
    """The variance of each sample of u that a local stack of the prior's modes leaves out."""
    partition, slopes = point.task.partition, point.sensitivities
    whole = partition.sum(np.einsum("sc,sc->s", prior.apply(slopes), slopes))
    return np.maximum(whole - np.square(partition.sum(slopes @ modes.T)).sum(axis=1), 0)


def error_variances(task: Task, spread: Floats, slack: float) -> Floats:
    """The variances of the samples of u, with `slack` times their state's spread added."""
    return task.u.std**2 + (slack * spread[task.u.states]) ** 2


def find_map(
    task: Task,
    prior: Gaussian,
    link: Link,
    stages: Sequence[Stage],
    start: Floats | None = None,
    saved_as: str | None = None,
) -> MapResult:
    """Minimise through stages that each set the samples' `variances`. Collective."""
    objective = GaussianMap(task, prior, link, np.ones(len(task.u)))
    start = np.zeros(task.partition.n_cells) if start is None else start
    minimum = continue_through(task, objective, start, stages, saved_as)
    point = objective.point(minimum.x)
    return MapResult(minimum.x, point, objective, minimum.converged, minimum.history)
