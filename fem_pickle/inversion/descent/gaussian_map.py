"""The MAP estimate under a Gaussian prior and the exact PDE, solved in data space.

The unknown is a field of multipliers a, with latent = mean + C a, so that C is never inverted:

    f(a) = ½ aᵀ C a + ½ Σ (u(latent) − readings)² / variances.

A Gauss-Newton step solves for a weight on each reading. With few readings that costs a
factorisation, an adjoint solve and a product with C for each, and a Cholesky factorisation of
readings × readings. Otherwise it is solved by conjugate gradients, each of which costs two solves
and one product. Their preconditioner, the guide, is kept for as long as it serves: an earlier
step's covariance, or with many readings its leading modes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import cast

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.links import Link
from fem_pickle.inversion.descent.continuation import Stage, continue_through
from fem_pickle.inversion.descent.data_covariance import (
    MANY,
    DataCovariance,
    DataModes,
    Gaussian,
    covariance_at,
    has_many,
)
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.descent.shared_errors import Errors
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.inversion.store import Record
from fem_pickle.numerics.ranks import blocks
from fem_pickle.numerics.tao import Curvature, Objective

# Exact samples of u are fitted to this share of u's scale, beyond which round-off takes over.
EXACT = 1e-5
# The largest change of log_k in one step, over which exp is still roughly linear.
_LONGEST_STEP = 2.0
_LEAST_PATIENCE, _MOST_GRADIENTS = 12, 200
# The change of log_k within which a step's covariance serves for the error bars.
_NEAR = 0.1


class Search:
    """A problem under a prior, with the last point's factorisation and covariances kept."""

    def __init__(self, problem: InverseProblem, prior: Gaussian, link: Link) -> None:
        self.problem, self.prior, self.link = problem, prior, link
        self._last: tuple[Floats, Linearisation] | None = None
        self.guide: DataCovariance | DataModes | None = None
        # What the next step depends on, so that a resumed run can take the same one.
        self.memory: Record = {}
        places = len(np.unique(problem.readings.points, axis=0))
        self._has_many = has_many(problem.readings)
        # So many conjugate gradients take about as long as a new guide.
        rows = 2 * problem.model.rows_per_product * problem.states.count
        self._patience = _MOST_GRADIENTS if self._has_many else places // rows

    def point(self, multipliers: Floats) -> Linearisation:
        last = self._last
        if last is None or not np.array_equal(last[0], multipliers):
            self._last = last = None  # frees a factorisation for the next
            latent = self.prior.mean + self.covary(multipliers)
            self._last = last = multipliers.copy(), Linearisation(self.problem, self.link, latent)
        return last[1]

    def posed_as(self, problem: InverseProblem) -> "Search":
        """For the same readings with other errors, and with the same guide."""
        other = Search(problem, self.prior, self.link)
        if isinstance(self.guide, DataModes):
            other.guide, other.memory = self.guide.posed_as(problem.readings), dict(self.memory)
        return other

    def modes_at(self, multipliers: Floats, variances: Floats) -> DataModes:
        """Of many readings. They guide the next steps."""
        return cast(DataModes, self._guide_from(self.point(multipliers), variances))

    def target(self, x: Floats, errors: Errors, value: float) -> tuple[Floats, Floats]:
        """The multipliers of the linear model's estimate at x, and C times them."""
        point, memory, samples = self.point(x), self.memory, self.problem.readings.values
        if "anchor" in memory and self._patience >= _LEAST_PATIENCE:
            if self.guide is None:
                anchor = Linearisation(self.problem, self.link, memory["anchor"])
                self._guide_from(anchor, memory["variances"])
            *found, is_solved = self._iterate(point, errors, value, self._patience)
            if is_solved:
                return found[0], found[1]
        guide = self._guide_from(point, errors.variances)
        if isinstance(guide, DataModes):
            return self._iterate(point, errors, value, 2 * _MOST_GRADIENTS)[:2]
        memory["weights"] = guide.solver(errors.variances)(guide.innovation(samples))
        multipliers = self.problem.partition.gather(memory["weights"] @ guide.rows)
        return multipliers, self.covary(multipliers)

    def _guide_from(self, point: Linearisation, variances: Floats) -> DataCovariance | DataModes:
        self.guide = None  # frees its memory for the next
        self.guide = (
            DataModes(point, self.prior, variances)
            if self._has_many
            else DataCovariance(point, self.prior)
        )
        self.memory |= {"anchor": point.latent, "variances": variances}
        return self.guide

    def _iterate(
        self, point: Linearisation, errors: Errors, value: float, most: int
    ) -> tuple[Floats, Floats, bool]:
        """Solve (J C Jᵀ + errors) weights = innovation, from the last step's weights."""

        def through(weights: Floats) -> tuple[Floats, Floats, Floats]:
            departure = self.covary(pulled := point.vjp(weights))
            return pulled, departure, point.jvp(departure) + errors.apply(weights)

        precondition = self.guide.solver(errors.variances)  # type: ignore[union-attr]
        innovation = self.problem.readings.values - point.predicted
        innovation += point.jvp(point.latent - self.prior.mean)
        weights = self.memory["weights"] if "weights" in self.memory else precondition(innovation)
        multipliers, departure, seen = through(weights)
        residual, direction, last, is_solved = innovation - seen, 0 * weights, 1.0, False
        for _ in range(most):
            # The linear model's objective lies within `gap` of its minimum.
            gap, misfit = (
                float(residual @ errors.weigh(residual)) / 2,
                residual + errors.apply(weights),
            )
            reached = float(multipliers @ departure + misfit @ errors.weigh(misfit)) / 2
            if is_solved := self.problem.comm.bcast(gap <= max(0.01 * (value - reached), 1e-4)):
                break
            size = float(residual @ (eased := precondition(residual)))
            direction, last = eased + size / last * direction, size
            pulled, moved, seen = through(direction)
            length = size / (direction @ seen)
            weights, residual = weights + length * direction, residual - length * seen
            multipliers, departure = multipliers + length * pulled, departure + length * moved
        self.memory["weights"] = weights
        return multipliers, departure, is_solved

    def covary(self, whole: Floats) -> Floats:
        partition = self.problem.partition
        return partition.gather(self.prior.apply(partition.own(whole)))


