"""Find the mean of log_k from readings alone, where a homogeneous fit leaves it in doubt.

Heads show the mean m only through a source or a flow, whose effect on them falls as exp(−m). Uneven
ground can mimic that effect, so the readings d are given the marginal likelihood

    d ~ N(h(m), s² J C Jᵀ + R),

with h(m) the solution for a uniform field, J its Jacobian, C a typical covariance of log_k and R
that of the errors. It is averaged over a few sizes of s and of R. Everything here is collective.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import SolveError
from fem_pickle.fields.joint import JointGaussian
from fem_pickle.fields.links import Identity
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.descent.data_covariance import DataCovariance
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.homogeneous.least_squares import LEVELS, HomogeneousFit
from fem_pickle.inversion.prior.conditioned import condition
from fem_pickle.inversion.prior.from_samples import default_kernel
from fem_pickle.inversion.problem import InverseProblem

# Beyond this std, the readings do not set the mean of log_k.
VAGUE_MEAN = 1.5
# The readings rule out a mean whose log likelihood lies this far below the best.
_RULED_OUT = 3.0
# A homogeneous fit is clear if a far higher or lower log_k misfits by so many times more.
_CLEAR, _FAR = 3.0, 6.0
_STDS, _ERROR_SHARES = (0.5, 1.0, 2.0), (0.01, 0.03, 0.1, 0.3)
_MOST_READINGS = 100


def mean_from_readings(problem: InverseProblem, fit: HomogeneousFit) -> tuple[float, bool]:
    """Return a mean of log_k, and whether the readings leave it open.

    They do if they cannot rule out means so far off that they no longer respond. The result is then
    the nearest such mean, since error bars that are linearised there span both possibilities. If
    they respond to none, it is 0.
    """
    level, scalars = float(fit.values[0]), problem.parameters.split(fit.values)[1]
    errors = np.sqrt(fit.variances)

    def misfit(mean: float) -> float:
        with suppress(SolveError):
            predicted = problem.simulate(problem.parameters.join(_uniform(problem, mean), scalars))
            return float(np.linalg.norm((predicted.predicted - problem.readings.values) / errors))
        return np.inf

    least = max(misfit(level), np.sqrt(len(errors)))
    is_clear = min(misfit(level - _FAR), misfit(level + _FAR)) > _CLEAR * least
    if problem.comm.bcast(is_clear and fit.level_std < VAGUE_MEAN):
        return round(level, 1), False

    # Only means that fit roughly, and to which the readings respond, are worth a Jacobian.
    misfits = np.array([misfit(each) for each in LEVELS]).clip(max=1e100)
    is_near = np.minimum(misfits[1:], misfits[:-1]) < _CLEAR * max(least, misfits.min())
    uppers = problem.comm.bcast(LEVELS[:-1][is_near & (np.abs(np.diff(misfits)) > 1e-3 * least)])
    means = np.unique(uppers[:, None] - np.arange(0, 2.5, 0.5))
    if len(means) == 0:
        return 0.0, True
    few = replace(_thinned(problem), prior=Prior(storage=problem.prior.storage), covariances=())
    prior = condition(few, [default_kernel(few.fields[0], "exponential", 1.0)], [0.0]).gaussian
    found = [_likelihood(few, prior, mean, scalars) for mean in means]
    scores, stds = problem.comm.bcast(np.array(found)).T
    is_open = (scores > scores.max() - _RULED_OUT) & (stds >= VAGUE_MEAN)
    if is_open.any():
        return float(means[is_open][stds[is_open].argmin()]), True
    return float(means[scores.argmax()]), False


def _uniform(problem: InverseProblem, mean: float) -> Floats:
    return np.full(len(problem.cells), mean)


def _thinned(problem: InverseProblem) -> InverseProblem:
    """Return the problem with evenly spread rows of its heads, and of its flows."""
    is_flow = problem.readings.places < 0
    kinds = np.flatnonzero(~is_flow), np.flatnonzero(is_flow)
    kept = np.concatenate([rows[:: len(rows) // _MOST_READINGS + 1] for rows in kinds])
    return replace(problem, readings=problem.readings.where(kept))


def _likelihood(
    problem: InverseProblem, prior: JointGaussian, mean: float, scalars: Floats
) -> tuple[float, float]:
    """Return the log likelihood of a mean, and the std that its Fisher information gives it."""
    readings, join = problem.readings, problem.parameters.join
    try:
        point = Linearisation(problem, Identity(), join(_uniform(problem, mean), scalars))
    except SolveError:
        return -np.inf, 0.0
    among, scales = DataCovariance(point, prior).among, problem.scales(point.states)
    sides = np.c_[readings.values - point.predicted, point.jvp(join(_uniform(problem, 1.0)))]
    scores, information = [], []
    for std, share in product(_STDS, _ERROR_SHARES):
        covariance = std**2 * among + np.diag(readings.std**2 + (share * scales) ** 2)
        squares = np.sum(sides * np.linalg.solve(covariance, sides), axis=0)
        scores.append(-(squares[0] + np.linalg.slogdet(covariance)[1]) / 2)
        information.append(squares[1])
    score = float(np.logaddexp.reduce(scores))
    return score, float((np.exp(np.array(scores) - score) @ information + 1e-12) ** -0.5)
