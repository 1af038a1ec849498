"""Tempering approaches a MAP estimate through stages in which the readings' errors shrink."""

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.links import Link
from fem_pickle.inversion.descent.continuation import Stage
from fem_pickle.inversion.descent.gaussian_map import EXACT, error_variances
from fem_pickle.inversion.problem import InverseProblem

_MODEL_ERRORS = (1e-1, 2e-2, 4e-3, 1e-3, 1e-4)
# A start that fits better may still lie far along the curved valley of fields that fit, through
# which Gauss-Newton crawls unless the valley is this wide.
_LEAST_MISFIT = 5e-3


def tempering(
    problem: InverseProblem,
    link: Link,
    scales: Floats,
    start: Floats | None = None,
    *,
    model_error: float = EXACT,
    tolerance: float = 1e-3,
    most_steps: int = 100,
) -> list[Stage[Floats]]:
    """Return stages whose added error falls to `model_error` times the readings' scales.

    A stage is skipped if the stated errors exceed its error, or if the latent field `start` already
    fits better than that.
    """
    loosest = np.inf
    if start is not None:
        misfit = problem.simulate(link(start)).predicted - problem.readings.values
        loosest = max(np.sqrt(np.mean((misfit / scales) ** 2)), _LEAST_MISFIT)
    model_error = max(model_error, link.model_error)
    least = 1.5 * max(model_error, (problem.readings.std / scales).min(initial=np.inf))
    stages = [
        stage_at(problem, scales, each, rough_tolerance(problem), 8)
        for each in _MODEL_ERRORS
        if least < each < loosest
    ]
    return [*stages, stage_at(problem, scales, model_error, tolerance, most_steps)]


def rough_tolerance(problem: InverseProblem) -> float:
    """Return the tolerance of an intermediate stage, whose objective is about readings / 2."""
    return max(2.0, len(problem.readings) / 10)


def stage_at(
    problem: InverseProblem, scales: Floats, model_error: float, tolerance: float, most_steps: int
) -> Stage[Floats]:
    """Return a stage with `model_error` times their scales added to the readings' errors."""
    least, variances = problem.model.least_gain, error_variances(problem, scales, model_error)
    return Stage(
        variances, max(tolerance, least), most_steps, allows_slow_progress=tolerance >= least
    )
