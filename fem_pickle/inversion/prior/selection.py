"""This module turns the user's prior and the data into a conditioned prior, with warnings."""

import math
from dataclasses import asdict, replace

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.fields import fitting
from fem_pickle.fields.kernels import FAMILIES, Kernel
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.prior import facies, from_samples
from fem_pickle.inversion.prior.analogue import check_analogue, fit_analogue
from fem_pickle.inversion.prior.conditioned import ConditionedPrior, condition
from fem_pickle.inversion.prior.errors.many import errors_of_all, thinned
from fem_pickle.inversion.prior.joint_fit import JointFit
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.prior.search import errors_of_readings, held, search_evidence, start_of
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.inversion.store import Record, Store
from fem_pickle.models.digest import digest

# Fewer samples of log_k than this cannot determine a kernel alone.
_FEW = 10
TOO_WILD = (
    "The readings ask for more uneven ground than is plausible. That stands in for something "
    "that the model lacks, such as layers, fractures or a delayed yield. Predictions at these "
    "wells may hold, but do not take the field or the uncertain numbers at face value."
)
OPEN_LEVEL = (
    "The data do not set the mean of log_k: ground that conducts far more or far less would fit "
    "them too. The error bars of log_k and of flows show that."
)


def check_prior(problem: InverseProblem, context: RunContext) -> InverseProblem:
    """Refuse a prior that does not suit the mesh or the samples, and drop those it cannot use."""
    prior = problem.prior
    dim, lengths = problem.cells.dim, prior.lengths()
    if lengths is not None and len(lengths) not in (1, dim):
        raise InputError(
            f"prior.length has {len(lengths)} values. Give one, or {dim}: one per axis."
        )
    if prior.facies:
        return facies.known_samples(problem, context)
    if prior.analogue:
        check_analogue(problem, prior.analogue)
    elif problem.is_level_open:
        # A fit would drift along the flat likelihood, or stop at a peak with too narrow error bars.
        context.journal.warn(OPEN_LEVEL)
        return replace(problem, prior=prior.model_copy(update={"mean": problem.level}))
    return problem


def resolve_prior(
    problem: InverseProblem,
    context: RunContext,
    use_u: bool,
    scales: Floats | None = None,
) -> ConditionedPrior:
    """Return the prior, fitted where it is open and conditioned on log_k's samples. Collective.

    Args:
        use_u: Whether the method uses the samples of u, so that the fit may too.
        scales: Factors on a given std, from an earlier fit.
    """
    prior, use_u = problem.prior, use_u and len(problem.readings) > 0
    choose = facies.choose if prior.facies else _choose
    with context.journal.stage("prior"):
        record = context.store.cached(
            "prior", lambda: choose(thinned(problem), context, use_u) | {"readings": _key(problem)}
        )
        context.journal.warn(*record["warnings"])
        kernel = Kernel.of(record["kernel"])
        scales = record.get("scales", scales)
        noise = Noise.of(record)
        if use_u and record.get("readings", key := _key(problem)) != key:
            noise = _for_new_readings(problem, context, record)
        with_errors = Noise(of_samples=noise.of_samples).added_to(problem)
        conditioned = condition(
            with_errors, kernel, record["mean"], record.get("stand_ins"), scales=scales
        )
        representer_weights = record.get("head_start")
        if (
            use_u
            and thinned(problem) is not problem
            and noise.of_readings.size != len(problem.readings)
        ):

            def extend(few: Noise = noise, start: Floats | None = representer_weights) -> Record:
                found, start = errors_of_all(problem, context, conditioned, few, start)
                return found.record() | {"multipliers": start}

            of_all = context.store.cached(f"all-errors-{_key(problem).replace(' ', '-')}", extend)
            noise, representer_weights = Noise.of(of_all), of_all["multipliers"]
    resolved = prior.model_dump(mode="json") | {
        "kernel": kernel.family,
        "length": kernel.lengths[0] if len(kernel.lengths) == 1 else list(kernel.lengths),
        "angle": kernel.angle,
        "std": kernel.std,
        "mean": record["mean"],
        "nugget": kernel.nugget,
        "anisotropic": len(kernel.lengths) > 1,
        "fit_to": record["fit_to"],
        "storage": conditioned.field.covariance.name,
        "log_evidence": record["scores"],
        "varying_std": scales is not None,
    }
    if scales is not None:
        resolved["std_range"] = [kernel.std * float(scales.min()), kernel.std * float(scales.max())]
    return replace(
        conditioned,
        initial_weights=representer_weights,
        resolved=resolved,
        first=record | {"held": True} | record.get("first", {}),
        noise=noise,
        doubts_mean=problem.is_level_open
        or (
            prior.mean is None
            and not prior.facies
            and (problem.fits_errors or bool(problem.parameters.scalars))
        ),
    )


