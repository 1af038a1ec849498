"""The kernel that the samples of log_k and u support together.

It alternates a rough MAP estimate with a search of the evidence linearised there. The search starts
from the roughest family, whose estimate is the safest to linearise about.
"""

import math
from dataclasses import asdict, dataclass, replace

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.covariances.choice import covariance_builder
from fem_pickle.fields.fitting import STD_BOUNDS
from fem_pickle.fields.kernels import FAMILIES, Family, Kernel
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.descent.gaussian_map import (
    EXACT,
    DataCovariance,
    Search,
    error_variances,
    find_map,
)
from fem_pickle.inversion.descent.tempering import rough_tolerance, stage_at, tempering
from fem_pickle.inversion.prior.conditioned import condition, is_dense
from fem_pickle.inversion.prior.evidence import MODEL_ERROR, Candidate, Evidence, Range
from fem_pickle.inversion.prior.varying_std import fit_varying_std
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.inversion.store import Record

_ROUNDS = 4
_FARTHEST = 4.0
_FIRST_MODEL_ERROR = 2e-3
# The estimate will fit the samples as stated, so no kernel may win by explaining them as noise.
_MOST_MODEL_ERROR = 3e-3
# Anisotropy, a nugget or a varying std must raise the log evidence by this much per parameter.
_PRICE = 3.0


@dataclass(frozen=True)
class JointFit:
    """The chosen candidate, the log evidence of each family tried, and a start for the MAP."""

    best: Candidate
    scores: dict[str, float]
    ranges: dict[str, Range]
    multipliers: Floats
    scatter: Floats  # of each sample of u beyond its stated error, where that is evident
    scales: Floats | None  # on the std in each cell, where it varies


@dataclass(frozen=True)
class _Progress:
    """Where the search stands before a round, as a checkpoint keeps it."""

    rounds: int
    best: Candidate
    known: dict[Family, Candidate]
    extensions: list[dict[str, float]]
    multipliers: Floats | None = None
    is_near: bool = False  # whether those give a field near the last estimate

    @classmethod
    def of(cls, record: Record) -> "_Progress":
        def candidate(fields: Record) -> Candidate:
            return replace(Candidate(**fields), free=tuple(fields["free"]))

        known = {family: candidate(fields) for family, fields in record["known"].items()}
        return replace(cls(**record), best=candidate(record["best"]), known=known)


def fit_jointly(
    problem: InverseProblem, context: RunContext, kernel: Kernel, mean: float
) -> JointFit:
    """Fit what the prior leaves out, starting from `kernel` and `mean`. Collective."""
    prior = problem.prior
    dim, points, ranges = problem.cells.dim, problem.cells.centroids, _ranges(problem)
    build = covariance_builder(
        points, problem.cells.partition, kernel, is_dense(prior, len(points)), coarse=True
    )
    conditioned = condition(problem, kernel, mean, build=build)
    units, tolerance = conditioned.scales(problem), rough_tolerance(problem)
    approach = tempering(
        problem,
        conditioned.link,
        units,
        model_error=_FIRST_MODEL_ERROR,
        tolerance=tolerance,
        most_steps=8,
    )
    at = _Progress(0, _first_candidate(prior, kernel, dim), {}, _extensions(prior, dim))
    if saved := context.store.load("prior-search"):
        at = _Progress.of(saved)
        conditioned = condition(problem, at.best.kernel(dim), at.best.mean, build=build)
    while True:
        stages = (
            [stage_at(problem, units, _model_error(at.best), tolerance, 4)]
            if at.is_near
            else approach
        )
        point = find_map(
            Search(problem, conditioned.gaussian, conditioned.link),
            context,
            stages,
            at.multipliers,
            f"prior-map-{at.rounds}",
        ).point
        del conditioned
        evidence = Evidence(point, units, mean, prior.mean is not None, build)
        best, known, extensions = evidence.maximise(at.best, ranges), at.known, at.extensions
        scores = {best.family: best.score}
        if prior.kernel == "auto":
            best = _climb_families(evidence, best, known, ranges, scores)
        if at.rounds > 0 or _close(at.best, best):
            for extension in list(extensions):
                trial = replace(best.with_values(**extension), free=(*best.free, *extension))
                to_beat = best.score + _PRICE * len(extension)
                if (trial := evidence.maximise(trial, ranges, to_beat)).score > to_beat:
                    best = trial
                    extensions.remove(extension)
        is_last = _close(at.best, best) or at.rounds == _ROUNDS - 1
        scatter = _scatter(evidence, best, ranges) if is_last else 0.0
        scales = _varying_std(problem, evidence, best, ranges) if is_last else None
        if scales is not None:
            best = replace(best, mean=evidence.mean_under(best, scales))
        del evidence

        conditioned = condition(
            problem,
            best.kernel(dim),
            best.mean,
            build=None if is_last else build,
            scales=scales,
        )
        multipliers, is_near = _restart(
            DataCovariance(point, conditioned.gaussian), units, _model_error(best)
        )
        if is_last:
            break
        at = _Progress(at.rounds + 1, best, known, extensions, multipliers, is_near)
        context.store.save("prior-search", asdict(at))
    by_name = {str(family): score for family, score in scores.items()}
    return JointFit(best, by_name, ranges, multipliers, scatter * units, scales)


def _model_error(candidate: Candidate) -> float:
    return max(math.exp(candidate.values[MODEL_ERROR]), 10 * EXACT)


