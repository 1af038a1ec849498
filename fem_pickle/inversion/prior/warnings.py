"""These warnings say where the data do not determine the prior that was fitted to them."""

import math

import numpy as np

from fem_pickle.fields import fitting
from fem_pickle.fields.kernels import Kernel
from fem_pickle.inversion.prior.empirical_bayes import Round
from fem_pickle.inversion.prior.hyperparameters import hyperpriors
from fem_pickle.inversion.prior.start import Start
from fem_pickle.inversion.problem import FieldProblem

# Fewer samples of log_k than this cannot determine a kernel alone.
FEW_SAMPLES = 10
TOO_WILD = (
    "The readings ask for a more uneven field than is plausible. That stands in for something "
    "that the model lacks, or the field is no logarithm and needs prior.std. Predictions at these "
    "points may hold, but do not take the field or the uncertain numbers at face value."
)
STATIONARY = (
    "prior.varying_std is fitted only by a method that uses both the prior and samples of u. For "
    "others, and for kriging, the std is the same everywhere."
)
OPEN_LEVEL = (
    "The data do not set the mean of log_k: a far higher or lower one would fit them too. The "
    "error bars show that."
)


def _at_bound(name: str, value: float, lower: float, upper: float) -> list[str]:
    """Return a warning if a fitted value lies within 2% of a bound."""
    if 1.02 * lower < value < upper / 1.02:
        return []
    side = "lower" if value <= 1.02 * lower else "upper"
    return [
        f"The fitted {name} ended at its {side} bound, {value:.3g}: the data do not determine it. "
        f"Set prior.{name} if it is known."
    ]


def of_useless_samples(field: FieldProblem, kernel: Kernel, uses_readings: bool) -> str:
    """Return the warning that a field's samples say nothing of its kernel."""
    cause = "all equal" if len(field.log_k) >= 3 else "too few"
    effect = "rests on u" if uses_readings else f"is a guess (std {kernel.std:g})"
    return (
        f"The samples of {field.name} are {cause}, so the prior {effect}. "
        "Set prior.kernel, prior.std and prior.length if they are known."
    )


def of_fit_to_samples(problem: FieldProblem, kernel: Kernel) -> list[str]:
    """Return warnings about a kernel that was fitted to the samples of log_k alone."""
    prior = problem.prior
    notes = [] if prior.std else _at_bound("std", kernel.std, *fitting.STD_BOUNDS)
    bounds = fitting.length_bounds(
        problem.cells.centroids[problem.log_k.places], problem.cells.diameter
    )
    for length in kernel.lengths if prior.length is None else ():
        notes += _at_bound("length", length, *bounds)
    if len(problem.log_k) < FEW_SAMPLES:
        notes.append(
            f"Only {len(problem.log_k)} samples of {problem.name} are behind the fitted prior, "
            "too few to determine it. Set prior.std and prior.length if they are known."
        )
    return notes


def of_fit_to_all(start: Start, fit: Round) -> list[str]:
    """Return warnings about a kernel that was fitted to all data."""
    problem, notes = start.problem, []
    for index, (field, best) in enumerate(zip(problem.fields, fit.fits, strict=True)):
        whose = f"{field.name}: " * (len(fit.fits) > 1)
        for name in (each for each in ("std", "length") if each in best.open):
            limits = hyperpriors(start, index)[name]
            value, lower, upper = map(math.exp, (best.values[name], limits.lower, limits.upper))
            error = min((best.standard_errors or {}).get(name, 0), math.log(100))
            vague = (
                f"The data determine the fitted {name} ({value:.3g}) to no better than a factor "
                f"of {math.exp(error):.0f}. Set prior.{name} if it is known."
            )
            if name == "std" and len(field.log_k) == 0 and value > upper / 1.02 and error < 1:
                notes.append(TOO_WILD)
            else:
                found = [vague] if error > 1 else _at_bound(name, value, lower, upper)
                notes += [whose + each for each in found]
    if fit.scatter:
        scatter = np.median(np.hypot(fit.scatter * start.units, problem.readings.std))
        notes.append(
            f"The samples of u scatter by about {scatter:.2g} "
            "around what the model explains, more than their stated errors. They are fitted as "
            "stated, which distorts log_k: give them a std of about that size, or set "
            'observations.errors = "auto".'
        )
    return notes
