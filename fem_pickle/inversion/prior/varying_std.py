"""A prior std that changes over the domain, fitted to the linearised evidence.

The log of the factor on the std is a sum of long waves, whose weights θ have a normal prior. The
size and the length of that prior are chosen too, with θ integrated out by Laplace's method, so a
field that is alike everywhere gains no evidence from the many weights.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.cosine_basis import CosineBasis
from fem_pickle.fields.covariances.scaled import ScaledCovariance
from fem_pickle.inversion.prior.evidence import Candidate, Evidence, Range, random_probes
from fem_pickle.inversion.problem import InverseProblem
from fem_pickle.numerics.cores import product, thread_map
from fem_pickle.numerics.ranks import blocks, on_root

# About six along each axis of a plane: more than a few hundred readings can tell apart.
_WAVES = 40
# The prior of the log of the factor: its stds, and its lengths as shares of the domain.
_SIZES = np.geomspace(0.05, 0.8, 9)
_LENGTHS = (0.03, 0.1, 0.3)
# Random directions that estimate the gradient, and in pairs the Fisher information.
_PROBES = 64
_MOST_STEPS = 8
_LONGEST_STEP = 0.7
_ENOUGH_GAIN = 0.4


@dataclass(frozen=True)
class _Trial:
    """The log evidence at some weights, with its gradient and Fisher information."""

    weights: Floats
    score: float
    gradient: Floats
    fisher: Floats


@dataclass(frozen=True)
class _Outlook:
    """What a trial's quadratic model promises under one prior of the weights."""

    score: float  # the log evidence, with the weights integrated out
    stiffness: Floats  # the prior's precisions
    step: Floats
    gain: float  # that the step would bring
    covariance: Floats  # of the weights after the first


def fit_varying_std(
    problem: InverseProblem, evidence: Evidence, at: Candidate, level: Range, least_gain: float
) -> Floats | None:
    """The factor on the std of the stationary kernel `at` in each cell. Collective.

    Fisher scoring finds it, with the kernel's family and lengths held.

    Args:
        level: The prior on the log of the std.
        least_gain: It gives up, with None, on a gain of log evidence below this.
    """
    model, comm = _Model(problem, evidence, at), problem.comm
    centres = np.r_[level.centre - at.values["std"], np.zeros(len(model.waves) - 1)]
    stiffnesses = [
        np.r_[level.width**-2, 1 / (size**2 * model.waves.variance_shares(length))]
        for size in _SIZES
        for length in _LENGTHS
    ]

    def best_outlook(trial: _Trial) -> _Outlook:
        def choose() -> _Outlook:
            outlooks = (_outlook(trial, centres, each) for each in stiffnesses)
            return max(outlooks, key=lambda outlook: outlook.score)

        return on_root(comm, choose)

    def posterior(trial: _Trial, stiffness: Floats) -> float:
        return trial.score - float(stiffness @ (trial.weights - centres) ** 2) / 2

    best = model.trial(np.zeros(len(centres)))
    if best is None:
        return None
    stationary, outlook = posterior(best, stiffnesses[0]), best_outlook(best)
    for _ in range(_MOST_STEPS):
        if outlook.gain < _ENOUGH_GAIN or outlook.score < stationary + least_gain:
            break
        step = outlook.step * min(1, _LONGEST_STEP / np.abs(model.field(outlook.step)).max())
        to_beat = posterior(best, outlook.stiffness)
        for shortening in (1, 0.3):
            trial = model.trial(best.weights + shortening * step)
            if trial is not None and posterior(trial, outlook.stiffness) > to_beat:
                best, outlook = trial, best_outlook(trial)
                break
        else:
            break
    if outlook.score - outlook.gain - stationary < least_gain:
        return None
    # The root of the factor's mean square, which counts the doubt about it in the error bars.
    doubt = model.variance(outlook.covariance)
    return np.exp(model.field(best.weights) + doubt)


