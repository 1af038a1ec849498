"""Kriging: the prior conditioned on the samples of log_k, with no use of u."""

from fem_pickle.inversion.belief import Belief
from fem_pickle.inversion.laplace import Laplace
from fem_pickle.inversion.linearisation import Linearisation
from fem_pickle.inversion.schedule import SOFT_SLOPE
from fem_pickle.inversion.spread import fit_of_laplace
from fem_pickle.inversion.task import Fit, Task
from fem_pickle.settings import Settings


class Kriging(Settings):
    """Interpolate the samples of log_k. With facies this is the classifier alone."""


def estimate(task: Task, belief: Belief, _settings: Settings) -> Fit:
    point = Linearisation(task, belief.steepened(SOFT_SLOPE), belief.field.mean)
    return fit_of_laplace(task, belief, Laplace(belief.field, point))
