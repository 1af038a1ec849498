"""The errors that the data have beyond the stated ones, fitted with the kernel.

A floor under the errors is lowered in rounds. Each finds a rough MAP estimate, and then the errors,
the outliers and the kernel that the evidence linearised there supports. So no estimate is ever
made to fit the data more closely than they can bear.
"""

import math
import os
from dataclasses import asdict, replace

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import SolveError
from fem_pickle.fields.kernels import Kernel
from fem_pickle.fields.links import Link
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.descent.gaussian_map import EXACT, DataCovariance, Search, find_map
from fem_pickle.inversion.descent.tempering import rough_tolerance, stage_at, tempering
from fem_pickle.inversion.prior.candidates import (
    PRICE,
    are_close,
    climb_families,
    extend,
    extensions_of,
    first_candidate,
    ranges_for,
    scales_of_std,
)
from fem_pickle.inversion.prior.evidence import (
    ERRORS,
    MODEL_ERROR,
    SAMPLE_ERROR,
    WITHIN_CELL,
    Candidate,
    Evidence,
    Range,
)
from fem_pickle.inversion.prior.joint_fit import JointFit, Round
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.prior.outliers import SURPRISING, find_outliers
from fem_pickle.inversion.prior.start import Start, restart
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.inversion.store import Record

T = lambda name, default: float(os.environ.get(name, default))

# Shares of the readings' scales.
_FLOORS = (0.2, 0.05, 0.015, 0.004, 1e-3, 2e-4, 2e-4, 2e-4)
# A first pass takes suspects too, since several outliers hide each other by swelling the errors.
_SUSPECT = 3.0
# The log evidence that errors must gain where the data could be exact. Real ground has heavier tails
# than the prior, and is rougher in places, which passes for errors of its samples and for outliers.
_READINGS_PRICE, _SAMPLES_PRICE, _OUTLIER_PRICE = 2 * PRICE, 5 * PRICE, 4 * PRICE
# An outlier misses by this share of its scale at least, and by so many times the link's own error.
_SMALLEST_MISS, _TIMES_LINK = 0.01, 30


def lie_within_cells(problem: InverseProblem) -> bool:
    """Whether most readings are taken elsewhere than where the model has its values."""
    readings = problem.readings.where(problem.readings.places >= 0)
    offsets = np.linalg.norm(readings.points - problem.states.points[readings.places], axis=1)
    sizes = problem.states.weights[readings.places] ** (1 / problem.states.points.shape[1])
    return len(readings) > 0 and float(np.median(offsets / sizes)) > 0.01


def errors_suffice(start: Start, context: RunContext, with_samples: bool) -> Record | None:
    """None unless the stated errors do, and then what `_probe` found on its way. Collective."""
    if not start.problem.fits_errors:
        return {}
    if lie_within_cells(start.problem):
        return None
    try:
        record = context.store.cached("errors-probe", lambda: _probe(start, context, with_samples))
    except SolveError:
        return None
    return record if record["suffice"] else None


def fit_errors_alone(
    problem: InverseProblem,
    context: RunContext,
    kernel: Kernel,
    mean: float,
    link: Link | None = None,
) -> JointFit | None:
    """The errors of the readings under a prior that is settled, if the stated ones fall short."""
    if not problem.fits_errors or len(problem.readings) == 0:
        return None
    start = Start(replace(problem, prior=held(problem.prior, kernel, mean)), kernel, mean, link)
    if errors_suffice(start, context, with_samples=False) is not None:
        return None
    return fit_with_errors(start, context, with_samples=False)


def held(prior: Prior, kernel: Kernel, mean: float | None) -> Prior:
    """A prior that leaves nothing of the kernel open."""
    return Prior(
        kernel=kernel.family,
        length=kernel.lengths,
        std=kernel.std,
        mean=mean,
        nugget=kernel.nugget,
        storage=prior.storage,
    )


