"""A Gaussian field's kernel is fitted to the samples of log_k, and then to all data.

Everything here is collective.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from fem_pickle.fields.kernels import FAMILIES
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.prior import from_samples, warnings
from fem_pickle.inversion.prior.analogue import fit_analogue
from fem_pickle.inversion.prior.empirical_bayes import Round, fit_hyperparameters
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.prior.record import FirstGuess, FittedField, FittedPrior
from fem_pickle.inversion.prior.start import Start, held
from fem_pickle.inversion.problem import FieldProblem, InverseProblem, RunContext


def fit(problem: InverseProblem, context: RunContext, use_u: bool) -> FittedPrior:
    """Return each field's kernel and mean, and the errors. The readings count only with `use_u`."""
    if analogue := problem.prior.analogue:
        fits = fit_analogue(problem, context, analogue)
        best, mean = max(fits, key=lambda each: each.score), problem.prior.constant_mean
        if mean is None and len(problem.log_k) == 0 and problem.level_of_readings is None:
            mean = best.mean
        found = fit(replace(problem, prior=held(problem.prior, best.kernel, mean)), context, use_u)
        scores = {str(each.kernel.family): each.score for each in fits}
        field = replace(found.fields[0], fit_to="analogue", log_evidences=scores)
        return replace(found, fields=[field])

    firsts = [_fit_to_samples(problem, each, context, use_u) for each in problem.fields]
    is_joint = any(_needs_readings(each) for each in problem.fields) and use_u
    found = FittedPrior([field for field, _, _ in firsts], [w for _, of, _ in firsts for w in of])
    are_replaced = [False] * len(firsts)
    data = problem if use_u else replace(problem, readings=problem.readings.where(np.empty(0, int)))
    if (is_joint or problem.fits_errors) and len(data.log_k) + len(data.readings):
        start = Start(data, found.first)
        last = fit_hyperparameters(start, context)
        if is_joint or last.noise.of_samples.any() or last.noise.of_readings.any():
            found = _with_kernels(_with_errors(found, last), start, last)
            are_replaced = [not each for each in found.first.are_held]
        elif all(found.first.are_held):
            found = replace(found, weights=last.weights)
    doubts = [
        w for (*_, of), gone in zip(firsts, are_replaced, strict=True) if not gone for w in of
    ]
    if problem.prior.varying_std is True and found.scales is None:
        doubts.append(warnings.STATIONARY)
    return replace(found, warnings=found.warnings + doubts)


def _is_open(prior: Prior) -> bool:
    return prior.kernel == "auto" or prior.nugget == "auto" or None in (prior.length, prior.std)


def _may_use_readings(prior: Prior) -> bool:
    """Say whether the readings may judge an open kernel, as they do once the data have errors."""
    is_allowed = prior.fit_to == "all" or (prior.fit_to == "auto" and prior.fit == "likelihood")
    return _is_open(prior) and is_allowed


def _needs_readings(field: FieldProblem) -> bool:
    """Say whether they judge it in any case. A named family is else fitted to its samples alone."""
    prior, has_few = field.prior, len(field.log_k) < warnings.FEW_SAMPLES
    is_asked = prior.fit_to == "all" or prior.kernel == "auto" or prior.varying_std is True
    return _may_use_readings(prior) and (is_asked or has_few)


def with_errors_of_readings(
    problem: InverseProblem, context: RunContext, found: FittedPrior
) -> FittedPrior:
    """Return a fit with the readings' errors fitted anew, and all else held."""
    of_samples = {n: getattr(found.noise, n) for n in ("sample", "of_samples", "sample_misses")}
    found = replace(found, noise=Noise(), weights=None, residual_sizes=None, residual_summary=None)
    if problem.fits_errors and len(problem.readings):
        widened = replace(Noise(**of_samples).added_to(problem), fits_errors=True)
        first = FirstGuess(
            found.kernels, found.means, [True] * len(found.fields), found.pseudo_observations
        )
        start = Start(widened, first, fits_sample_errors=False)
        found = _with_errors(found, fit_hyperparameters(start, context))
    return replace(found, noise=replace(found.noise, **of_samples))


def _fit_to_samples(
    problem: InverseProblem, field: FieldProblem, context: RunContext, use_u: bool
) -> tuple[FittedField, list[str], list[str]]:
    """Return a field's fit to its samples, with warnings, and those that hold only if it stands."""
    prior, samples, is_joint = field.prior, field.log_k, use_u and _needs_readings(field)
    is_held = not (is_joint or (_may_use_readings(prior) and prior.fit_to == "auto"))
    families: Any = (
        FAMILIES[: 1 if is_joint else None] if prior.kernel == "auto" else (prior.kernel,)
    )
    fit_to = "log_k" if _is_open(prior) else "nothing"
    are_informative = len(samples) >= 3 and np.ptp(samples.values) > 1e-9
    if _is_open(prior) and are_informative and prior.kernel != "white":
        fits = from_samples.fit_families(problem, field, context, families, roughly=is_joint)
        best = max(fits, key=lambda each: each.score)
        scores = {str(each.kernel.family): each.score for each in fits}
        found = FittedField(
            best.kernel, best.mean, (best.kernel, best.mean, is_held), fit_to, scores
        )
        return found, [], warnings.of_fit_to_samples(field, best.kernel)
    std = prior.std or (float(samples.values.std(ddof=1)) if are_informative else field.unit)
    kernel, mean = from_samples.default_kernel(field, families[0], std), prior.constant_mean
    mean = from_samples.generalised_mean(field, kernel) if mean is None else mean
    is_guessed = _is_open(prior) and not are_informative and (len(samples) >= 3 or not is_joint)
    notes = [warnings.of_useless_samples(field, kernel, is_joint)] if is_guessed else []
    return FittedField(kernel, mean, (kernel, mean, is_held), fit_to), notes, []


def _with_errors(found: FittedPrior, last: Round) -> FittedPrior:
    """Return a fit with the errors, the residual and the estimate of the loop's last round."""
    return replace(
        found,
        noise=last.noise,
        weights=last.weights,
        residual_sizes=last.residual.sizes if last.residual else None,
        residual_summary=last.residual.summary if last.residual else None,
    )


def _with_kernels(found: FittedPrior, start: Start, last: Round) -> FittedPrior:
    """Return a fit with the kernels and the means of the loop's last round."""
    fields, fit_to = [], "all" if len(start.problem.readings) else "log_k"
    for index, (field, own) in enumerate(zip(found.fields, start.problem.fields, strict=True)):
        prior, kernel = own.prior, last.fits[index].kernel(own.cells.dim)
        # What was given stays exact, and does not come back through a logarithm.
        lengths = prior.lengths() or kernel.lengths
        kernel = replace(kernel, std=prior.std or kernel.std, lengths=lengths)
        field = replace(field, kernel=kernel, mean=last.means[index])
        if not found.first.are_held[index]:
            scores = {str(family): each.score for family, each in last.families[index].items()}
            field = replace(field, log_evidences=scores, fit_to=fit_to)
        fields.append(field)
    notes = found.warnings + warnings.of_fit_to_all(start, last)
    return replace(found, fields=fields, scales=last.scales, warnings=notes)
