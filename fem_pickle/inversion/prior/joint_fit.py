"""The kernel is fitted to the samples of log_k and the readings together, by empirical Bayes.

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
from fem_pickle.inversion.prior.evidence import MODEL_ERROR, Evidence, Hyperparameters, Range
from fem_pickle.inversion.prior.hyperparameters import (
    MIN_LOG_BAYES_FACTOR,
    MOST_MODEL_ERROR,
    are_close,
    extend,
    extensions_of,
    initial_hyperparameters,
    ranges_for,
    scales_of_std,
    select_family,
)
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.prior.start import Start, restart
from fem_pickle.inversion.problem import RunContext
from fem_pickle.inversion.store import Record

_ROUNDS = 4


@dataclass(frozen=True)
class JointFit:
    """This is the result of fitting the hyperparameters to all data.

    Attributes:
        log_evidences: The best score of each kernel family that was tried.
        multipliers: The representer weights from which the MAP estimate can start.
        scales: The factor on the std in each cell, where it varies.
        scatter: Each reading's std beyond its stated error, where that is evident but not fitted.
    """

    best: Hyperparameters
    log_evidences: dict[str, float]
    ranges: dict[str, Range]
    multipliers: Floats
    scales: Floats | None
    scatter: Floats
    noise: Noise = field(default_factory=Noise)


@dataclass(frozen=True)
class Round:
    """This is the state of the fit before a round. The attributes' names are keys of checkpoints.

    Attributes:
        rounds: How many rounds are done.
        known: The last fit of each kernel family.
        extensions: The optional groups of hyperparameters that are not yet accepted.
        multipliers: The representer weights from which the next MAP estimate starts.
        is_near: Whether those give a field near the last estimate.
    """

    rounds: int
    best: Hyperparameters
    known: dict[Family, Hyperparameters]
    extensions: list[dict[str, float]]
    multipliers: Floats | None = None
    is_near: bool = False

    @classmethod
    def of(cls, record: Record) -> "Round":
        """Return the state that a checkpoint's record holds."""
        known = {family: Hyperparameters.of(fields) for family, fields in record["known"].items()}
        return replace(
            cls(**{each.name: record[each.name] for each in dataclasses.fields(cls)}),
            best=Hyperparameters.of(record["best"]),
            known=known,
        )


def fit_jointly(start: Start, context: RunContext) -> JointFit:
    """Return the fit of what the prior leaves open, with the errors as stated. Collective."""
    problem, prior = start.problem, start.problem.prior
    dim, ranges, tolerance = problem.cells.dim, ranges_for(problem), rough_tolerance(problem)
    conditioned, units, approach = start.conditioned, start.units, start.approach()
    at = Round(
        0,
        initial_hyperparameters(prior, start.kernel, dim),
        {},
        extensions_of(prior, dim),
        start.representer_weights,
    )
    done = 0
    if saved := context.store.load("prior-search"):
        at = Round.of(saved)
        conditioned = start.condition(problem, at.best.kernel(dim), at.best.mean)
    elif start.hyperparameters and start.representer_weights is not None:  # which spares a round
        point = Search(problem, conditioned.gaussian, conditioned.link).point(
            start.representer_weights
        )
        best = start.hyperparameters
        conditioned = start.condition(problem, best.kernel(dim), best.mean)
        representer_weights, is_near = restart(
            DataCovariance(point, conditioned.gaussian), units, _model_error(best)
        )
        at = replace(at, best=best, multipliers=representer_weights, is_near=is_near)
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
        log_evidences = {best.family: best.score}
        if prior.kernel == "auto":
            best = select_family(evidence, best, known, ranges, log_evidences)
        if at.rounds > 0 or are_close(at.best, best):
            best = extend(evidence, best, extensions, ranges)
        is_last = are_close(at.best, best) or at.rounds == _ROUNDS - 1
        scatter = _scatter(evidence, best, ranges) if is_last else 0.0
        scales = scales_of_std(problem, evidence, best, ranges) if is_last else None
        if scales is not None:
            best = replace(best, mean=evidence.mean_under(best, scales))
        del evidence

        conditioned = start.condition(problem, best.kernel(dim), best.mean, scales, is_last)
        representer_weights, is_near = restart(
            DataCovariance(point, conditioned.gaussian), units, _model_error(best)
        )
        if is_last:
            break
        at = Round(at.rounds + 1, best, known, extensions, representer_weights, is_near)
        context.store.save("prior-search", asdict(at))
    by_name = {str(family): score for family, score in log_evidences.items()}
    return JointFit(best, by_name, ranges, representer_weights, scales, scatter * units)


def _model_error(hyperparameters: Hyperparameters) -> float:
    return max(math.exp(hyperparameters.values[MODEL_ERROR]), 10 * EXACT)


def _scatter(evidence: Evidence, best: Hyperparameters, ranges: dict[str, Range]) -> float:
    """Return the model error without its upper bound, if that is clearly likelier, or else 0."""
    if best.values[MODEL_ERROR] < math.log(MOST_MODEL_ERROR / 3) and "nugget" not in best.free:
        return 0.0
    start = best.with_values(**{MODEL_ERROR: math.log(3 * MOST_MODEL_ERROR)})
    loose = evidence.maximise(start, ranges | {MODEL_ERROR: Range(math.log(EXACT), 0.0)})
    return (
        math.exp(loose.values[MODEL_ERROR])
        if loose.score > best.score + 2 * MIN_LOG_BAYES_FACTOR
        else 0.0
    )
