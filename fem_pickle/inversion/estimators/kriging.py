"""Kriging conditions the prior on the samples of log_k, and makes no use of u."""

from fem_pickle.base.settings import Settings
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.posterior.fit import Fit, fit_of_laplace
from fem_pickle.inversion.posterior.laplace import Laplace
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.problem import InverseProblem, RunContext


class Kriging(Settings):
    """Kriging interpolates the samples of log_k. With facies it is the classifier alone."""


def estimate(
    problem: InverseProblem, context: RunContext, prior: ConditionedPrior, _settings: Settings
) -> Fit:
    """Return the mean and the std of the conditioned prior."""
    point = Linearisation(problem, prior.link, prior.gaussian.mean)
    return fit_of_laplace(context, Laplace(prior.gaussian, point, doubts_mean=prior.doubts_mean))
