"""An uncertain input that varies in space is a truncated Karhunen-Loève expansion."""

import math

import numpy as np
import scipy.linalg

from fem_pickle.base.arrays import Floats
from fem_pickle.models.spaces import Cells
from fem_pickle.numerics.farthest_points import spread_centres

# The default length as a share of the domain's diameter, and the modes that resolve it.
_LENGTH, _MODES = 0.25, 40
_CENTRES, _MOST_MODES = 400, 400


def smooth_modes(points: Floats, cells: Cells, length: float | None) -> Floats:
    """Return the leading modes of a Matérn 3/2 field of unit variance, as (points, modes).

    Nyström's method extends the eigenvectors from a few centres, which are spread over the points
    within the cells' outline by farthest-point sampling. All layers share one field.
    """
    points = cells.to_plan(points) if cells.to_plan else points
    usual = _LENGTH * cells.diameter
    count = min(math.ceil(_MODES * max(1, usual / (length or usual)) ** cells.dim), _MOST_MODES)
    inside = np.all((points >= cells.outline.min(0)) & (points <= cells.outline.max(0)), axis=1)
    inside |= not inside.any()
    chosen = np.flatnonzero(inside)[
        spread_centres(points[inside], max(_CENTRES, 2 * count), points[0])[0]
    ]
    distances = np.column_stack([np.linalg.norm(points - each, axis=1) for each in points[chosen]])
    scaled = np.sqrt(3) * distances / (length or usual)
    correlations = (1 + scaled) * np.exp(-scaled)
    values, vectors = scipy.linalg.eigh(correlations[chosen])
    return correlations @ (vectors / np.sqrt(values.clip(1e-12)))[:, : -count - 1 : -1]
