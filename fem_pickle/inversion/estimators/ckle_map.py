"""cKLE-MAP is the MAP estimate under the untruncated conditioned prior and the exact PDE."""

import numpy as np
from pydantic import PositiveInt

from fem_pickle.base.arrays import Floats
from fem_pickle.base.settings import Settings
from fem_pickle.inversion.descent.gaussian_map import Search, find_map
from fem_pickle.inversion.descent.tempering import tempering
from fem_pickle.inversion.posterior.fit import Fit, fit_of_laplace
from fem_pickle.inversion.posterior.laplace import Laplace
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.problem import InverseProblem, RunContext


class CkleMap(Settings):
    """cKLE-MAP finds the most probable field given all data, and needs no ensemble.

    Attributes:
        max_steps: Gauss-Newton steps in the last stage before the run counts as not converged.
    """

    max_steps: PositiveInt = 200


def estimate(
    problem: InverseProblem, context: RunContext, prior: ConditionedPrior, settings: CkleMap
) -> Fit:
    """Return the MAP estimate, starting from the one that the prior's fit left."""
    return refine(problem, context, prior, prior.initial_weights, settings.max_steps, "ckle-map")


def refine(
    problem: InverseProblem,
    context: RunContext,
    prior: ConditionedPrior,
    start: Floats | None,
    most_steps: int,
    stage: str,
) -> Fit:
    """Return the MAP estimate with its Laplace posterior, by tempered Gauss-Newton steps.

    It starts from the representer weights `start`, and is timed and saved under the name `stage`.
    The equation's residual, if the prior has one, is estimated too.
    """
    problem, prior = prior.with_residual(problem)
    start = None if start is None else np.pad(start, (0, len(problem.parameters) - len(start)))
    search = Search(problem, prior.gaussian, prior.link)
    with context.journal.stage(stage):
        if context.uncertainty:
            prior.field.covariance.prepare_draws()
        scales = prior.scales(problem)
        latent = None if start is None else prior.gaussian.mean + search.covary(start)
        stages = tempering(
            problem,
            prior.link,
            scales,
            latent,
            model_error=prior.least_error,
            most_steps=most_steps,
        )
        result = find_map(search, context, stages, start, saved_as=stage)
        laplace = Laplace(
            prior.gaussian,
            result.point,
            result.covariance,
            result.objective.variances,
            doubts_mean=prior.doubts_mean,
        )
    fit = fit_of_laplace(context, laplace)
    fit.converged, fit.history = result.converged, {stage: result.history}
    fit.details = {"steps": len(result.history)}
    fit.details |= {"least_error": prior.least_error} if prior.noise.least else {}
    return fit
