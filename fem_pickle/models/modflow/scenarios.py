"""The wells and recharge of a prediction's scenario become further MODFLOW packages."""

import numpy as np

from fem_pickle.base.errors import InputError
from fem_pickle.models.groundwater.conditions import Recharge, Series, Source, Well
from fem_pickle.models.modflow.inputs import Column, Entries, Package
from fem_pickle.models.modflow.locator import Locator, as_points


def as_package(locator: Locator, source: Source, name: str, label: str) -> Package:
    """Return a well or recharge as a package that acts in every stress period."""
    layout, timing = locator.layout, locator.inputs.timing
    if isinstance(source, Well) and source.radius is None:
        points = as_points(source.at, label)
        kind, column, cells = "wel", "q", locator.locate(points, [label] * len(points))
    elif isinstance(source, Recharge) and source.where is None:
        kind, column, cells = "rch", "recharge", np.unique(layout.places, return_index=True)[1]
    else:
        raise InputError(
            f"{label}: the scenario of a MODFLOW model takes wells without a radius, and recharge "
            "on the whole model. Put anything else in the model itself."
        )
    if isinstance(source.rate, Series):
        # Each rate holds until the next, and a step takes their mean.
        since = np.asarray(source.rate.times, float)
        ends, lengths = timing.ends[:, None], np.maximum(timing.lengths[:, None], 1e-300)
        rates = np.clip((ends - since) / lengths, 0, 1) @ np.diff(source.rate.values, prepend=0)
    elif isinstance(source.rate, int | float):
        rates = np.full(len(timing.ends), float(source.rate))
    else:
        raise InputError(f"{label}: the rate of a scenario is a number or a series. Give one.")
    count = len(cells)
    rate = Column(np.ones(count), np.zeros(count, int))
    entries = Entries(cells, {column: rate}, np.full(count, ""), np.arange(count))
    return Package(kind, name, name, [entries] * len(timing.is_steady), rates[None])
