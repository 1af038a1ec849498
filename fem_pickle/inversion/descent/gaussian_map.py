"""The MAP estimate under a Gaussian prior and the exact PDE, solved in data space.

The unknown is a field of multipliers a, with latent = mean + C a, so that C is never inverted:

    f(a) = ½ aᵀ C a + ½ Σ (u(latent) − readings)² / variances.

A Gauss-Newton step costs a factorisation, an adjoint solve and a product with C for each sample,
and a Cholesky factorisation of samples × samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np
import scipy.linalg

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.fields.links import Link
from fem_pickle.inversion.descent.continuation import Stage, continue_through
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.descent.shared_errors import Errors
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.numerics.tao import Curvature, Objective

# Exact samples of u are fitted to this share of u's scale, beyond which round-off takes over.
EXACT = 1e-5
# The largest change of log_k in one step, over which exp is still roughly linear.
_LONGEST_STEP = 2.0


class Gaussian(Protocol):
    """What a MAP estimate needs of a prior."""

    @property
    def mean(self) -> Floats:
        """Of every parameter."""

    def apply(self, local: Floats) -> Floats:
        """The covariance times a local stack, or times one local vector."""


class DataCovariance:
    """The prior's covariances with the readings, at one linearisation."""

    def __init__(self, point: Linearisation, prior: Gaussian) -> None:
        self.point, self.prior, self.partition = point, prior, point.problem.partition
        self.crosses = prior.apply(point.sensitivities)  # a local stack, C Jᵀ
        among = self.partition.sum(self.crosses @ point.sensitivities.T)
        self.among = (among + among.T) / 2  # J C Jᵀ

    def root(self, variances: Floats) -> Floats:
        """The lower Cholesky factor of the samples' covariance."""
        readings = self.point.problem.readings
        sizes, at_points = self.among.diagonal(), readings.places >= 0
        # Readings at points share a unit, while each flow has its own.
        sizes = np.where(at_points, sizes[at_points].max(initial=0), sizes)
        for share in (1e-14, 1e-11, 1e-8):
            try:
                return np.linalg.cholesky(
                    self.among + Errors(readings, variances + share * sizes).dense()
                )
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


class Search:
    """A problem under a prior, with the last point's factorisation and covariances kept."""

    def __init__(self, problem: InverseProblem, prior: Gaussian, link: Link) -> None:
        self.problem, self.prior, self.link = problem, prior, link
        self._last: tuple[Floats, Linearisation] | None = None
        self.last_covariance: DataCovariance | None = None

    def point(self, multipliers: Floats) -> Linearisation:
        last = self._last
        if last is None or not np.array_equal(last[0], multipliers):
            self._last = last = None  # frees a factorisation for the next
            latent = self.prior.mean + self.covary(multipliers)
            self._last = last = multipliers.copy(), Linearisation(self.problem, self.link, latent)
        return last[1]

    def covariance(self, multipliers: Floats) -> DataCovariance:
        point = self.point(multipliers)
        if self.last_covariance is None or self.last_covariance.point is not point:
            self.last_covariance = None
            self.last_covariance = DataCovariance(point, self.prior)
        return self.last_covariance

    def covary(self, whole: Floats) -> Floats:
        partition = self.problem.partition
        return partition.gather(self.prior.apply(partition.own(whole)))


class GaussianMap(Objective):
    """f(a), for readings of these error variances."""

    def __init__(self, search: Search, variances: Floats) -> None:
        self.search, self.prior, self.variances = search, search.prior, variances
        self.partition, self.observed = search.problem.partition, search.problem.readings.values
        self._errors = Errors(search.problem.readings, variances)

    def value(self, x: Floats) -> float:
        point = self.search.point(x)
        misfit = point.predicted - self.observed
        return float(x @ (point.latent - self.prior.mean) + misfit @ self._errors.weigh(misfit)) / 2

    def gradient(self, x: Floats) -> Floats:
        point = self.search.point(x)
        return self.search.covary(
            x + point.vjp(self._errors.weigh(point.predicted - self.observed))
        )

    def curvature(self, x: Floats) -> Curvature:
        covariance, partition = self.search.covariance(x), self.partition

        def apply(change: Floats) -> Floats:
            weights = self._errors.weigh(partition.sum(covariance.crosses @ partition.own(change)))
            return self.search.covary(change) + partition.gather(weights @ covariance.crosses)

        # The Hessian and the gradient both begin with a factor C, which the step cancels. So it
        # is computed from the point itself rather than from the gradient that TAO passes.
        return Curvature(apply, lambda _gradient: x - self._step_target(x, covariance))

    def _step_target(self, x: Floats, covariance: DataCovariance) -> Floats:
        partition, point = self.partition, covariance.point
        root = covariance.root(self.variances), True
        weights = scipy.linalg.cho_solve(root, covariance.innovation(self.observed))
        latent = self.prior.mean + partition.gather(weights @ covariance.crosses)
        steepest = point.link.derivative(np.zeros(len(latent)))
        reach = np.abs(steepest * (latent - point.latent)).max()
        share = min(1.0, _LONGEST_STEP / max(reach, 1e-300))
        return x + share * (partition.gather(weights @ point.sensitivities) - x)


@dataclass(frozen=True)
class MapResult:
    """The estimate, and the readings' covariance at it or one small step before it."""

    multipliers: Floats
    point: Linearisation
    objective: GaussianMap
    converged: bool
    history: list[float]

    @cached_property
    def covariance(self) -> DataCovariance:
        search = self.objective.search
        return search.last_covariance or search.covariance(self.multipliers)


def unresolved_variances(point: Linearisation, prior: Gaussian, modes: Floats) -> Floats:
    """The variance of each sample of u that a local stack of the prior's modes leaves out."""
    partition, slopes = point.problem.partition, point.sensitivities
    whole = partition.sum(np.einsum("sc,sc->s", prior.apply(slopes), slopes))
    return np.maximum(whole - np.square(partition.sum(slopes @ modes.T)).sum(axis=1), 0)


def error_variances(problem: InverseProblem, scales: Floats, model_error: float) -> Floats:
    """The variances of the readings, with the share `model_error` of their scales added."""
    return problem.readings.std**2 + (model_error * scales) ** 2


def find_map(
    search: Search,
    context: RunContext,
    stages: Sequence[Stage[Floats]],
    start: Floats | None = None,
    saved_as: str | None = None,
) -> MapResult:
    """Minimise through stages that each set the readings' variances. Collective."""
    objective_for, problem = partial(GaussianMap, search), search.problem
    start = np.zeros(problem.partition.size) if start is None else start
    stages = stages if len(problem.readings) else []
    minimum = continue_through(problem.comm, context, objective_for, start, stages, saved_as)
    last = objective_for(stages[-1].setting if stages else problem.readings.std**2)
    return MapResult(minimum.x, search.point(minimum.x), last, minimum.converged, minimum.history)
