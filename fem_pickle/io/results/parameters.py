"""List the estimated scalar parameters, each with its posterior and its prior interval."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.inversion.posterior.predictions import Estimated, estimate_numbers
from fem_pickle.inversion.result import Inversion
from fem_pickle.models.spaces import ScalarParameter

_BOUNDS = ("value", "low", "high")


def estimated_parameters(inversion: Inversion) -> list[dict[str, Any]]:
    """Return the summary's `parameters`. Collective."""
    level = inversion.context.level
    rows = _rows(inversion.numbers, inversion.problem.parameters.scalars, level)
    parameter_map = inversion.stated.model.parameter_map
    if parameter_map is None or not parameter_map.listed:
        return rows
    return rows + _rows(_listed_entries(inversion), list(parameter_map.listed.values()), level)


def _rows(
    found: Sequence[Estimated], scalars: Sequence[ScalarParameter], level: float
) -> list[dict[str, Any]]:
    """Join estimates to their priors. A figure of the field, such as a uniform k, has none."""
    before = estimate_numbers(scalars, np.zeros(len(scalars)), np.ones(len(scalars)), level)
    priors, meanings = {p.name: asdict(p) for p in before}, {s.name: s.meaning for s in scalars}
    return [
        asdict(each)
        | {"meaning": meanings.get(each.name, "value")}
        | {f"prior_{key}": priors.get(each.name, {}).get(key) for key in _BOUNDS}
        for each in found
    ]


def _listed_entries(inversion: Inversion) -> list[Estimated]:
    """Return the estimates of the multipliers and offsets of single entries, layers and periods.

    Each may depend on several parameters. Without an ensemble, its variance is propagated from the
    Laplace approximation: in standardised units, 1 minus the variance that the data explain.
    """
    parameter_map, laplace = inversion.stated.model.parameter_map, inversion.fit.laplace
    assert parameter_map is not None
    laplace, indices = laplace or inversion.posterior, list(parameter_map.listed)
    scalars, at = list(parameter_map.listed.values()), parameter_map.at(inversion.fit.values)
    prior_std, slopes = np.array([each.slope(0) for each in scalars]), at.slopes[indices]
    is_factor = [each.meaning == "factor" for each in scalars]

    def standardised(values: Floats) -> Floats:
        there = parameter_map.at(values)
        return np.where(is_factor, np.log(there.slopes[indices]), there.mapped[indices]) / prior_std

    explained, drawn = np.zeros(len(indices)), None
    if ensemble := inversion.intervals and inversion.ensemble():
        drawn = np.array([standardised(each) for each in ensemble.values])
    elif laplace.covariance is not None:
        for row in laplace.whiten(laplace.covariance.crosses):
            change = at.push(laplace.partition.gather(row)[None])[0, indices]
            explained += (change / slopes / prior_std) ** 2
    scores, stds = standardised(inversion.fit.values), np.sqrt(np.maximum(1 - explained, 0))
    return estimate_numbers(scalars, scores, stds, inversion.context.level, drawn)
