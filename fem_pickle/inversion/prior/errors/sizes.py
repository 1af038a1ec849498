"""The errors, the outliers and the residual are fitted to the marginal likelihood.

Their rival is the hypothesis that the stated errors suffice, as they do for a model's own output.
"""

import math
from dataclasses import replace

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.inversion.descent.gaussian_map import EXACT
from fem_pickle.inversion.prior.errors.outliers import OUTLIER_Z, find_outliers, smallest_outlier
from fem_pickle.inversion.prior.evidence import (
    DRIFT,
    ERRORS,
    FLOW_ERROR,
    LINEARISATION,
    READING_ERROR,
    SAMPLE_ERROR,
    WITHIN_CELL,
    Evidence,
    Hyperparameters,
    Range,
)
from fem_pickle.inversion.prior.hyperparameters import LINEARISATION_IF_GIVEN, MIN_LOG_BAYES_FACTOR
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.prior.residual import ModelError
from fem_pickle.inversion.prior.start import Start

# Readings of real ground have errors, so the stated ones must be likelier by this log Bayes factor.
# A user who states the whole Bayesian problem is taken at their word, by the same factor.
_FOR_EXACT_READINGS = MIN_LOG_BAYES_FACTOR
# Beside readings that look exact, or none, an error of the samples or a residual needs this one.
# Real ground has heavier tails than the prior, and is rougher in places, which passes for either.
_BEYOND_ROUGH_GROUND = 5 * MIN_LOG_BAYES_FACTOR
# The ground may be so many times rougher at a sample than elsewhere, and that is no outlier.
_UNEVEN = 2.0
# Outliers mask each other by inflating the errors, so a first pass has a lower threshold.
_THRESHOLDS = (3.0, OUTLIER_Z)


def fit_errors(
    start: Start, evidence: Evidence, at: Hyperparameters, ranges: dict[str, Range], floor: float
) -> tuple[Hyperparameters, Floats, ModelError | None]:
    """Return the hyperparameters, the outliers and the residual, with the kernel's shape held.

    It chooses among fitted errors with a residual, exact readings with an error of the samples, and
    all errors as stated. The second result has each outlier's leave-one-out residual, and zero for
    the other data. The outliers and the residual are left in `evidence`.
    """
    outliers, residual = np.zeros(len(evidence.data)), None
    if not start.problem.fits_errors:
        return at, outliers, residual
    noisy = evidence.maximise_sizes(replace(at, errors=ERRORS), ranges)
    for least in _THRESHOLDS:
        before, outliers = outliers, _outliers(start, evidence, noisy, least, floor)
        evidence.outlier_variances = outliers**2
        if np.allclose(outliers, before, rtol=0.1, atol=0):
            break
        noisy = evidence.maximise_sizes(noisy, ranges)

    if start.residual_modes and start.residual:
        evidence.set_residual(0 * start.residual.sizes)  # its sizes are fitted afresh, from none
        noisy = evidence.maximise_sizes(noisy, ranges)
        whitened = evidence.whitened_residual_responses(noisy)
        residual = whitened and start.residual_modes.fit(
            evidence.point.latent, *whitened, noisy.score
        )

    of_samples = replace(noisy, errors=(LINEARISATION, SAMPLE_ERROR))
    of_samples = evidence.maximise_sizes(of_samples, ranges)
    stated = evidence.maximise_sizes(replace(of_samples, errors=(LINEARISATION,)), ranges)
    with_residual = residual.summary["log_evidence"] if residual else -math.inf
    to_beat = max(noisy.score, with_residual - _BEYOND_ROUGH_GROUND)
    gain = max(of_samples.score, stated.score) - to_beat
    # Errors loosen the next estimate, whose linearisation then seems to confirm them. So readings
    # that have passed for exact stay so, unless errors are clearly likelier.
    is_presumed = start.problem.is_prior_given or not at.has_errors
    needed = -MIN_LOG_BAYES_FACTOR if is_presumed else _FOR_EXACT_READINGS
    if len(start.problem.readings) == 0 or gain > needed:
        best = of_samples if of_samples.score > stated.score + _BEYOND_ROUGH_GROUND else stated
        return best, outliers, start.residual and start.residual.negligible()
    if residual := residual or start.residual:
        evidence.set_residual(residual.sizes)
    return noisy, outliers, residual


