"""Kriging: the prior conditioned on the samples of log_k, with no use of u."""

from fem_pickle.base.settings import Settings
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.descent.tempering import SOFT_SLOPE
from fem_pickle.inversion.posterior.error_bars import fit_of_laplace
from fem_pickle.inversion.posterior.laplace import Laplace
from fem_pickle.inversion.prior.conditioned import Belief
from fem_pickle.inversion.problem import Fit, Task


class Kriging(Settings):
    """Interpolate the samples of log_k. With facies this is the classifier alone."""


def estimate(task: Task, belief: Belief, _settings: Settings) -> Fit:
    point = Linearisation(task, belief.steepened(SOFT_SLOPE), belief.field.mean)
    return fit_of_laplace(task, belief, Laplace(belief.field, point))
