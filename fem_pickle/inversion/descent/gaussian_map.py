"""This module finds the MAP estimate under a Gaussian prior and the exact PDE, in data space.

The unknowns are the representer weights a, one for each parameter, with latent = mean + C a. So the
prior covariance C is never inverted. With the error covariance R, the objective is

    f(a) = ½ aᵀ C a + ½ rᵀ R⁻¹ r,    r = predicted(latent) − readings.

A Gauss-Newton step solves (J C Jᵀ + R) w = innovation, and moves towards a = Jᵀ w. With few
readings that costs one factorisation of the PDE, an adjoint solve and a product with C for each
reading, and a Cholesky factorisation of readings × readings. Otherwise it uses conjugate gradients,
where an iteration costs two solves and one product. The preconditioner is an earlier step's matrix,
or with many readings its leading modes, and is kept while it converges in time.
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
LONGEST_STEP = 2.0
# Conjugate gradients are tried only if their iteration limit is at least this.
_FEWEST_ITERATIONS = 12
_MOST_ITERATIONS = 200
# The change of log_k within which a step's covariance serves for the error bars.
_NEAR = 0.1


class Search:
    """A search holds a problem, its prior, and the linearisation and preconditioner last used."""

    def __init__(self, problem: InverseProblem, prior: Gaussian, link: Link) -> None:
        self.problem, self.prior, self.link = problem, prior, link
        self._last: tuple[Floats, Linearisation] | None = None
        self.preconditioner: DataCovariance | DataModes | None = None
        # What the next step depends on, so that a resumed run can take the same one.
        self.memory: Record = {}
        places = len(np.unique(problem.readings.points, axis=0))
        self._has_many = has_many(problem.readings)
        # So many conjugate gradients take about as long as a new preconditioner.
        rows = 2 * problem.model.rows_per_product * problem.states.count
        self._iteration_limit = _MOST_ITERATIONS if self._has_many else places // rows

    def point(self, representer_weights: Floats) -> Linearisation:
        """Return the model linearised at latent = mean + C a."""
        last = self._last
        if last is None or not np.array_equal(last[0], representer_weights):
            self._last = last = None  # frees a factorisation for the next
            latent = self.prior.mean + self.covary(representer_weights)
            point = Linearisation(self.problem, self.link, latent)
            self._last = last = representer_weights.copy(), point
        return last[1]

    def posed_as(self, problem: InverseProblem) -> "Search":
        """Return a search for the same readings with other errors, which keeps the modes."""
        other = Search(problem, self.prior, self.link)
        if isinstance(self.preconditioner, DataModes):
            other.preconditioner = self.preconditioner.posed_as(problem.readings)
            other.memory = dict(self.memory)
        return other

    def modes_at(self, representer_weights: Floats, variances: Floats) -> DataModes:
        """Return the leading modes of many readings, which then precondition the next steps."""
        return cast(DataModes, self._new_preconditioner(self.point(representer_weights), variances))

    def gauss_newton_target(self, x: Floats, errors: Errors, value: float) -> tuple[Floats, Floats]:
        """Return the representer weights a that minimise f linearised at x, and C a.

        `value` is f(x), which sets the tolerance of the conjugate gradients.
        """
        point, memory, samples = self.point(x), self.memory, self.problem.readings.values
        if "anchor" in memory and self._iteration_limit >= _FEWEST_ITERATIONS:
            if self.preconditioner is None:
                anchor = Linearisation(self.problem, self.link, memory["anchor"])
                self._new_preconditioner(anchor, memory["variances"])
            *found, is_solved = self._conjugate_gradients(
                point, errors, value, self._iteration_limit
            )
            if is_solved:
                return found[0], found[1]
        preconditioner = self._new_preconditioner(point, errors.variances)
        if isinstance(preconditioner, DataModes):
            return self._conjugate_gradients(point, errors, value, 2 * _MOST_ITERATIONS)[:2]
        # A new preconditioner of few readings is the exact matrix.
        solve = preconditioner.solver(errors.variances)
        memory["weights"] = solve(preconditioner.innovation(samples))
        representer_weights = self.problem.partition.gather(memory["weights"] @ preconditioner.rows)
        return representer_weights, self.covary(representer_weights)

    def _new_preconditioner(
        self, point: Linearisation, variances: Floats
    ) -> DataCovariance | DataModes:
        self.preconditioner = None  # frees its memory for the next
        self.preconditioner = (
            DataModes(point, self.prior, variances)
            if self._has_many
            else DataCovariance(point, self.prior)
        )
        self.memory |= {"anchor": point.latent, "variances": variances}
        return self.preconditioner

    def _conjugate_gradients(
        self, point: Linearisation, errors: Errors, value: float, most: int
    ) -> tuple[Floats, Floats, bool]:
        """Return a = Jᵀ w, C a, and whether w converged within `most` iterations.

        w solves (J C Jᵀ + R) w = innovation, starting from the last step's solution.
        """

        def through(weights: Floats) -> tuple[Floats, Floats, Floats]:
            departure = self.covary(adjoint := point.vjp(weights))
            return adjoint, departure, point.jvp(departure) + errors.apply(weights)

        precondition = self.preconditioner.solver(errors.variances)  # type: ignore[union-attr]
        innovation = self.problem.readings.values - point.predicted
        innovation += point.jvp(point.latent - self.prior.mean)
        weights = self.memory["weights"] if "weights" in self.memory else precondition(innovation)
        representer_weights, departure, seen = through(weights)
        residual, direction, last, is_solved = innovation - seen, 0 * weights, 1.0, False
        for _ in range(most):
            # The linear model's objective lies within `gap` of its minimum.
            gap = float(residual @ errors.weigh(residual)) / 2
            misfit = residual + errors.apply(weights)
            reached = float(representer_weights @ departure + misfit @ errors.weigh(misfit)) / 2
            if is_solved := self.problem.comm.bcast(gap <= max(0.01 * (value - reached), 1e-4)):
                break
            size = float(residual @ (preconditioned := precondition(residual)))
            direction, last = preconditioned + size / last * direction, size
            adjoint, moved, seen = through(direction)
            length = size / (direction @ seen)
            weights, residual = weights + length * direction, residual - length * seen
            representer_weights = representer_weights + length * adjoint
            departure = departure + length * moved
        self.memory["weights"] = weights
        return representer_weights, departure, is_solved

    def covary(self, whole: Floats) -> Floats:
        """Return C times a vector of all parameters."""
        partition = self.problem.partition
        return partition.gather(self.prior.apply(partition.own(whole)))


class GaussianMap(Objective):
    """This is the negative log posterior f(a), for readings with these error variances."""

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
        weighted_misfits = self._errors.weigh(point.predicted - self.observed)
        return self.search.covary(x + point.vjp(weighted_misfits))

    def curvature(self, x: Floats) -> Curvature:
        """Return the Gauss-Newton Hessian C + C Jᵀ R⁻¹ J C, and a step of bounded length."""
        search, point = self.search, self.search.point(x)
        representer_weights, departure = search.gauss_newton_target(x, self._errors, self.value(x))
        steepest = point.link.derivative(np.zeros(len(x))) / search.problem.parameter_units
        reach = np.abs(steepest * (self.prior.mean + departure - point.latent)).max()
        step = (x - representer_weights) * min(1.0, LONGEST_STEP / max(reach, 1e-300))

        def apply(change: Floats) -> Floats:
            seen = search.point(x).jvp(search.covary(change))
            return search.covary(change + search.point(x).vjp(self._errors.weigh(seen)))

        # The Hessian and the gradient both begin with a factor C, which the step cancels. So it
        # is computed from the point itself rather than from the gradient that TAO passes.
        return Curvature(apply, lambda _gradient: step)


@dataclass(frozen=True)
class MapResult:
    """This is a MAP estimate, with the model linearised there and the objective's history."""

    representer_weights: Floats
    point: Linearisation
    objective: GaussianMap
    converged: bool
    history: list[float]

    @cached_property
    def covariance(self) -> DataCovariance:
        """Return the readings' covariance at the estimate, or one small step before it."""
        search, point = self.objective.search, self.point
        if isinstance(preconditioner := search.preconditioner, DataCovariance):
            distance = np.abs(preconditioner.point.latent - point.latent).max()
            if point.problem.comm.bcast(distance < _NEAR):
                return preconditioner
            search.preconditioner = preconditioner = None
        return covariance_at(point, search.prior, self.objective.variances, preconditioner)