def _key(problem: InverseProblem) -> str:
    """Return a hash of the readings, under which their fitted errors are stored."""
    readings = problem.readings
    arrays = [readings.points, readings.states, readings.values, readings.std]
    return f"{digest(arrays)} {problem.fits_errors}"


def _for_new_readings(problem: InverseProblem, context: RunContext, record: Record) -> Noise:
    """Return a prepared prior's errors of the samples, with those of the readings fitted anew."""
    first = Noise.of(record)
    kept = {name: getattr(first, name) for name in ("sample", "of_samples", "sample_misses")}

    def fit() -> Record:
        # The prepared folder holds the first readings' search.
        aside = replace(context, store=Store())
        widened = replace(Noise(**kept).added_to(problem), fits_errors=problem.fits_errors)
        found = errors_of_readings(thinned(widened), aside, record)
        return replace(found, **kept).record()

    return Noise.of(context.store.cached("new-errors", fit))


def _choose(problem: InverseProblem, context: RunContext, use_u: bool) -> Record:
    """Return a record of the kernel, the mean, the errors and the warnings, without facies.

    The kernel is first fitted to the samples of log_k, and then to all data where the prior's
    settings allow.
    """
    if problem.prior.analogue:
        fits = fit_analogue(problem, context, problem.prior.analogue)
        best, mean = max(fits, key=lambda fit: fit.score), problem.prior.mean
        if mean is None and len(problem.log_k) == 0 and problem.level_of_readings is None:
            mean = best.mean
        with_kernel = replace(problem, prior=held(problem.prior, best.kernel, mean))
        log_evidences = {fit.kernel.family: fit.score for fit in fits}
        return _choose(with_kernel, context, use_u) | {
            "fit_to": "analogue",
            "scores": log_evidences,
        }
    prior, samples, notes = problem.prior, problem.log_k, list[str]()
    sample_warnings: list[str] = []
    is_open = prior.kernel == "auto" or prior.nugget == "auto" or None in (prior.length, prior.std)
    needs_u = prior.kernel == "auto" or len(samples) < _FEW or prior.varying_std is True
    wants_u = prior.fit == "likelihood" and needs_u
    joint = is_open and use_u and (wants_u if prior.fit_to == "auto" else prior.fit_to == "all")
    families = FAMILIES[: 1 if joint else None] if prior.kernel == "auto" else (prior.kernel,)
    informative = len(samples) >= 3 and np.ptp(samples.values) > 1e-9
    record: Record = {"fit_to": "all" if joint else "log_k" if is_open else "nothing", "scores": {}}

    if is_open and informative:
        fits = from_samples.fit_families(problem, context, families, roughly=joint)
        best = max(fits, key=lambda fit: fit.score)
        kernel, mean = best.kernel, best.mean
        record["scores"] = {fit.kernel.family: fit.score for fit in fits}
        sample_warnings = _warnings_from_samples(problem, prior, kernel)
    else:
        kernel = from_samples.default_kernel(problem, families[0], prior.std or 1.0)
        mean = (
            prior.mean if prior.mean is not None else from_samples.generalised_mean(problem, kernel)
        )
        if is_open and (len(samples) >= 3 or not joint):
            cause = "all equal" if len(samples) >= 3 else "too few"
            effect = "rests on u" if joint else f"is a guess (std {kernel.std:g})"
            notes.append(
                f"The samples of log_k are {cause}, so the prior {effect}. "
                "Set prior.std and prior.length if they are known."
            )
    # Once there are errors to fit, the readings also judge a kernel of a named family.
    may_use_all = joint or (is_open and prior.fit_to == "auto" and prior.fit == "likelihood")
    data = problem if use_u else replace(problem, readings=problem.readings.where(np.empty(0, int)))
    record["first"] = first = {"kernel": asdict(kernel), "mean": mean, "held": not may_use_all}
    fit = None
    if (joint or problem.fits_errors) and len(data.log_k) + len(data.readings):
        start = start_of(data, first)
        fit = search_evidence(start, context, joint)
        if start.representer_weights is not None:
            record["head_start"] = start.representer_weights
    if fit is None or not may_use_all:
        notes += sample_warnings
    if fit is not None:
        found = fit.best.kernel(problem.cells.dim)
        # What was given stays exact, and does not come back through a logarithm.
        kernel = replace(
            found, std=prior.std or found.std, lengths=prior.lengths() or found.lengths
        )
        mean = fit.best.mean
        record |= {"head_start": fit.multipliers} | fit.noise.record()
        if may_use_all:
            record |= {"scores": fit.log_evidences, "fit_to": "all" if use_u else "log_k"}
        record |= {} if fit.scales is None else {"scales": fit.scales}
        notes += _warnings_from_evidence(problem, fit)
    if prior.varying_std is True and (fit is None or fit.scales is None):
        notes.append(
            "prior.varying_std is fitted only by a method that uses both the prior and samples of "
            "u. For others, and for kriging, the std is the same everywhere."
        )
    return record | {"kernel": asdict(kernel), "mean": mean, "warnings": notes}


