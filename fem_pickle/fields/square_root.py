"""Factor a kernel's covariance matrix, to write a field in standard normal coordinates."""

import numpy as np
import scipy.linalg

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.kernels import Kernel
from fem_pickle.fields.spacing import farthest_points

_MOST_INDUCING_POINTS = 1500


def covariance_root(kernel: Kernel, points: Floats) -> Floats:
    """Return R of shape (points, m) such that R z has the kernel's covariance, for z ~ N(0, I).

    R is the Cholesky factor, without the nugget. Beyond 1,500 points it is Nyström's approximation
    from as many well-spread ones, with its rows rescaled to keep the variance.
    """
    inducing = points
    if len(points) > _MOST_INDUCING_POINTS:
        inducing = points[farthest_points(kernel.scaled(points - points[0]), _MOST_INDUCING_POINTS)]
    matrix = kernel.between(inducing, inducing) + 1e-8 * kernel.std**2 * np.eye(len(inducing))
    root = np.linalg.cholesky(matrix)
    if inducing is points:
        return root
    root = scipy.linalg.solve_triangular(root, kernel.between(inducing, points), lower=True).T
    return root * kernel.std / np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-100)
