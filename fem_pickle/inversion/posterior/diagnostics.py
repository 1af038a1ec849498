"""Compute the figures by which the verdict judges a fit: the amount of data, and their misfits."""

from typing import Any

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.inversion.posterior.interpolation import each_surface, nearest_others
from fem_pickle.inversion.posterior.validation import WellFit, rms

_NEIGHBOURS = 4
# The lag-one correlation of a shorter series says nothing.
_SHORTEST_SERIES = 4


def diagnose(wells: dict[str, WellFit], components: Ints | None) -> dict[str, Any]:
    """Return the summary's `diagnostics`. Discounted data are left out of all but the flows."""
    components = None if components is None else components[~wells["u"].discounted]
    heads = wells["u"].trusted()
    surfaces = each_surface(heads.samples, components)
    series = [well.trusted().samples.series for well in wells.values()]
    observed = heads.samples.values
    return {
        "independent_data": sum(len(set(s[s >= 0])) + int(np.sum(s < 0)) for s in series),
        "signal": rms(_anomalies(observed, surfaces)) if surfaces else None,
        "in_space": _morans_i(heads, surfaces),
        "in_time": _serial_correlation(heads),
        "missed_flows": _missed_flows(wells["flow"]) if "flow" in wells else [],
    }


def _anomalies(values: Floats, groups: list[Bools] | list[Ints]) -> Floats:
    """Return the values of all groups, each less its group's mean."""
    return np.concatenate([values[own] - values[own].mean() for own in groups])


def _morans_i(heads: WellFit, surfaces: list[Bools]) -> dict[str, float] | None:
    """Return Moran's I of the wells' mean misfits r, and its z-score.

    I = Σ rᵢ rⱼ / (k Σ rᵢ²) over each well i and its k nearest wells j. The misfits are not centred,
    since a bias is a pattern too. The z-score is against independent, random signs of the misfits.
    """
    misfits = heads.simulated - heads.samples.values
    products, variance, squares = 0.0, 0.0, 0.0
    for own in surfaces:
        points, well = np.unique(heads.samples.points[own], axis=0, return_inverse=True)
        if len(points) <= _NEIGHBOURS:
            continue
        means = np.bincount(well.ravel(), misfits[own]) / np.bincount(well.ravel())
        near = nearest_others(points, _NEIGHBOURS)
        pairs = means[:, None] * means[near]
        is_mutual = (near[near] == np.arange(len(points))[:, None, None]).any(axis=2)
        products += pairs.sum()
        variance += np.sum(pairs**2 * (1 + is_mutual))
        squares += _NEIGHBOURS * float(means @ means)
    if not variance:
        return None
    return {"correlation": float(products / squares), "z": float(products / np.sqrt(variance))}


def _serial_correlation(heads: WellFit) -> dict[str, float] | None:
    """Return the lag-one correlation of the misfits in time, its z-score, and their size.

    Each series is taken about its own mean, since an offset is a misfit in space. The size is a
    share of the observed changes in time, and a multiple of the readings' independent errors.
    """
    samples = heads.samples
    series = [own for own in samples.each_series() if len(own) >= _SHORTEST_SERIES]
    if not series:
        return None
    misfits = _anomalies(heads.simulated - samples.values, series)
    changes = rms(_anomalies(samples.values, series))
    pairs = (misfits[1:] * misfits[:-1])[np.diff(samples.series[np.concatenate(series)]) == 0]
    if not (changes and pairs.any()):
        return None
    return {
        "correlation": float(pairs.sum() / (misfits @ misfits)),
        "z": float(pairs.sum() / np.linalg.norm(pairs)),
        "share": rms(misfits) / changes,
        "over_errors": rms(misfits) / (rms(heads.errors[np.concatenate(series)]) or np.inf),
    }


def _missed_flows(flows: WellFit) -> list[dict[str, Any]]:
    """Return the measured flows that the estimate misses, the worst first."""
    samples, excess = flows.samples, flows.excess_of_flows
    names = samples.called
    return [
        {"name": str(names[i]), "observed": samples.values[i], "simulated": flows.simulated[i]}
        for i in np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > 1)]
    ]