def _probe(start: Start, context: RunContext, with_samples: bool) -> Record:
    """Whether the stated errors "suffice", and the "multipliers" after the stages "done". Collective.

    Errors that an estimate's looseness could cause, through the linearisation, prove nothing. So the
    estimate is tightened until they vanish or outlast it.
    """
    problem, prior, approach = start.problem, start.conditioned, start.approach()
    search, ranges = Search(problem, prior.gaussian, prior.link), _ranges(start)
    stages = [
        *approach,
        stage_at(problem, start.units, max(_FLOORS[-1], prior.link.model_error), 1.0, 8),
    ]
    first, multipliers = first_candidate(problem.prior, start.kernel, problem.cells.dim), None
    record: Record = {"suffice": True}
    is_first = True
    for done, stage in enumerate(stages if len(problem.readings) else stages[-1:], 1):
        result = find_map(search, context, [stage], multipliers) if len(problem.readings) else None
        multipliers = np.zeros(problem.partition.size) if result is None else result.multipliers
        record |= {"multipliers": multipliers, "done": done} if done <= len(approach) else {}
        floor = math.sqrt(
            np.max((stage.setting - problem.readings.std**2) / start.units**2, initial=0)
        )
        if floor > _FLOORS[1]:
            continue
        point = search.point(multipliers)
        evidence = start.evidence(point, point.variation())
        least = ranges[MODEL_ERROR].lower
        tight = ranges | {MODEL_ERROR: Range(least, max(least, math.log(max(floor / 2, EXACT))))}
        first = stated = evidence.maximise(first, tight)
        exact = evidence.maximise(
            replace(stated.with_values(**{MODEL_ERROR: least}), free=()), ranges
        )
        hangs_on_floor = (
            evidence.maximise(replace(stated, free=()), ranges).score > exact.score + PRICE
        )
        gain = _gain_by_errors(start, evidence, stated, with_samples, with_samples and is_first)
        if os.environ.get("DEBUG"):
            print("probe", floor, gain, hangs_on_floor)
        if gain > 1:
            return {"suffice": False}
        if gain < 0.5 and not hangs_on_floor:
            break
        is_first = False
    return record


def _gain_by_errors(
    start: Start, evidence: Evidence, stated: Candidate, sample_outliers: bool, sample_errors: bool
) -> float:
    """Of log evidence by errors and outliers, as a multiple of their price."""
    ranges = {
        name: replace(each, width=math.inf) if name in ERRORS else each
        for name, each in _ranges(start).items()
    }
    small = {
        MODEL_ERROR: max(stated.values[MODEL_ERROR], ranges[MODEL_ERROR].centre - 1),
        WITHIN_CELL: ranges[WITHIN_CELL].centre - 2,
    }
    loose = replace(stated.with_values(**small), free=(*stated.free, WITHIN_CELL))
    loose, misses = _fit_errors(start, evidence, loose, ranges, sample_outliers, stated.score)
    to_beat = stated.score + _OUTLIER_PRICE * np.count_nonzero(misses)
    gain = (loose.score - to_beat) / _READINGS_PRICE
    if sample_errors and gain <= 1:
        trial = replace(
            loose.with_values(**{SAMPLE_ERROR: ranges[SAMPLE_ERROR].centre - 1}),
            free=(*loose.free, SAMPLE_ERROR),
        )
        by_samples = (
            evidence.maximise(trial, ranges, to_beat + _SAMPLES_PRICE).score - to_beat
        ) / _SAMPLES_PRICE
        gain = by_samples if by_samples > 1 else gain
    return gain


def fit_with_errors(start: Start, context: RunContext, with_samples: bool) -> JointFit:
    """Fit the errors, and what the prior leaves out. Collective."""
    problem, prior, dim, units = (
        start.problem,
        start.problem.prior,
        start.problem.cells.dim,
        start.units,
    )
    ranges, conditioned, noise = _ranges(start), start.conditioned, Noise()
    first = _with_errors(first_candidate(prior, start.kernel, dim), ranges, with_samples)
    at = Round(0, first, {}, extensions_of(prior, dim))
    if saved := context.store.load("noise-search"):
        at, noise = Round.of(saved), Noise.of(saved)
        conditioned = start.condition(noise.added_to(problem), at.best.kernel(dim), at.best.mean)
    while True:
        noisy, floor = (
            noise.added_to(problem),
            max(_FLOORS[at.rounds], conditioned.link.model_error),
        )
        stages = [stage_at(noisy, units, floor, rough_tolerance(problem) * T("TOL", 0.25), 8)]
        if not at.is_near:
            stages = tempering(
                noisy,
                conditioned.link,
                units,
                model_error=floor,
                tolerance=stages[0].tolerance,
                most_steps=8,
            )
        search = Search(noisy, conditioned.gaussian, conditioned.link)
        point = find_map(
            search,
            context,
            stages[: len(stages) * bool(len(units))],
            at.multipliers,
            f"noise-map-{at.rounds}",
        ).point
        del conditioned, search
        evidence = start.evidence(point, point.variation())
        best, misses = _fit_errors(start, evidence, at.best, ranges, with_samples)
        variances = (
            evidence.fitted_variances(best)[len(problem.log_k) :]
            + (problem.readings.std / units) ** 2
        )
        # The floor no longer holds the estimate back.
        is_tight = (
            floor <= _FLOORS[-1]
            or floor**2 < T("TIGHT", 1) * np.median(np.r_[variances, 1])
            or floor > _FLOORS[at.rounds]
        )
        scores = {best.family: best.score}
        doubt = float(np.var(point.latent))
        if at.rounds > 0:
            if prior.kernel == "auto":
                best = climb_families(evidence, best, at.known, ranges, scores, T("FP", 0) + T("FV", 0) * doubt)
            best = extend(evidence, best, at.extensions, ranges, T("AP", 3) + T("AV", 0) * doubt)
        is_last = at.rounds == len(_FLOORS) - 1 or (
            at.rounds > 1 and is_tight and are_close(at.best, best)
        )
        scales = scales_of_std(problem, evidence, best, ranges) if is_last else None
        if scales is not None:
            best = replace(best, mean=evidence.mean_under(best, scales))
        noise = _noise_of(start, evidence, best, misses)
        if os.environ.get("DEBUG"):
            print(
                at.rounds,
                best.family,
                round(best.score, 1),
                np.flatnonzero(misses),
                {k: round(math.exp(v), 4) for k, v in best.values.items() if k in best.free},
                round(best.mean, 2),
                np.ptp(point.latent),
            )
        del evidence

        noisy = noise.added_to(problem)
        conditioned = start.condition(noisy, best.kernel(dim), best.mean, scales, is_last)
        point.problem = noisy
        multipliers, is_near = restart(DataCovariance(point, conditioned.gaussian), units, floor)
        if is_last:
            by_name = {str(family): score for family, score in scores.items()}
            return JointFit(best, by_name, ranges, multipliers, scales, 0 * units, noise)
        at = Round(at.rounds + 1, best, at.known, at.extensions, multipliers, is_near)
        context.store.save("noise-search", asdict(at) | noise.record())