def _outlook(trial: _Trial, centres: Floats, stiffness: Floats) -> _Outlook:
    departure, hessian = trial.weights - centres, trial.fisher + np.diag(stiffness)
    covariance = np.linalg.inv(hessian)
    slope = trial.gradient - stiffness * departure
    step = covariance @ slope
    gain = float(slope @ step) / 2
    # The first weight is the kernel's own std, which the stationary kernel has too.
    occam = np.linalg.slogdet(hessian)[1] - math.log(hessian[0, 0]) - np.log(stiffness[1:]).sum()
    score = trial.score + gain - float(stiffness @ departure**2 + occam) / 2
    return _Outlook(score, stiffness, step, gain, covariance[1:, 1:])


class _Model:
    """The evidence as a function of the weights. Waves are made for a block of cells at a time."""

    def __init__(self, problem: InverseProblem, evidence: Evidence, at: Candidate) -> None:
        self._partition, self._rows, self._data = (
            problem.cells.partition,
            evidence.rows,
            evidence.data,
        )
        self._places = problem.log_k.places
        kernel, corners = at.kernel(problem.cells.dim), problem.cells.outline
        self._stationary, self._rest = evidence.build(kernel), evidence.rest(at)
        # In the kernel's own axes, thin layers get vertical waves too.
        self.waves = CosineBasis(kernel.scaled(corners - corners[0]), _WAVES)
        self._points = kernel.scaled(
            problem.cells.centroids[problem.cells.partition.cells] - corners[0]
        )
        self._blocks = blocks(len(self._points), 512)
        self._probes = random_probes(len(self._data), _PROBES)

    def field(self, weights: Floats) -> Floats:
        """The sum of the waves in every cell."""
        local = np.empty(len(self._points))
        for cells in self._blocks:
            local[cells] = weights @ self.waves.at(self._points[cells])
        return self._partition.gather(local)

    def variance(self, covariance: Floats) -> Floats:
        """Of that sum, for a covariance of the weights after the first."""
        local = np.empty(len(self._points))
        for cells in self._blocks:
            waves = self.waves.at(self._points[cells])[1:]
            local[cells] = np.einsum("wc,wc->c", covariance @ waves, waves)
        return self._partition.gather(local)

    def trial(self, weights: Floats) -> _Trial | None:
        """None where the samples' covariance is singular."""
        partition, rows = self._partition, self._rows
        covariance = ScaledCovariance(self._stationary, np.exp(self.field(weights)))
        matrix = covariance.project_with_samples(partition, self._places, rows) + self._rest
        root, failed = scipy.linalg.lapack.dpotrf(matrix, lower=1)
        if partition.comm.allreduce(failed):
            return None
        data = scipy.linalg.solve_triangular(root, self._data, lower=True)
        white = np.vstack([data, self._probes])
        left = product(scipy.linalg.solve_triangular(root, white.T, lower=True, trans="T").T, rows)
        right = partition.map(covariance.apply, left, covariance.batch)

        def between_probes(cells: slice) -> Floats:
            """A weight's derivative of the whitened matrix is this, and its mirror."""
            waves = self.waves.at(self._points[cells])
            return (waves[:, None] * left[:, cells]).reshape(-1, waves.shape[1]) @ right[:, cells].T

        summed = np.zeros((len(weights) * len(white), len(white)))
        for some in blocks(len(self._blocks), 8):
            summed += sum(thread_map(between_probes, self._blocks[some]))
        halves = partition.sum(summed).reshape(len(weights), len(white), -1)
        gradient = halves[:, 0, 0] - np.einsum("wpp->w", halves[:, 1:, 1:])
        pairs = halves[:, 1:, 1:] + halves[:, 1:, 1:].transpose(0, 2, 1)
        if len(self._probes) < len(data):  # a random direction is no independent partner of itself
            pairs *= (1 - np.eye(_PROBES)) * math.sqrt(_PROBES / (_PROBES - 1))
        pairs = pairs.reshape(len(weights), -1)
        score = -float(data @ data) / 2 - float(np.log(root.diagonal()).sum())
        return partition.comm.bcast(_Trial(weights, score, gradient, pairs @ pairs.T / 2))
