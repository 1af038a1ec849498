"""A non-stationary prior has a std that varies over the domain, fitted by marginal likelihood.

    std(x) = std × exp(Σ θⱼ φⱼ(x)),

where the φⱼ are long cosine waves and the weights θ have a normal prior. The size and the length of
that prior are chosen too, with θ integrated out by Laplace's method. So a stationary field gains no
evidence from the many weights.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.cosine_basis import CosineBasis
from fem_pickle.fields.covariances.scaled import ScaledCovariance
from fem_pickle.inversion.prior.evidence import Evidence, Hyperparameters, Range, trace_vectors
from fem_pickle.inversion.problem import InverseProblem
from fem_pickle.numerics.cores import product, thread_map
from fem_pickle.numerics.ranks import blocks, on_root

# About six along each axis of a plane: more than a few hundred readings can tell apart.
_WAVES = 40
# The prior of the log of the factor: its stds, and its lengths as shares of the domain.
_SIZES = np.geomspace(0.05, 0.8, 9)
_LENGTHS = (0.03, 0.1, 0.3)
# Random directions that estimate the gradient, and in pairs the Fisher information.
_TRACE_VECTORS = 64
_MOST_STEPS = 8
_LONGEST_STEP = 0.7
_ENOUGH_GAIN = 0.4


@dataclass(frozen=True)
class _Trial:
    """This is the log marginal likelihood at some weights, with its gradient and information."""

    weights: Floats
    score: float
    gradient: Floats
    fisher: Floats


@dataclass(frozen=True)
class _NewtonStep:
    """This is a step of Fisher scoring from a trial, under one prior of the weights."""

    score: float  # the log evidence, with the weights integrated out
    precisions: Floats  # of the weights' prior
    step: Floats
    gain: float  # that the step would bring
    covariance: Floats  # of the weights after the first


def fit_varying_std(
    problem: InverseProblem,
    evidence: Evidence,
    at: Hyperparameters,
    std_prior: Range,
    least_gain: float,
) -> Floats | None:
    """Return the factor on the std of the stationary kernel `at` in each cell. Collective.

    Fisher scoring finds it, with the kernel's family and lengths held.

    Args:
        std_prior: The prior on the log of the std.
        least_gain: It gives up, with None, on a gain of log evidence below this.
    """
    model, comm = _Model(problem, evidence, at), problem.comm
    centres = np.r_[std_prior.centre - at.values["std"], np.zeros(len(model.waves) - 1)]
    priors = [
        np.r_[std_prior.width**-2, 1 / (size**2 * model.waves.variance_shares(length))]
        for size in _SIZES
        for length in _LENGTHS
    ]

    def best_newton_step(trial: _Trial) -> _NewtonStep:
        def choose() -> _NewtonStep:
            steps = (_newton_step(trial, centres, each) for each in priors)
            return max(steps, key=lambda newton: newton.score)

        return on_root(comm, choose)

    def posterior(trial: _Trial, precisions: Floats) -> float:
        return trial.score - float(precisions @ (trial.weights - centres) ** 2) / 2

    best = model.trial(np.zeros(len(centres)))
    if best is None:
        return None
    stationary, newton = posterior(best, priors[0]), best_newton_step(best)
    for _ in range(_MOST_STEPS):
        if newton.gain < _ENOUGH_GAIN or newton.score < stationary + least_gain:
            break
        step = newton.step * min(1, _LONGEST_STEP / np.abs(model.field(newton.step)).max())
        to_beat = posterior(best, newton.precisions)
        for shortening in (1, 0.3):
            trial = model.trial(best.weights + shortening * step)
            if trial is not None and posterior(trial, newton.precisions) > to_beat:
                best, newton = trial, best_newton_step(trial)
                break
        else:
            break
    if newton.score - newton.gain - stationary < least_gain:
        return None
    # The root of the factor's mean square, which counts its uncertainty in the error bars.
    variance = model.variance(newton.covariance)
    return np.exp(model.field(best.weights) + variance)


def _newton_step(trial: _Trial, centres: Floats, precisions: Floats) -> _NewtonStep:
    """Return the step to the quadratic model's maximum, and Laplace's approximation there."""
    departure, hessian = trial.weights - centres, trial.fisher + np.diag(precisions)
    covariance = np.linalg.inv(hessian)
    slope = trial.gradient - precisions * departure
    step = covariance @ slope
    gain = float(slope @ step) / 2
    # The first weight is the kernel's own std, which the stationary kernel has too.
    occam = np.linalg.slogdet(hessian)[1] - math.log(hessian[0, 0]) - np.log(precisions[1:]).sum()
    score = trial.score + gain - float(precisions @ departure**2 + occam) / 2
    return _NewtonStep(score, precisions, step, gain, covariance[1:, 1:])


class _Model:
    """This is the marginal likelihood as a function of the weights θ.

    The waves are evaluated for one block of cells at a time, to save memory.
    """

    def __init__(self, problem: InverseProblem, evidence: Evidence, at: Hyperparameters) -> None:
        self._partition = problem.cells.partition
        self._rows = evidence.rows
        self._data = evidence.data
        self._places = problem.log_k.places
        kernel, corners = at.kernel(problem.cells.dim), problem.cells.outline
        self._stationary, self._rest = evidence.build(kernel), evidence.rest(at)
        # In the kernel's own axes, thin layers get vertical waves too.
        self.waves = CosineBasis(kernel.scaled(corners - corners[0]), _WAVES)
        self._points = kernel.scaled(
            problem.cells.centroids[problem.cells.partition.cells] - corners[0]
        )
        self._blocks = blocks(len(self._points), 512)
        self._trace_vectors = trace_vectors(len(self._data), _TRACE_VECTORS)

    def field(self, weights: Floats) -> Floats:
        """Return the log of the factor, Σ θⱼ φⱼ, in every cell."""
        local = np.empty(len(self._points))
        for cells in self._blocks:
            local[cells] = weights @ self.waves.at(self._points[cells])
        return self._partition.gather(local)

    def variance(self, covariance: Floats) -> Floats:
        """Return the variance of `field`, for a covariance of the weights after the first."""
        local = np.empty(len(self._points))
        for cells in self._blocks:
            waves = self.waves.at(self._points[cells])[1:]
            local[cells] = np.einsum("wc,wc->c", covariance @ waves, waves)
        return self._partition.gather(local)

    def trial(self, weights: Floats) -> _Trial | None:
        """Return the trial at these weights, or None if the data's covariance is singular."""
        partition, rows = self._partition, self._rows
        covariance = ScaledCovariance(self._stationary, np.exp(self.field(weights)))
        matrix = covariance.project_with_samples(partition, self._places, rows) + self._rest
        root, failed = scipy.linalg.lapack.dpotrf(matrix, lower=1)
        if partition.comm.allreduce(failed):
            return None
        data = scipy.linalg.solve_triangular(root, self._data, lower=True)
        white = np.vstack([data, self._trace_vectors])
        left = product(scipy.linalg.solve_triangular(root, white.T, lower=True, trans="T").T, rows)
        right = partition.map(covariance.apply, left, covariance.batch)

        def between_vectors(cells: slice) -> Floats:
            """Return H, where H + Hᵀ is each weight's derivative of the whitened covariance."""
            waves = self.waves.at(self._points[cells])
            return (waves[:, None] * left[:, cells]).reshape(-1, waves.shape[1]) @ right[:, cells].T

        summed = np.zeros((len(weights) * len(white), len(white)))
        for some in blocks(len(self._blocks), 8):
            summed += sum(thread_map(between_vectors, self._blocks[some]))
        halves = partition.sum(summed).reshape(len(weights), len(white), -1)
        gradient = halves[:, 0, 0] - np.einsum("wpp->w", halves[:, 1:, 1:])
        pairs = halves[:, 1:, 1:] + halves[:, 1:, 1:].transpose(0, 2, 1)
        if len(self._trace_vectors) < len(
            data
        ):  # a random direction is no independent partner of itself
            pairs *= (1 - np.eye(_TRACE_VECTORS)) * math.sqrt(_TRACE_VECTORS / (_TRACE_VECTORS - 1))
        pairs = pairs.reshape(len(weights), -1)
        score = -float(data @ data) / 2 - float(np.log(root.diagonal()).sum())
        return partition.comm.bcast(_Trial(weights, score, gradient, pairs @ pairs.T / 2))
