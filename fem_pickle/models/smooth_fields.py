"""An uncertain input that varies in space is a truncated Karhunen-Loève expansion."""

import math

import numpy as np
import scipy.linalg

from fem_pickle.base.arrays import Floats
from fem_pickle.models.spaces import Cells

# The default length as a share of the domain's diameter, and the modes that resolve it.
_LENGTH, _MODES = 0.25, 40
_CENTRES, _MOST_MODES = 400, 400


def smooth_modes(points: Floats, cells: Cells, length: float | None) -> Floats:
    """Return the leading modes of a Matérn 3/2 field of unit variance, as (points, modes).

    Nyström's method extends the eigenvectors from a few centres, which are spread over the points
    within the cells' outline by farthest-point sampling.
    """
    usual = _LENGTH * cells.diameter
    count = min(math.ceil(_MODES * max(1, usual / (length or usual)) ** cells.dim), _MOST_MODES)
    inside = np.all((points >= cells.outline.min(0)) & (points <= cells.outline.max(0)), axis=1)
    inside |= not inside.any()
    nearest, chosen, distances = np.linalg.norm(points - points[0], axis=1), [], []
    for _ in range(min(max(_CENTRES, 2 * count), len(np.unique(points[inside], axis=0)))):
        chosen.append(int(np.argmax(nearest * inside)))
        distances.append(np.linalg.norm(points - points[chosen[-1]], axis=1))
        nearest = np.minimum(nearest, distances[-1])
    scaled = np.sqrt(3) * np.column_stack(distances) / (length or usual)
    correlations = (1 + scaled) * np.exp(-scaled)
    values, vectors = scipy.linalg.eigh(correlations[chosen])
    return correlations @ (vectors / np.sqrt(values.clip(1e-12)))[:, : -count - 1 : -1]
