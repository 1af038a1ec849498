"""The kernel that the samples of log_k and u support together.

It alternates a rough MAP estimate with a search of the evidence linearised there. The search starts
from the roughest family, whose estimate is the safest to linearise about.
"""

import dataclasses
import math
from dataclasses import asdict, dataclass, field, replace

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.kernels import Family
from fem_pickle.inversion.descent.data_covariance import DataCovariance
from fem_pickle.inversion.descent.gaussian_map import (
    EXACT,
    Search,
    find_map,
)
from fem_pickle.inversion.descent.tempering import rough_tolerance, stage_at
from fem_pickle.inversion.prior.candidates import (
    MOST_MODEL_ERROR,
    PRICE,
    are_close,
    climb_families,
    extend,
    extensions_of,
    first_candidate,
    ranges_for,
    scales_of_std,
)
from fem_pickle.inversion.prior.evidence import MODEL_ERROR, Candidate, Evidence, Range
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.prior.start import Start, restart
from fem_pickle.inversion.problem import RunContext
from fem_pickle.inversion.store import Record

_ROUNDS = 4


@dataclass(frozen=True)
class JointFit:
    """The chosen candidate, the log evidence of each family tried, and a start for the MAP."""

    best: Candidate
    scores: dict[str, float]
    ranges: dict[str, Range]
    multipliers: Floats
    scales: Floats | None  # on the std in each cell, where it varies
    scatter: Floats  # of each reading beyond its stated error, where that is evident and not fitted
    noise: Noise = field(default_factory=Noise)


@dataclass(frozen=True)
class Round:
    """Where the search stands before a round, as a checkpoint keeps it."""

    rounds: int
    best: Candidate
    known: dict[Family, Candidate]
    extensions: list[dict[str, float]]
    multipliers: Floats | None = None
    is_near: bool = False  # whether those give a field near the last estimate

    @classmethod
    def of(cls, record: Record) -> "Round":
        known = {family: Candidate.of(fields) for family, fields in record["known"].items()}
        return replace(
            cls(**{each.name: record[each.name] for each in dataclasses.fields(cls)}),
            best=Candidate.of(record["best"]),
            known=known,
        )


def fit_jointly(start: Start, context: RunContext) -> JointFit:
    """Fit what the prior leaves out, with the errors as stated. Collective."""
    problem, prior = start.problem, start.problem.prior
    dim, ranges, tolerance = problem.cells.dim, ranges_for(problem), rough_tolerance(problem)
    conditioned, units, approach = start.conditioned, start.units, start.approach()
    at = Round(
        0,
        first_candidate(prior, start.kernel, dim),
        {},
        extensions_of(prior, dim),
        start.multipliers,
    )
    done = 0
    if saved := context.store.load("prior-search"):
        at = Round.of(saved)
        conditioned = start.condition(problem, at.best.kernel(dim), at.best.mean)
    elif start.candidate and start.multipliers is not None:  # which spares a round
        point = Search(problem, conditioned.gaussian, conditioned.link).point(start.multipliers)
        best = start.candidate
        conditioned = start.condition(problem, best.kernel(dim), best.mean)
        multipliers, is_near = restart(
            DataCovariance(point, conditioned.gaussian), units, _model_error(best)
        )
        at = replace(at, best=best, multipliers=multipliers, is_near=is_near)
    else:
        done = start.done
    while True:
        stages = (
            [stage_at(problem, units, _model_error(at.best), tolerance, 4)]
            if at.is_near
            else approach[0 if at.rounds else done :]
        )
        point = find_map(
            Search(problem, conditioned.gaussian, conditioned.link),
            context,
            stages,
            at.multipliers,
            f"prior-map-{at.rounds}",
        ).point
        del conditioned
        evidence = start.evidence(point)
        best, known, extensions = evidence.maximise(at.best, ranges), at.known, at.extensions
        scores = {best.family: best.score}
        if prior.kernel == "auto":
            best = climb_families(evidence, best, known, ranges, scores)
        if at.rounds > 0 or are_close(at.best, best):
            best = extend(evidence, best, extensions, ranges)
        is_last = are_close(at.best, best) or at.rounds == _ROUNDS - 1
        scatter = _scatter(evidence, best, ranges) if is_last else 0.0
        scales = scales_of_std(problem, evidence, best, ranges) if is_last else None
        if scales is not None:
            best = replace(best, mean=evidence.mean_under(best, scales))
        del evidence

        conditioned = start.condition(problem, best.kernel(dim), best.mean, scales, is_last)
        multipliers, is_near = restart(
            DataCovariance(point, conditioned.gaussian), units, _model_error(best)
        )
        if is_last:
            break
        at = Round(at.rounds + 1, best, known, extensions, multipliers, is_near)
        context.store.save("prior-search", asdict(at))
    by_name = {str(family): score for family, score in scores.items()}
    return JointFit(best, by_name, ranges, multipliers, scales, scatter * units)


def _model_error(candidate: Candidate) -> float:
    return max(math.exp(candidate.values[MODEL_ERROR]), 10 * EXACT)


def _scatter(evidence: Evidence, best: Candidate, ranges: dict[str, Range]) -> float:
    """The model error that the samples of u would take if they could, where that clearly helps."""
    if best.values[MODEL_ERROR] < math.log(MOST_MODEL_ERROR / 3) and "nugget" not in best.free:
        return 0.0
    start = best.with_values(**{MODEL_ERROR: math.log(3 * MOST_MODEL_ERROR)})
    loose = evidence.maximise(start, ranges | {MODEL_ERROR: Range(math.log(EXACT), 0.0)})
    return math.exp(loose.values[MODEL_ERROR]) if loose.score > best.score + 2 * PRICE else 0.0
