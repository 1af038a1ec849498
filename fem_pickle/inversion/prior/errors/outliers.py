"""Data that all the others and the prior cannot explain."""

from collections.abc import Sequence

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints

# In standard deviations of the prediction from all other data.
SURPRISING = 4.0
# Beyond this share of the data, it is the model that is wrong.
_MOST = 0.15


def surprise_limit(scores: Floats, least: float = SURPRISING) -> float:
    """Higher among very many data, and where most of them miss by more than they should."""
    by_chance = np.sqrt(2 * np.log(30 * len(scores)))
    return max(least, least / SURPRISING * by_chance) * max(1.0, 1.48 * float(np.median(scores)))


def _shifted(
    precision: Floats, data: Floats, series: Sequence[Ints], smallest: Floats, least: float
) -> Floats:
    """The misses of series that are off as a whole, as with a wrong datum of one well.

    Their readings vouch for each other, so none is an outlier by itself.
    """
    misses = np.zeros(len(data))
    for _ in range(int(_MOST * len(series))):
        pulls = precision @ data
        together = np.array([pulls[own].sum() for own in series])
        weights = np.maximum([precision[np.ix_(own, own)].sum() for own in series], 1e-300)
        scores, alone = (
            np.abs(together) / np.sqrt(weights),
            np.abs(pulls) / np.sqrt(np.maximum(precision.diagonal(), 1e-300)),
        )
        limit = surprise_limit(scores, least)
        for n, own in enumerate(series):
            is_slight = abs(together[n]) < smallest[own[0]] * weights[n]
            scores[n] *= not (is_slight or misses[own[0]] or alone[own].max() > scores[n])
        if scores[worst := int(scores.argmax())] <= limit:
            break
        misses[own := series[worst]] = miss = together[worst] / weights[worst]
        rows = precision[own]
        precision -= rows.T @ np.linalg.solve(rows[:, own] + np.eye(len(own)) / miss**2, rows)
    return misses


def find_outliers(
    precision: Floats,
    data: Floats,
    groups: list[Bools],
    smallest: Floats,
    least: float = SURPRISING,
    series: Sequence[Ints] = (),
) -> Floats:
    """By how much each outlier misses, and zero for other data.

    The worst one's error is widened to its miss, and the rest are then judged without its pull.

    Args:
        precision: The inverse of the data's covariance. It is overwritten.
        groups: Data of one kind, which are judged against each other. Others are spared.
        smallest: For each datum, the miss below which it is no outlier, however surprising.
        series: The data of each well that is read several times.
    """
    misses = _shifted(precision, data, series, smallest, least)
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