def _at_bound(name: str, value: float, lower: float, upper: float) -> list[str]:
    """Return a warning if a fitted value lies within 2% of a bound."""
    if 1.02 * lower < value < upper / 1.02:
        return []
    side = "lower" if value <= 1.02 * lower else "upper"
    return [
        f"The fitted {name} ended at its {side} bound, {value:.3g}: the data do not determine it. "
        f"Set prior.{name} if it is known."
    ]


def _warnings_from_samples(problem: InverseProblem, prior: Prior, kernel: Kernel) -> list[str]:
    """Return warnings about a kernel that was fitted to the samples of log_k alone."""
    notes = [] if prior.std else _at_bound("std", kernel.std, *fitting.STD_BOUNDS)
    bounds = fitting.length_bounds(
        problem.cells.centroids[problem.log_k.places], problem.cells.diameter
    )
    for length in kernel.lengths if prior.length is None else ():
        notes += _at_bound("length", length, *bounds)
    if len(problem.log_k) < _FEW:
        notes.append(
            f"Only {len(problem.log_k)} samples of log_k are behind the fitted prior, too few to "
            "determine it. Set prior.std and prior.length if they are known."
        )
    return notes


def _warnings_from_evidence(problem: InverseProblem, fit: JointFit) -> list[str]:
    """Return warnings about a kernel that was fitted to all data."""
    best, notes = fit.best, []
    for name in ("std", "length"):
        if name in best.free:
            limits = fit.ranges[name]
            value, lower, upper = map(math.exp, (best.values[name], limits.lower, limits.upper))
            error = min((best.information or {}).get(name, 0), math.log(100))
            vague = (
                f"The data determine the fitted {name} ({value:.3g}) to no better than a factor "
                f"of {math.exp(error):.0f}. Set prior.{name} if it is known."
            )
            if name == "std" and len(problem.log_k) == 0 and value > upper / 1.02:
                notes.append(TOO_WILD)
            else:
                notes += _at_bound(name, value, lower, upper) or [vague] * (error > 1)
    if fit.scatter.any():
        scatter = np.median(np.hypot(fit.scatter, problem.readings.std))
        notes.append(
            f"The samples of u scatter by about {scatter:.2g} "
            "around what the model explains, more than their stated errors. They are fitted as "
            "stated, which distorts log_k: give them a std of about that size, or set "
            'observations.errors = "auto".'
        )
    return notes
