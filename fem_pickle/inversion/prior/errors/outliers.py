"""An outlier is a datum whose leave-one-out residual is far larger than its std.

For data d ~ N(0, P⁻¹), that residual is (P d)ᵢ / Pᵢᵢ, and its z-score is (P d)ᵢ / √Pᵢᵢ.
"""

from collections.abc import Sequence

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.fields.links import Link

# The z-score beyond which a datum is an outlier.
OUTLIER_Z = 4.0
# Beyond this share of the data, it is the model that is wrong.
_MOST = 0.15
# An outlier's residual is at least this share of its scale, and so many times the link's error.
_SMALLEST, _TIMES_LINK = 0.01, 100


def smallest_outlier(link: Link) -> float:
    """Return the least residual that makes a reading an outlier, as a share of its scale."""
    return max(_SMALLEST, _TIMES_LINK * link.model_error)


def outlier_threshold(z_scores: Floats, least: float = OUTLIER_Z) -> float:
    """Return the z-score beyond which a datum is an outlier.

    It grows with the number of data, as the largest of so many normal values does, and with their
    robust spread 1.48 × median |z| where that exceeds 1.
    """
    by_chance = np.sqrt(2 * np.log(30 * len(z_scores)))
    return max(least, least / OUTLIER_Z * by_chance) * max(1.0, 1.48 * float(np.median(z_scores)))


def _series_offsets(
    precision: Floats, data: Floats, series: Sequence[Ints], smallest: Floats, least: float
) -> Floats:
    """Return the offset of each series that is wrong as a whole, as with a well's wrong datum.

    Their readings vouch for each other, so none is an outlier by itself.
    """
    residuals = np.zeros(len(data))
    for _ in range(int(_MOST * len(series))):
        weighted = precision @ data
        together = np.array([weighted[own].sum() for own in series])
        weights = np.maximum([precision[np.ix_(own, own)].sum() for own in series], 1e-300)
        z_scores = np.abs(together) / np.sqrt(weights)
        alone = np.abs(weighted) / np.sqrt(np.maximum(precision.diagonal(), 1e-300))
        limit = outlier_threshold(z_scores, least)
        for n, own in enumerate(series):
            is_slight = abs(together[n]) < smallest[own[0]] * weights[n]
            z_scores[n] *= not (is_slight or residuals[own[0]] or alone[own].max() > z_scores[n])
        if z_scores[worst := int(z_scores.argmax())] <= limit:
            break
        residuals[own := series[worst]] = offset = together[worst] / weights[worst]
        rows = precision[own]
        precision -= rows.T @ np.linalg.solve(rows[:, own] + np.eye(len(own)) / offset**2, rows)
    return residuals


def find_outliers(
    precision: Floats,
    data: Floats,
    groups: Sequence[tuple[Bools, float]],
    smallest: Floats,
    least: float = OUTLIER_Z,
    series: Sequence[Ints] = (),
) -> Floats:
    """Return the leave-one-out residual of each outlier, and zero for the other data.

    The worst one's squared residual is added to its error variance, by a Sherman-Morrison update of
    the precision, and the rest are then judged again.

    Args:
        precision: The inverse of the data's covariance. It is overwritten.
        groups: Masks of data of one kind, which are judged together, each with a factor on its
            threshold. Data in none are spared.
        smallest: For each datum, the residual below which it is no outlier, whatever its z-score.
        least: The lowest threshold of the z-score.
        series: The data of each well that is read several times.
    """
    residuals = _series_offsets(precision, data, series, smallest, least)
    for _ in range(max(1, int(_MOST * len(data)))):
        weighted, diagonal = precision @ data, np.maximum(precision.diagonal(), 1e-300)
        z_scores, excess = np.abs(weighted) / np.sqrt(diagonal), np.zeros(len(data))
        for group, factor in groups:
            if group.any():
                excess[group] = z_scores[group] / outlier_threshold(z_scores[group], least) / factor
        excess[(residuals != 0) | (np.abs(weighted) < smallest * diagonal)] = 0
        worst = int(np.argmax(excess))
        if excess[worst] <= 1:
            break
        residuals[worst] = weighted[worst] / diagonal[worst]
        column = precision[worst].copy()
        precision -= np.outer(column, column / (residuals[worst] ** -2 + column[worst]))
    return residuals