class GaussianMap(Objective):
    """f(a), for readings of these error variances."""

    trusts_quadratic_model = True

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
        pulls = self._errors.weigh(point.predicted - self.observed)
        return self.search.covary(x + point.vjp(pulls))

    def curvature(self, x: Floats) -> Curvature:
        search, point = self.search, self.search.point(x)
        multipliers, departure = search.target(x, self._errors, self.value(x))
        steepest = point.link.derivative(np.zeros(len(x)))
        reach = np.abs(steepest * (self.prior.mean + departure - point.latent)).max()
        step = (x - multipliers) * min(1.0, _LONGEST_STEP / max(reach, 1e-300))

        def apply(change: Floats) -> Floats:
            seen = search.point(x).jvp(search.covary(change))
            return search.covary(change + search.point(x).vjp(self._errors.weigh(seen)))

        # The Hessian and the gradient both begin with a factor C, which the step cancels. So it
        # is computed from the point itself rather than from the gradient that TAO passes.
        return Curvature(apply, lambda _gradient: step)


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
        search, point = self.objective.search, self.point
        if isinstance(guide := search.guide, DataCovariance):
            if point.problem.comm.bcast(np.abs(guide.point.latent - point.latent).max() < _NEAR):
                return guide
            search.guide = guide = None
        return covariance_at(point, search.prior, self.objective.variances, guide)


def unresolved_variances(point: Linearisation, prior: Gaussian, modes: Floats) -> Floats:
    """The variance of each sample of u that a local stack of the prior's modes leaves out."""
    partition, found = point.problem.partition, []
    for some in blocks(len(point.predicted), MANY):
        slopes = point.sensitivities_of(some)
        whole = partition.sum(np.einsum("sc,sc->s", prior.apply(slopes), slopes))
        found.append(whole - np.square(partition.sum(slopes @ modes.T)).sum(axis=1))
    return np.maximum(np.concatenate([np.empty(0), *found]), 0)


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
    minimum = continue_through(
        problem.comm, context, objective_for, start, stages, saved_as, search.memory
    )
    last = objective_for(stages[-1].setting if stages else problem.readings.std**2)
    return MapResult(minimum.x, search.point(minimum.x), last, minimum.converged, minimum.history)
