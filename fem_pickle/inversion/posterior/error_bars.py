"""From the Gaussian field and its std to an estimate of log_k and its std."""

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.links import Expit
from fem_pickle.inversion.descent.gaussian_map import EXACT, Gain, error_variances
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.descent.tempering import SOFT_SLOPE
from fem_pickle.inversion.posterior.laplace import Laplace
from fem_pickle.inversion.prior.conditioned import Belief
from fem_pickle.inversion.problem import Fit, Task


def fit_of_latent(task: Task, belief: Belief, latent: Floats, std: Floats | None) -> Fit:
    """For facies, each cell takes the likelier one, and a sampled cell its sample's."""
    link = belief.link
    if not isinstance(link, Expit):
        return Fit(latent, log_k_std=std)
    from scipy.special import ndtr

    values = task.log_k.values
    is_first = np.abs(values - link.first) < np.abs(values - link.second)
    fit = Fit(link.rounded(latent), overruled=(latent[task.log_k.cells] > 0) != is_first)
    fit.log_k[task.log_k.cells] = np.where(is_first, link.first, link.second)
    if std is not None:
        fit.probability = probability = ndtr(latent / np.maximum(std, 1e-12))
        probability[task.log_k.cells] = is_first
        fit.log_k_std = abs(link.first - link.second) * np.sqrt(probability * (1 - probability))
    return fit


def fit_of_laplace(task: Task, belief: Belief, laplace: Laplace) -> Fit:
    """The estimate at the centre of a posterior, with its spread if that is wanted."""
    if task.uncertainty:
        with task.journal.stage("uncertainty"):
            fit = fit_of_latent(task, belief, laplace.point.latent, laplace.latent_std)
            fit.u_std = laplace.u_std()
    else:
        fit = fit_of_latent(task, belief, laplace.point.latent, None)
    fit.laplace = laplace
    return fit


def errors_around(task: Task, belief: Belief, latent: Floats, u: Floats) -> tuple[Floats, Floats]:
    """The RMS errors to expect of an estimate that is not the posterior's centre.

    They are the std of the posterior linearised at the estimate, together with the distance to
    that posterior's mean. A NaN in `u` stands for the solution of the PDE.
    """
    point = Linearisation(task, belief.steepened(SOFT_SLOPE), latent)
    gain, spread = Gain(point, belief.field), task.spread_of(point.u)
    # The linear model's own error is a fraction of the misfit that it has to bridge.
    bridged = np.maximum(np.mean((point.predicted - task.u.values) ** 2 - task.u.std**2), 0)
    variances = error_variances(task, spread, EXACT) + bridged / 100
    laplace = Laplace(belief.field, point, gain, variances)
    shift = laplace.mean() - latent
    u_shift = point.push_forward(shift) + np.nan_to_num(point.u - u)
    return np.hypot(laplace.latent_std, shift), np.hypot(laplace.u_std(exact=False), u_shift)