def unresolved_variances(point: Linearisation, prior: Gaussian, modes: Floats) -> Floats:
    """Return the prior variance of each reading that a local stack of modes Ψ leaves out.

    That is the diagonal of J (C − ΨᵀΨ) Jᵀ.
    """
    partition, found = point.problem.partition, []
    for some in blocks(len(point.predicted), MANY):
        slopes = point.sensitivities_of(some)
        whole = partition.sum(np.einsum("sc,sc->s", prior.apply(slopes), slopes))
        found.append(whole - np.square(partition.sum(slopes @ modes.T)).sum(axis=1))
    return np.maximum(np.concatenate([np.empty(0), *found]), 0)


def error_variances(problem: InverseProblem, scales: Floats, model_error: float) -> Floats:
    """Return the readings' error variances, std² + (model_error × scale)²."""
    return problem.readings.std**2 + (model_error * scales) ** 2


def find_map(
    search: Search,
    context: RunContext,
    stages: Sequence[Stage[Floats]],
    start: Floats | None = None,
    saved_as: str | None = None,
) -> MapResult:
    """Return the MAP estimate, through stages that each set the readings' variances. Collective.

    `start` holds representer weights. By default the search starts at the prior mean.
    """
    objective_for, problem = partial(GaussianMap, search), search.problem
    start = np.zeros(problem.partition.size) if start is None else start
    stages = stages if len(problem.readings) else []
    minimum = continue_through(
        problem.comm, context, objective_for, start, stages, saved_as, search.memory
    )
    last = objective_for(stages[-1].setting if stages else problem.readings.std**2)
    return MapResult(minimum.x, search.point(minimum.x), last, minimum.converged, minimum.history)
