"""An aquifer test needs no mesh from its user: one is made around its wells, out to a far edge."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.grid.geometry import Grid
from fem_pickle.models.groundwater.conditions import Aquifer, Source, Time, Well


def level_at_rest(time: Time, aquifer: Aquifer | None) -> float:
    """Return the level at the far edge, which is `time.start` or else 0."""
    level = 0.0 if isinstance(time.start, str) else time.start
    if not isinstance(level, int | float):
        raise InputError("Around wells, time.start is one level. Give a number.")
    stated = aquifer and aquifer.bottom
    bottom = getattr(stated, "value", stated)
    if bottom is not None and not np.all(np.asarray(bottom) < level):
        raise InputError(
            f"The water table starts at {level:g}, which is not above aquifer.bottom. Give "
            "time.start, or the bottom as a depth below it, such as -10."
        )
    return level


def grid_around_wells(
    sources: Sequence[Source],
    points: ArrayLike,
    further: ArrayLike,
    fine: bool | None,
    comm: MPI.Intracomm,
) -> tuple[Grid, Floats]:
    """Return a grid that is graded to the wells and points, and the corners of the well field."""
    from fem_pickle.grid.well_mesh import grid_around  # SciPy's triangulation is slow to load

    if not (wells := [each for each in sources if isinstance(each, Well)]):
        raise InputError("around_wells needs a pumped well. Add a source of kind well.")
    pumped = [_points(well.at, well.label or "A well") for well in wells]
    pairs = zip(wells, pumped, strict=True)
    radii = np.concatenate(
        [np.broadcast_to(np.asarray(w.radius, float), len(at)) for w, at in pairs]
    )
    read, further = _points(points, "points"), _points(further, "further_points")
    return grid_around(
        np.vstack(pumped), radii, read, further, len(read) == 0 if fine is None else fine, comm
    )


def _points(given: Any, label: str) -> Floats:
    try:
        points = np.atleast_2d(np.asarray(given, float)) if np.size(given) else np.empty((0, 2))
    except (TypeError, ValueError):
        points = np.empty((0, 0))
    if points.ndim != 2 or points.shape[1] != 2 or not np.isfinite(points).all():
        raise InputError(f"{label}: around wells, each place is a point with x and y. Give both.")
    return points
