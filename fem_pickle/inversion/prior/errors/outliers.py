"""Data that all the others and the prior cannot explain."""

import numpy as np

from fem_pickle.base.arrays import Bools, Floats

# In standard deviations of the prediction from all other data.
SURPRISING = 4.0
# Beyond this share of the data, it is the model that is wrong.
_MOST = 0.15


def surprise_limit(scores: Floats, least: float = SURPRISING) -> float:
    """Higher among very many data, and where most of them miss by more than they should."""
    by_chance = np.sqrt(2 * np.log(30 * len(scores)))
    return max(least, least / SURPRISING * by_chance) * max(1.0, 1.48 * float(np.median(scores)))


def find_outliers(
    precision: Floats,
    data: Floats,
    groups: list[Bools],
    smallest: Floats,
    least: float = SURPRISING,
) -> Floats:
    """By how much each outlier misses, and zero for other data.

    The worst one's error is widened to its miss, and the rest are then judged without its pull.

    Args:
        precision: The inverse of the data's covariance. It is overwritten.
        groups: Data of one kind, which are judged against each other. Others are spared.
        smallest: For each datum, the miss below which it is no outlier, however surprising.
    """
    misses = np.zeros(len(data))
    for _ in range(max(1, int(_MOST * len(data)))):
        pulls, diagonal = precision @ data, np.maximum(precision.diagonal(), 1e-300)
        scores, excess = np.abs(pulls) / np.sqrt(diagonal), np.zeros(len(data))
        for group in filter(np.any, groups):
            excess[group] = scores[group] / surprise_limit(scores[group], least)
        excess[(misses != 0) | (np.abs(pulls) < smallest * diagonal)] = 0
        worst = int(np.argmax(excess))
        if excess[worst] <= 1:
            break
        misses[worst] = pulls[worst] / diagonal[worst]
        column = precision[worst].copy()
        precision -= np.outer(column, column / (misses[worst] ** -2 + column[worst]))
    return misses
