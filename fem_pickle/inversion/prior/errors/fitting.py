"""The errors' sizes and the outliers are fitted to the marginal likelihood at one linearisation."""

import math
from dataclasses import replace

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.links import Link
from fem_pickle.inversion.descent.gaussian_map import EXACT
from fem_pickle.inversion.prior.errors.outliers import OUTLIER_Z, find_outliers
from fem_pickle.inversion.prior.evidence import (
    DRIFT,
    ERRORS,
    MODEL_ERROR,
    SAMPLE_ERROR,
    WITHIN_CELL,
    Evidence,
    Hyperparameters,
    Range,
)
from fem_pickle.inversion.prior.hyperparameters import ranges_for
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.prior.start import Start

# The first pass has a lower threshold, since outliers mask each other by inflating the errors.
_FIRST_PASS_Z = 3.0
# An outlier's residual is at least this share of its scale, and so many times the link's error.
_SMALLEST_OUTLIER, _TIMES_LINK = 0.01, 100


def error_ranges(start: Start) -> dict[str, Range]:
    """Return the bounds and the hyperpriors of the kernel and of the errors.

    The errors' log-normal hyperpriors keep them at usual sizes where the data leave them open.
    """
    std, least = start.kernel.std, max(EXACT, start.conditioned.link.model_error)

    def log_normal(lower: float, usual: float, upper: float, width: float) -> Range:
        return Range(math.log(lower), math.log(upper), math.log(usual), width)

    problem = start.problem
    # A sample at a centroid is likely to be its cell's mean.
    of_cells = len(problem.log_k) > 0 and problem.cells.are_centroids(problem.log_k.points)
    return ranges_for(problem) | {
        MODEL_ERROR: log_normal(least, 3e-3, 1e4, 2.0),
        DRIFT: log_normal(least, 3e-3, 1e4, 2.0),
        WITHIN_CELL: log_normal(1e-4, 0.1 * std, 3.0, 0.7),
        SAMPLE_ERROR: log_normal(1e-4, 0.05 * std, 2 * std, 1.5)
        if of_cells
        else log_normal(1e-4, 0.15 * std, 2 * std, 0.4),
    }


def smallest_outlier(link: Link) -> float:
    """Return the least residual that makes a reading an outlier, as a share of its scale."""
    return max(_SMALLEST_OUTLIER, _TIMES_LINK * link.model_error)


def fit_errors(
    start: Start,
    evidence: Evidence,
    at: Hyperparameters,
    ranges: dict[str, Range],
    to_beat: float = -math.inf,
) -> tuple[Hyperparameters, Floats]:
    """Return the best hyperparameters, and each outlier's leave-one-out residual (else 0).

    The squares of those residuals are left in `evidence.outlier_variances`.
    """
    problem = start.problem
    is_sample = np.arange(len(evidence.data)) < len(problem.log_k)
    # A flow has no neighbours to be judged by, and is the only witness of what it measures.
    groups = [
        is_sample & start.fits_sample_errors,
        np.r_[np.zeros(len(problem.log_k), bool), problem.readings.places >= 0],
    ]
    # A drawdown has no datum to be wrong.
    has_datum = (problem.readings.places >= 0) & ~problem.readings.are_drawdowns
    wells = [
        len(problem.log_k) + own for own in problem.readings.each_series() if has_datum[own[0]]
    ]
    smallest = smallest_outlier(start.conditioned.link)
    best, outlier_residuals = evidence.maximise(at, ranges, to_beat), np.zeros(len(is_sample))
    for least in (_FIRST_PASS_Z, OUTLIER_Z):
        before, evidence.outlier_variances = outlier_residuals, 0 * outlier_residuals
        if (precision := evidence.precision(best)) is not None:
            outlier_residuals = find_outliers(
                precision,
                evidence.data,
                groups,
                np.where(is_sample, 0.3 * start.kernel.std, smallest),
                least,
                wells,
            )
        outlier_residuals = problem.comm.bcast(outlier_residuals)
        evidence.outlier_variances = outlier_residuals**2
        if np.allclose(outlier_residuals, before, rtol=0.1, atol=0):
            break
        best = evidence.maximise(best, ranges)
    return best, outlier_residuals


def noise_of(
    start: Start, evidence: Evidence, best: Hyperparameters, outlier_residuals: Floats
) -> Noise:
    """Return the fitted errors in the data's own units."""
    count, units = len(start.problem.log_k), start.units
    variances = evidence.fitted_variances(best)
    at_points = units[start.problem.readings.places >= 0]
    share, within_cell, sample = (math.exp(best.values.get(name, -math.inf)) for name in ERRORS)
    drift = math.exp(best.values.get(DRIFT, -math.inf))
    noise = Noise(sample, of_samples=variances[:count], sample_misses=outlier_residuals[:count])
    if len(units) == 0:
        return noise
    return replace(
        noise,
        share=share,
        drift=drift,
        constant=math.hypot(share, drift) * float(np.median(at_points)) if len(at_points) else 0.0,
        within_cell=within_cell,
        of_readings=variances[count:] * units**2,
        reading_misses=outlier_residuals[count:] * units,
        shared=shared * units[:, None] if (shared := evidence.fitted_shares(best)).size else shared,
    )
