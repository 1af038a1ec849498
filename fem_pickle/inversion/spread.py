"""From the Gaussian field and its std to an estimate of log_k and its std."""

import numpy as np

from fem_pickle.arrays import Floats
from fem_pickle.fields.links import Expit
from fem_pickle.inversion.belief import Belief
from fem_pickle.inversion.laplace import Laplace
from fem_pickle.inversion.task import Fit, Task


def fit_of_latent(task: Task, belief: Belief, latent: Floats, std: Floats | None) -> Fit:
    """For facies, each cell takes the likelier one, and a sampled cell its sample's."""
    link = belief.link
    if not isinstance(link, Expit):
        return Fit(latent, log_k_std=std)
    from scipy.special import ndtr

    values = task.log_k.values
    is_first = np.abs(values - link.first) < np.abs(values - link.second)
    fit = Fit(link.rounded(latent))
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
