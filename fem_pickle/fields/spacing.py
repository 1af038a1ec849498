"""Choose evenly spread subsets of points, by farthest-point sampling."""

import numpy as np

from fem_pickle.base.arrays import Floats, Ints


def farthest_points(points: Floats, count: int, taken: Ints | None = None) -> Ints:
    """Return the indices of `count` points, each the farthest from all earlier and `taken` ones."""
    axes = np.ascontiguousarray((points - points.mean(axis=0)).T)
    # A slight preference for early points breaks ties the same way in any units.
    bias = np.linspace(1, 1 - 1e-3, len(points))
    nearest, chosen = np.full(len(points), np.inf), list[int]()
    pending = [] if taken is None else list(taken)
    while len(chosen) < count:
        for point in pending:
            np.minimum(nearest, np.square(axes - axes[:, point, None]).sum(axis=0), out=nearest)
        pending = [int((nearest * bias).argmax())]
        chosen += pending
    return np.array(chosen, dtype=np.int64)