def _ranges(start: Start) -> dict[str, Range]:
    """Wide priors keep errors that the data leave open at sizes that are usual."""
    std = start.kernel.std
    return ranges_for(start.problem) | {
        MODEL_ERROR: Range(
            math.log(max(EXACT, start.conditioned.link.model_error)),
            math.log(1e4),
            centre=math.log(T("C0", 3e-3)),
            width=T("W0", 2.0),
        ),
        "stretch": Range(-1.7, 1.7, width=T("AW", 1.0)),
        "shear": Range(-1.7, 1.7, width=T("AW", 1.0)),
        WITHIN_CELL: Range(
            math.log(1e-4), math.log(3), centre=math.log(T("C1", 0.15) * std ** T("P1", 0)), width=T("W1", 1.0)
        ),
        SAMPLE_ERROR: Range(
            math.log(1e-4),
            math.log(2 * std),
            centre=math.log(T("C2", 0.3) * std),
            width=T("W2", 1.0),
        ),
    }


def _with_errors(candidate: Candidate, ranges: dict[str, Range], with_samples: bool) -> Candidate:
    names = [name for name in ERRORS if with_samples or name != SAMPLE_ERROR]
    free = tuple(dict.fromkeys([*candidate.free, *names]))
    return replace(
        candidate.with_values(**{name: ranges[name].centre for name in names}), free=free
    )


def _fit_errors(
    start: Start,
    evidence: Evidence,
    at: Candidate,
    ranges: dict[str, Range],
    with_samples: bool,
    to_beat: float = -math.inf,
) -> tuple[Candidate, Floats]:
    """The best candidate, and the misses of the outliers, which `evidence` then discounts."""
    problem = start.problem
    kinds = np.r_[np.zeros(len(problem.log_k)), 1 + (problem.readings.places < 0)]
    # A flow has no neighbours to be judged by, and is the only witness of what it measures.
    groups = [(kinds == 0) & with_samples, kinds == 1]
    smallest = np.where(
        kinds,
        max(_SMALLEST_MISS, _TIMES_LINK * start.conditioned.link.model_error),
        0.3 * start.kernel.std,
    )
    best, misses = evidence.maximise(at, ranges, to_beat), np.zeros(len(kinds))

    def find(least: float) -> Floats:
        precision = evidence.precision(best)
        found = (
            np.zeros(len(kinds))
            if precision is None
            else find_outliers(precision, evidence.data, groups, smallest, least)
        )
        return problem.comm.bcast(found)

    for least in (_SUSPECT, SURPRISING):
        before, evidence.widened = misses, np.zeros(len(kinds))
        misses = find(least)
        evidence.widened = misses**2
        if not (misses.any() or before.any()):
            break
        best = evidence.maximise(best, ranges)
    return best, misses


def _noise_of(start: Start, evidence: Evidence, best: Candidate, misses: Floats) -> Noise:
    count, units = len(start.problem.log_k), start.units
    variances, at_points = (
        evidence.fitted_variances(best),
        units[start.problem.readings.places >= 0],
    )
    share, within_cell, sample = (math.exp(best.values.get(name, -math.inf)) for name in ERRORS)
    constant = share * float(np.median(at_points)) if len(at_points) else 0.0
    return Noise(
        sample,
        constant,
        within_cell,
        variances[:count],
        variances[count:] * units**2,
        misses[:count],
        misses[count:] * units,
    )
