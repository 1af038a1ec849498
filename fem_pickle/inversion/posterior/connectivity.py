"""This allowance says how much better the ground could conduct if it held connected channels.

A Gaussian field conducts about as its geometric mean does. The same values in channels conduct as
their arithmetic mean, which is exp(variance / 2) times that (Wiener's bound). Heads hardly tell the
two apart, since they do not show how much water a channel carries.
"""

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.inversion.posterior.laplace import Laplace
from fem_pickle.inversion.prior.noise import Noise

# Variances of log_k, given all data, between which the allowance for channels comes in. Below the
# first, the contrast that the data leave open is too slight to short-circuit the flow.
_ONSET, _FULL = 1.4, 2.2
# Thirtyfold: the bound is never reached in the most heterogeneous ground.
_LARGEST = 3.4


def channel_shift(laplace: Laplace, noise: Noise) -> Floats | None:
    """Return the change of the parameters that stands for channels, or None. Collective.

    It raises log_k everywhere by up to half its prior variance.
    """
    point, problem = laplace.point, laplace.problem
    if not point.link.is_linear:
        return None
    variances = problem.parameters.split(laplace.latent_std)[0] ** 2
    variance = float(np.average(variances, weights=problem.cells.volumes)) + noise.sample**2
    whole = float(np.mean(laplace.prior.field.covariance.variances)) + noise.sample**2
    size = float(np.clip((variance - _ONSET) / (_FULL - _ONSET), 0, 1)) * min(whole / 2, _LARGEST)
    shift = problem.parameters.join(np.full(len(variances), size))
    if (is_total := problem.readings.places < 0).any():
        # A measured flow does show it.
        moved = np.abs(point.jvp(shift)[is_total]) / np.maximum(
            2 * problem.readings.std[is_total], 1e-300
        )
        shift /= max(1.0, moved.max())
    return problem.comm.bcast(shift if shift.max() > 0.01 else None)