def _outliers(
    start: Start, evidence: Evidence, at: Hyperparameters, least: float, floor: float
) -> Floats:
    """Return `find_outliers` of the samples and the readings at points."""
    problem, count = start.problem, len(start.problem.log_k)
    evidence.outlier_variances = np.zeros(len(evidence.data))
    if (precision := evidence.precision(at)) is None:
        return np.zeros(len(evidence.data))
    is_sample, at_points = np.arange(len(evidence.data)) < count, problem.readings.places >= 0
    # A flow has no neighbours to be judged by, and is the only witness of what it measures.
    is_head = np.r_[np.zeros(count, bool), at_points]
    groups = [(is_sample & start.fits_sample_errors, _UNEVEN), (is_head, 1.0)]
    # A drawdown has no datum to be wrong.
    has_datum = at_points & ~problem.readings.are_drawdowns
    wells = [count + own for own in problem.readings.each_series() if has_datum[own[0]]]
    # The estimate has not yet tried to fit what lies within the floor's reach.
    of_readings = max(smallest_outlier(start.conditioned.link), least * floor)
    smallest = np.where(is_sample, 0.3 * start.kernels[0].std, of_readings)
    return problem.comm.bcast(
        find_outliers(precision, evidence.data, groups, smallest, least, wells)
    )


def is_fitted_as_stated(
    start: Start, evidence: Evidence, exact: Hyperparameters, floor: float
) -> bool:
    """Say whether the evidence for the stated errors no longer hangs on a loose estimate."""
    if not start.problem.fits_errors and floor / 2 <= LINEARISATION_IF_GIVEN:
        return True
    tight = exact.with_values(
        **{LINEARISATION: math.log(max(EXACT, start.conditioned.link.model_error))}
    )
    return evidence.score(exact) < evidence.score(tight) + MIN_LOG_BAYES_FACTOR


def unstated_scatter(
    start: Start, evidence: Evidence, exact: Hyperparameters, ranges: dict[str, Range]
) -> float:
    """Return the share of their scales by which readings clearly exceed given errors, or 0."""
    if start.problem.fits_errors or LINEARISATION not in exact.values:
        return 0.0
    if exact.values[LINEARISATION] < ranges[LINEARISATION].upper - 1 and "nugget" not in exact.open:
        return 0.0
    loose = exact.with_values(**{LINEARISATION: ranges[LINEARISATION].upper + 1})
    loose = evidence.maximise(loose, ranges | {LINEARISATION: Range(math.log(EXACT), 0.0)})
    is_clear = loose.score > exact.score + 2 * MIN_LOG_BAYES_FACTOR
    return loose.error(LINEARISATION) if is_clear else 0.0


def noise_of(start: Start, evidence: Evidence, best: Hyperparameters, outliers: Floats) -> Noise:
    """Return the fitted errors in the data's own units."""
    count, units = len(start.problem.log_k), start.units
    variances, shared = evidence.fitted_variances(best), evidence.fitted_shares(best)
    noise = Noise(
        best.error(SAMPLE_ERROR), of_samples=variances[:count], sample_misses=outliers[:count]
    )
    if len(units) == 0:
        return noise
    at_points = units[start.problem.readings.places >= 0]
    share, drift = best.error(READING_ERROR), best.error(DRIFT)
    return replace(
        noise,
        share=share,
        drift=drift,
        flow_share=best.error(FLOW_ERROR),
        constant=math.hypot(share, drift) * float(np.median(at_points)) if len(at_points) else 0.0,
        within_cell=best.error(WITHIN_CELL),
        of_readings=variances[count:] * units**2,
        reading_misses=outliers[count:] * units,
        shared=shared * units[:, None] if shared.size else shared,
    )