def _restart(covariance: DataCovariance, units: Floats, model_error: float) -> tuple[Floats, bool]:
    """Multipliers under a new prior that give a field near the old estimate, or else zeros.

    Heads that no field explains would throw the linear model's estimate arbitrarily far.
    """
    problem, partition = covariance.point.problem, covariance.partition
    multipliers = covariance.multipliers(
        problem.readings.values, error_variances(problem, units, model_error)
    )
    latent = covariance.prior.mean + partition.gather(
        covariance.prior.apply(partition.own(multipliers))
    )
    is_near = partition.comm.bcast(bool(np.abs(latent - covariance.point.latent).max() < _FARTHEST))
    return multipliers * is_near, is_near


def _climb_families(
    evidence: Evidence,
    best: Candidate,
    known: dict[Family, Candidate],
    ranges: dict[str, Range],
    scores: dict[Family, float],
) -> Candidate:
    """Move to smoother families, or else to rougher ones, for as long as the evidence rises."""
    known[best.family] = best
    for direction in (1, -1):
        while 0 <= (index := FAMILIES.index(best.family) + direction) < len(FAMILIES):
            family = FAMILIES[index]
            if family in scores:
                break
            if family in known and known[family].free == best.free:
                start = known[family]
            else:
                # A smoother kernel needs a shorter length for like data, and is hurt more by the
                # error of the linearisation.
                model_error = max(best.values[MODEL_ERROR], math.log(_FIRST_MODEL_ERROR / 10))
                start = replace(best.with_values(**{MODEL_ERROR: model_error}), family=family)
                start = evidence.scan(start, 1.8**-direction, ranges)
            known[family] = trial = evidence.maximise(start, ranges, best.score)
            scores[family] = trial.score
            if trial.score <= best.score:
                break
            best = trial
    return best


def _scatter(evidence: Evidence, best: Candidate, ranges: dict[str, Range]) -> float:
    """The model error that the samples of u would take if they could, where that clearly helps."""
    if best.values[MODEL_ERROR] < math.log(_MOST_MODEL_ERROR / 3) and "nugget" not in best.free:
        return 0.0
    start = best.with_values(**{MODEL_ERROR: math.log(3 * _MOST_MODEL_ERROR)})
    loose = evidence.maximise(start, ranges | {MODEL_ERROR: Range(math.log(EXACT), 0.0)})
    return math.exp(loose.values[MODEL_ERROR]) if loose.score > best.score + 2 * _PRICE else 0.0


def _varying_std(
    problem: InverseProblem, evidence: Evidence, best: Candidate, ranges: dict[str, Range]
) -> Floats | None:
    """Its two parameters are the size and the length of the changes."""
    prior = problem.prior
    if prior.varying_std is True:
        return fit_varying_std(problem, evidence, best, ranges["std"], -math.inf)
    # The factor scales the nugget too, which one that was given should be spared.
    is_open = prior.kernel == "auto" and prior.std is None and prior.nugget in (None, 0, "auto")
    if prior.varying_std == "auto" and is_open:
        return fit_varying_std(problem, evidence, best, ranges["std"], 2 * _PRICE)
    return None


def _close(first: Candidate, second: Candidate) -> bool:
    """Whether linearising again would change little."""
    if (first.family, first.free) != (second.family, second.free):
        return False
    names = [name for name in first.free if name not in (MODEL_ERROR, "nugget")]
    return all(abs(first.values[name] - second.values[name]) < 0.2 for name in names)


def _shape_names(prior: Prior, dim: int) -> list[str]:
    names = ["stretch", "shear", "height"][: (0, 2, 3)[dim - 1]]
    return [name for name in names if name != "shear" or prior.angle is None]


def _extensions(prior: Prior, dim: int) -> list[dict[str, float]]:
    """Groups of parameters that the evidence may switch on, with their starting values."""
    groups = []
    if prior.length is None and prior.anisotropic == "auto" and prior.angle is None and dim > 1:
        groups.append(dict.fromkeys(_shape_names(prior, dim), 0.0))
    if prior.nugget is None and prior.kernel == "auto":
        groups.append({"nugget": math.log(1e-3)})
    return groups


def _first_candidate(prior: Prior, kernel: Kernel, dim: int) -> Candidate:
    logs = np.log(np.broadcast_to(kernel.lengths, dim))
    length = float(logs[:2].mean())
    values = {
        "std": math.log(kernel.std),
        "length": length,
        "stretch": float(logs[0] - length),
        "shear": 0.0,
        "height": float(logs[2] - length) if dim == 3 else 0.0,
        "nugget": math.log(kernel.nugget) if kernel.nugget else -math.inf,
        MODEL_ERROR: math.log(_FIRST_MODEL_ERROR),
    }
    free = [MODEL_ERROR]
    if prior.std is None:
        free.append("std")
    if prior.nugget == "auto":
        free.append("nugget")
        values["nugget"] = max(values["nugget"], math.log(1e-3))
    if prior.length is None:
        free.append("length")
        if prior.anisotropic is True or (prior.angle is not None and prior.anisotropic == "auto"):
            free += _shape_names(prior, dim)
    return Candidate(kernel.family, values, tuple(free), kernel.angle)


def _ranges(problem: InverseProblem) -> dict[str, Range]:
    size, cell = (
        problem.cells.diameter,
        float(np.median(problem.cells.volumes ** (1 / problem.cells.dim))),
    )
    shortest = math.log(min(cell, size / 10))
    return {
        "std": Range(math.log(STD_BOUNDS[0]), math.log(STD_BOUNDS[1]), centre=0.0, width=1.5),
        "length": Range(shortest, math.log(2 * size), centre=math.log(size / 6), width=1.5),
        "stretch": Range(-1.7, 1.7, width=1.0),
        "shear": Range(-1.7, 1.7, width=1.0),
        "height": Range(-5.0, 2.0, width=2.0),
        "nugget": Range(math.log(1e-8), math.log(STD_BOUNDS[1] ** 2)),
        MODEL_ERROR: Range(math.log(EXACT), math.log(_MOST_MODEL_ERROR)),
    }
