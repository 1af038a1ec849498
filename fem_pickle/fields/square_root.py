"""A square root of a kernel's matrix, for fields that are stated by their own scores."""

import numpy as np
import scipy.linalg

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.kernels import Kernel
from fem_pickle.fields.spacing import farthest_points

_MOST_ANCHORS = 1500


def covariance_root(kernel: Kernel, points: Floats) -> Floats:
    """Of shape (points, scores). Many points are kriged from fewer, and keep their variance."""
    anchors = points
    if len(points) > _MOST_ANCHORS:
        anchors = points[farthest_points(kernel.scaled(points - points[0]), _MOST_ANCHORS)]
    matrix = kernel.between(anchors, anchors) + 1e-8 * kernel.std**2 * np.eye(len(anchors))
    root = np.linalg.cholesky(matrix)
    if anchors is points:
        return root
    root = scipy.linalg.solve_triangular(root, kernel.between(anchors, points), lower=True).T
    return root * kernel.std / np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-100)
