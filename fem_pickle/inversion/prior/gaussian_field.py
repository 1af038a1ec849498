"""A Gaussian field's kernel is fitted to the samples of log_k, and then to all data.

Everything here is collective.
"""

from dataclasses import replace

import numpy as np

from fem_pickle.fields.kernels import FAMILIES
from fem_pickle.inversion.prior import from_samples, warnings
from fem_pickle.inversion.prior.analogue import fit_analogue
from fem_pickle.inversion.prior.empirical_bayes import Round, fit_hyperparameters
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.prior.record import FirstGuess, FittedPrior
from fem_pickle.inversion.prior.start import Start, held
from fem_pickle.inversion.problem import InverseProblem, RunContext


def fit(problem: InverseProblem, context: RunContext, use_u: bool) -> FittedPrior:
    """Return the kernel, the mean and the errors. The readings count only with `use_u`."""
    prior = problem.prior
    if prior.analogue:
        fits = fit_analogue(problem, context, prior.analogue)
        best, mean = max(fits, key=lambda each: each.score), prior.mean
        if mean is None and len(problem.log_k) == 0 and problem.level_of_readings is None:
            mean = best.mean
        found = fit(replace(problem, prior=held(prior, best.kernel, mean)), context, use_u)
        scores = {str(each.kernel.family): each.score for each in fits}
        return replace(found, fit_to="analogue", log_evidences=scores)

    is_open = prior.kernel == "auto" or prior.nugget == "auto" or None in (prior.length, prior.std)
    may_use_all = prior.fit_to == "all" or (prior.fit_to == "auto" and prior.fit == "likelihood")
    has_few = len(problem.log_k) < warnings.FEW_SAMPLES
    needs_u = (
        prior.fit_to == "all" or prior.kernel == "auto" or has_few or prior.varying_std is True
    )
    is_joint = is_open and use_u and may_use_all and needs_u
    found, doubts = _fit_to_samples(problem, context, is_open, is_joint)
    # Where the data prove to have errors, they all judge a kernel of a named family too.
    is_held = not (is_joint or (is_open and may_use_all and prior.fit_to == "auto"))
    found = replace(found, first=replace(found.first, is_held=is_held))

    data = problem if use_u else replace(problem, readings=problem.readings.where(np.empty(0, int)))
    if (is_joint or problem.fits_errors) and len(data.log_k) + len(data.readings):
        start = Start(data, found.first)
        last = fit_hyperparameters(start, context)
        if is_joint or last.noise.of_samples.any() or last.noise.of_readings.any():
            found = _with_kernel(_with_errors(found, last), start, last)
            doubts = doubts if is_held else []
        else:
            found = replace(found, weights=last.weights if is_held else None)
    if prior.varying_std is True and found.scales is None:
        doubts.append(warnings.STATIONARY)
    return replace(found, warnings=found.warnings + doubts)


def with_errors_of_readings(
    problem: InverseProblem, context: RunContext, found: FittedPrior
) -> FittedPrior:
    """Return a fit with the readings' errors fitted anew, and all else held."""
    of_samples = {n: getattr(found.noise, n) for n in ("sample", "of_samples", "sample_misses")}
    found = replace(found, noise=Noise(), weights=None, residual_sizes=None, residual_summary=None)
    if problem.fits_errors and len(problem.readings):
        widened = replace(Noise(**of_samples).added_to(problem), fits_errors=True)
        first = FirstGuess(found.kernel, found.mean, True, found.pseudo_observations)
        start = Start(widened, first, fits_sample_errors=False)
        found = _with_errors(found, fit_hyperparameters(start, context))
    return replace(found, noise=replace(found.noise, **of_samples))


def _fit_to_samples(
    problem: InverseProblem, context: RunContext, is_open: bool, is_joint: bool
) -> tuple[FittedPrior, list[str]]:
    """Return the fit to the samples of log_k, and the warnings that hold if it stands."""
    prior, samples, notes = problem.prior, problem.log_k, []
    families = FAMILIES[: 1 if is_joint else None] if prior.kernel == "auto" else (prior.kernel,)
    fit_to = "log_k" if is_open else "nothing"
    if is_open and len(samples) >= 3 and np.ptp(samples.values) > 1e-9:
        fits = from_samples.fit_families(problem, context, families, roughly=is_joint)
        best = max(fits, key=lambda each: each.score)
        scores = {str(each.kernel.family): each.score for each in fits}
        first = FirstGuess(best.kernel, best.mean)
        found = FittedPrior(best.kernel, best.mean, first, fit_to, scores)
        return found, warnings.of_fit_to_samples(problem, best.kernel)
    kernel = from_samples.default_kernel(problem, families[0], prior.std or 1.0)
    mean = from_samples.generalised_mean(problem, kernel) if prior.mean is None else prior.mean
    if is_open and (len(samples) >= 3 or not is_joint):
        cause = "all equal" if len(samples) >= 3 else "too few"
        effect = "rests on u" if is_joint else f"is a guess (std {kernel.std:g})"
        notes.append(
            f"The samples of log_k are {cause}, so the prior {effect}. "
            "Set prior.std and prior.length if they are known."
        )
    return FittedPrior(kernel, mean, FirstGuess(kernel, mean), fit_to, warnings=notes), []


def _with_errors(found: FittedPrior, last: Round) -> FittedPrior:
    """Return a fit with the errors, the residual and the estimate of the loop's last round."""
    return replace(
        found,
        noise=last.noise,
        weights=last.weights,
        residual_sizes=last.residual.sizes if last.residual else None,
        residual_summary=last.residual.summary if last.residual else None,
    )


def _with_kernel(found: FittedPrior, start: Start, last: Round) -> FittedPrior:
    """Return a fit with the kernel and the mean of the loop's last round."""
    prior, kernel = start.problem.prior, last.best.kernel(start.problem.cells.dim)
    # What was given stays exact, and does not come back through a logarithm.
    kernel = replace(kernel, std=prior.std or kernel.std, lengths=prior.lengths() or kernel.lengths)
    notes = found.warnings + warnings.of_fit_to_all(start, last)
    found = replace(found, kernel=kernel, mean=last.best.mean, scales=last.scales, warnings=notes)
    if found.first.is_held:
        return found
    scores = {str(family): each.score for family, each in last.families.items()}
    fit_to = "all" if len(start.problem.readings) else "log_k"
    return replace(found, log_evidences=scores, fit_to=fit_to)
