"""A Bayes factor decides whether the stated errors suffice, for data that could be exact."""

import math
from dataclasses import asdict, replace

import numpy as np

from fem_pickle.inversion.descent.gaussian_map import EXACT, Search, find_map
from fem_pickle.inversion.descent.tempering import stage_at
from fem_pickle.inversion.prior.errors.fitting import error_ranges, fit_errors, noise_of
from fem_pickle.inversion.prior.evidence import (
    ERRORS,
    MODEL_ERROR,
    SAMPLE_ERROR,
    WITHIN_CELL,
    Evidence,
    Hyperparameters,
    Range,
)
from fem_pickle.inversion.prior.hyperparameters import MIN_LOG_BAYES_FACTOR, initial_hyperparameters
from fem_pickle.inversion.prior.start import Start
from fem_pickle.inversion.problem import RunContext
from fem_pickle.inversion.store import Record

# The log Bayes factors that errors need. Real ground has heavier tails than the prior, and is
# rougher in places, which passes for errors of its samples and for outliers.
_READINGS_THRESHOLD = 2 * MIN_LOG_BAYES_FACTOR
_SAMPLES_THRESHOLD = 5 * MIN_LOG_BAYES_FACTOR
_OUTLIER_PENALTY = 4 * MIN_LOG_BAYES_FACTOR
# The shares of the readings' scales between which an estimate's fit is put to the test.
_LOOSEST, _TIGHTEST = 0.05, 2e-4
# Beside sharp edges, a soft link misfits exact readings by so many times its usual error.
_BLUR = 10


def check_stated_errors(start: Start, context: RunContext) -> Record:
    """Return a record that says whether the stated errors suffice. Collective.

    A loose estimate causes errors of linearisation, which prove nothing. So the estimate is
    tightened until the support for further errors vanishes or outlasts it. The record has:

        "suffice": The answer.
        "multipliers", "done": The estimate's representer weights, and the stages that it passed.
        "candidate": The best hyperparameters of the first family, for a joint fit to go on from.
        "worth": If only outliers stand in the way, their log Bayes factor divided by its threshold.
            The record then holds their `Noise` too.
    """
    problem, prior, approach = start.problem, start.conditioned, start.approach()
    search, ranges = Search(problem, prior.gaussian, prior.link), error_ranges(start)
    stages = [
        *approach,
        stage_at(problem, start.units, max(_TIGHTEST, prior.link.model_error), 1.0, 8),
    ]
    stated = initial_hyperparameters(problem.prior, start.kernel, problem.cells.dim)
    least = ranges[MODEL_ERROR].lower
    record: Record = {"suffice": True}
    representer_weights, tests_samples = start.representer_weights, start.fits_sample_errors
    for done, stage in list(enumerate(stages, 1))[start.done :]:
        result = find_map(search, context, [stage], representer_weights)
        representer_weights = result.representer_weights
        if done <= len(approach):
            record |= {"multipliers": representer_weights, "done": done}
        floor = math.sqrt(
            np.max((stage.setting - problem.readings.std**2) / start.units**2, initial=0)
        )
        if problem.comm.bcast(floor > _LOOSEST):
            continue
        evidence = start.evidence(result.point, result.point.change_across_cell())
        allowed = Range(
            least, max(least, math.log(max(floor / 2, _BLUR * prior.link.model_error, EXACT)))
        )
        stated = evidence.maximise(stated, ranges | {MODEL_ERROR: allowed})
        record["candidate"] = asdict(stated)
        exact = stated.with_values(**{MODEL_ERROR: least})
        hangs_on_floor = evidence.score(stated) > evidence.score(exact) + MIN_LOG_BAYES_FACTOR
        support, outliers = _support_for_errors(start, evidence, stated, allowed, tests_samples)
        if support > 1:
            return record | {"suffice": False} | outliers if outliers else {"suffice": False}
        if support < 0.5 and not hangs_on_floor:
            break
        tests_samples = False
    return record


def _support_for_errors(
    start: Start, evidence: Evidence, stated: Hyperparameters, allowed: Range, of_samples: bool
) -> tuple[float, Record]:
    """Return the log Bayes factor for fitted errors over stated ones, divided by its threshold.

    The second result is a record of the outliers if they alone explain it, and otherwise empty.
    """
    ranges = error_ranges(start)
    small = {name: ranges[name].centre - 1 for name in ERRORS}
    ranges |= {name: replace(ranges[name], width=math.inf) for name in ERRORS}

    def with_free(hyperparameters: Hyperparameters, name: str) -> Hyperparameters:
        value = max(hyperparameters.values.get(name, -math.inf), small[name])
        return replace(
            hyperparameters.with_values(**{name: value}),
            free=tuple(dict.fromkeys([*hyperparameters.free, name])),
        )

    loose = with_free(with_free(stated, MODEL_ERROR), WITHIN_CELL)
    loose, outlier_residuals = fit_errors(start, evidence, loose, ranges, stated.score)
    to_beat = stated.score + _OUTLIER_PENALTY * int(np.count_nonzero(outlier_residuals))
    support = (loose.score - to_beat) / _READINGS_THRESHOLD
    if of_samples and support <= 1:
        loose = evidence.maximise(
            with_free(loose, SAMPLE_ERROR), ranges, to_beat + _SAMPLES_THRESHOLD
        )
        if (by_samples := (loose.score - to_beat) / _SAMPLES_THRESHOLD) > 1:
            return by_samples, {}
    if support > 1 and outlier_residuals.any():
        exact = evidence.maximise(stated, ranges | {MODEL_ERROR: allowed})
        if loose.score < exact.score + MIN_LOG_BAYES_FACTOR:
            outliers = noise_of(start, evidence, loose, outlier_residuals).outliers_alone()
            ratio = (loose.score - stated.score) / (to_beat + _READINGS_THRESHOLD - stated.score)
            return support, outliers.record() | {"worth": ratio}
    return support, {}
