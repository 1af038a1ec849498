"""Farthest-point sampling spreads a few centres evenly over many points."""

import numpy as np

from fem_pickle.base.arrays import Floats, Ints


def spread_centres(points: Floats, most: int, start: Floats | None = None) -> tuple[Ints, Ints]:
    """Choose centres by farthest-point sampling. Return them, and the nearest to each point."""
    apart, chosen = (
        np.linalg.norm(points - (points[0] if start is None else start), axis=1),
        list[int](),
    )
    least, nearest = np.full(len(points), np.inf), np.zeros(len(points), int)
    while len(chosen) < most and least.max() > 0:
        chosen.append(int(np.argmax(apart if apart.any() else least)))
        distances = np.linalg.norm(points - points[chosen[-1]], axis=1)
        nearest[distances < least] = len(chosen) - 1
        apart, least = np.minimum(apart, distances), np.minimum(least, distances)
    return np.array(chosen), nearest
