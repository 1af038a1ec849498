"""Whether data that could be exact are so, to within their stated errors."""

import math
from dataclasses import asdict, replace

import numpy as np

from fem_pickle.inversion.descent.gaussian_map import EXACT, Search, find_map
from fem_pickle.inversion.descent.tempering import stage_at
from fem_pickle.inversion.prior.candidates import PRICE, first_candidate
from fem_pickle.inversion.prior.errors.fitting import error_ranges, fit_errors, noise_of
from fem_pickle.inversion.prior.evidence import (
    ERRORS,
    MODEL_ERROR,
    SAMPLE_ERROR,
    WITHIN_CELL,
    Candidate,
    Evidence,
    Range,
)
from fem_pickle.inversion.prior.start import Start
from fem_pickle.inversion.problem import RunContext
from fem_pickle.inversion.store import Record

# The log evidence that errors must gain. Real ground has heavier tails than the prior, and is
# rougher in places, which passes for errors of its samples and for outliers.
_READINGS_PRICE, _SAMPLES_PRICE, _OUTLIER_PRICE = 2 * PRICE, 5 * PRICE, 4 * PRICE
# The shares of the readings' scales between which an estimate's fit is put to the test.
_LOOSEST, _TIGHTEST = 0.05, 2e-4
# Beside sharp edges, a soft link misses exact readings by so many times its usual error.
_BLUR = 10


def probe(start: Start, context: RunContext) -> Record:
    """Whether the errors "suffice", and the "multipliers" after the stages "done". Collective.

    The "candidate" is the best of the first family, from which a joint fit can go on.
    If only outliers stand in the way, the record has their `Noise`, and their "worth": the gain
    of log evidence over its price.

    Errors that a loose estimate could cause, through the linearisation, prove nothing. So the
    estimate is tightened until they vanish or outlast it.
    """
    problem, prior, approach = start.problem, start.conditioned, start.approach()
    search, ranges = Search(problem, prior.gaussian, prior.link), error_ranges(start)
    stages = [
        *approach,
        stage_at(problem, start.units, max(_TIGHTEST, prior.link.model_error), 1.0, 8),
    ]
    stated, least = (
        first_candidate(problem.prior, start.kernel, problem.cells.dim),
        ranges[MODEL_ERROR].lower,
    )
    record: Record = {"suffice": True}
    multipliers, tests_samples = start.multipliers, start.doubts_samples
    for done, stage in list(enumerate(stages, 1))[start.done :]:
        result = find_map(search, context, [stage], multipliers)
        multipliers = result.multipliers
        record |= {"multipliers": multipliers, "done": done} if done <= len(approach) else {}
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
        hangs_on_floor = evidence.score(stated) > evidence.score(exact) + PRICE
        gain, slips = _gain_by_errors(start, evidence, stated, allowed, tests_samples)
        if gain > 1:
            return record | {"suffice": False} | slips if slips else {"suffice": False}
        if gain < 0.5 and not hangs_on_floor:
            break
        tests_samples = False
    return record


def _gain_by_errors(
    start: Start, evidence: Evidence, stated: Candidate, allowed: Range, of_samples: bool
) -> tuple[float, Record]:
    """Of log evidence, as a multiple of their price; and the outliers, if they alone bring it."""
    ranges = error_ranges(start)
    small = {name: ranges[name].centre - 1 for name in ERRORS}
    ranges |= {name: replace(ranges[name], width=math.inf) for name in ERRORS}

    def freed(candidate: Candidate, name: str) -> Candidate:
        value = max(candidate.values.get(name, -math.inf), small[name])
        return replace(
            candidate.with_values(**{name: value}),
            free=tuple(dict.fromkeys([*candidate.free, name])),
        )

    loose, misses = fit_errors(
        start, evidence, freed(freed(stated, MODEL_ERROR), WITHIN_CELL), ranges, stated.score
    )
    to_beat = stated.score + _OUTLIER_PRICE * int(np.count_nonzero(misses))
    gain = (loose.score - to_beat) / _READINGS_PRICE
    if of_samples and gain <= 1:
        loose = evidence.maximise(freed(loose, SAMPLE_ERROR), ranges, to_beat + _SAMPLES_PRICE)
        if (by_samples := (loose.score - to_beat) / _SAMPLES_PRICE) > 1:
            return by_samples, {}
    if gain > 1 and misses.any():
        exact = evidence.maximise(stated, ranges | {MODEL_ERROR: allowed})
        if loose.score < exact.score + PRICE:
            slips = noise_of(start, evidence, loose, misses).outliers_alone()
            worth = (loose.score - stated.score) / (to_beat + _READINGS_PRICE - stated.score)
            return gain, slips.record() | {"worth": worth}
    return gain, {}
