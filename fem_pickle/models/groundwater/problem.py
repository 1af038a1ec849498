"""The forward problem S ∂u/∂t − ∇·(exp(log_k) b(u) ∇u) = sources."""

from collections.abc import Sequence
from typing import Any, Self

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.models.flow.conditions import Dirichlet, Experiment, Source, Well
from fem_pickle.models.flow.probes import Probes
from fem_pickle.models.groundwater.aquifer import Aquifer, Time
from fem_pickle.models.groundwater.binding import check_times, model_of
from fem_pickle.models.groundwater.circuit import Circuit
from fem_pickle.models.groundwater.gauges import Tally
from fem_pickle.models.groundwater.model import SiteModel
from fem_pickle.models.groundwater.site import Site
from fem_pickle.models.groundwater.stepped import WaterTableModel
from fem_pickle.models.on_mesh import Field
from fem_pickle.numerics.cores import using_cores

# The error of the steps in a forward solve, as a share of the largest change in time.
_OF_CHANGE = 5e-4


class Groundwater(Site):
    """Flow in time, with a water table, or with drains and aquitards. All calls are collective.

    It takes the arguments of `Diffusion`, and its sources may also be `Drain` and `Aquitard`.

    Args:
        aquifer: Storage, the water table and anisotropy.
        time: Makes the flow transient, as any `Series` does too.
    """

    @classmethod
    def around_wells(
        cls,
        experiments: Sequence[Experiment] = (),
        points: ArrayLike = (),
        sources: Sequence[Source] = (),
        *,
        aquifer: Aquifer | None = None,
        time: Time | None = None,
        further_points: ArrayLike = (),
        fine: bool | None = None,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
        **options: Any,
    ) -> Self:
        """Pumping tests in an aquifer with no edge, which starts at rest.

        Args:
            points: Where it is read. The mesh is graded to these and to the pumped wells.
            time: Its `start` is the level at rest, which is 0 by default.
            further_points: Others that are to be resolved, such as those of predictions.
            fine: Makes three times as many cells. By default if there are no `points`.
        """
        every = [*sources, *(source for each in experiments for source in each.sources)]
        wells = [each for each in every if isinstance(each, Well)]
        if not wells:
            raise InputError("around_wells needs a pumped well. Add a source of kind well.")
        time = time or Time()
        level = 0.0 if isinstance(time.start, str) else time.start
        if not isinstance(level, int | float):
            raise InputError("Around wells, time.start is one level. Give a number.")
        if (
            aquifer
            and aquifer.bottom is not None
            and not np.all(np.asarray(aquifer.bottom) < level)
        ):
            raise InputError(
                f"The water table starts at {level:g}, which is not above aquifer.bottom. Give "
                "time.start, or the bottom as a depth below it, such as -10."
            )
        spots = [_points(well.at, well.label or "A well") for well in wells]
        radii = [
            np.broadcast_to(np.asarray(well.radius, float), len(own))
            for well, own in zip(wells, spots, strict=True)
        ]
        read, further = _points(points, "points"), _points(further_points, "further_points")
        fine = len(read) == 0 if fine is None else fine
        pumped = np.vstack(spots), np.concatenate(radii)
        from fem_pickle.grid.well_mesh import grid_around  # SciPy's triangulation is slow to load

        grid, field = grid_around(*pumped, read, further, fine, comm)
        edge = Dirichlet(grid.outer.midpoints, level, name="far field", key="far field")
        start = time.start if isinstance(time.start, str) and _has_background(sources) else level
        problem = cls(
            grid,
            [edge],
            sources,
            experiments,
            aquifer=aquifer,
            time=Time(start=start, outputs=time.outputs),
            comm=comm,
            **options | {"scheme": "two-point"},
        )
        problem.well_field = field
        return problem

    def solve(
        self, log_k: Field, experiment: str | None = None, time: float | None = None
    ) -> dolfinx.fem.Function:
        """u at a time, which is by default the last of the outputs."""
        state = self.state_of(experiment)
        if time is not None and self.time is None:
            raise InputError("The problem is steady, so its solution has no time. Leave it out.")
        with using_cores(self.comm):
            model, values = self.forward(self.values(log_k), None if time is None else [time])
            return self.grid.function(self.in_cells(model.simulate(values).states)[state], "u")

    def solve_states(self, log_k: Floats) -> Floats:
        """u of shape (states, outputs × cells)."""
        model, values = self.forward(log_k)
        return model.simulate(values).states

    def forward(
        self, log_k: Floats, times: Sequence[float] | None = None
    ) -> tuple[SiteModel, Floats]:
        """A model with no readings, and its parameters at their centres."""
        moments = self.outputs if times is None else np.array(times, float)
        if self.time and len(moments) == 0:
            raise InputError("Nothing says at which times to solve. Give time.outputs.")
        if name := self.ground.guessed:
            raise InputError(f"A forward solve in time needs aquifer.{name}. Give it.")
        check_times(self, moments, ["The solution"] * len(moments))
        none, nothing = np.empty(0, int), np.empty(0)
        probes = Probes(none, none, np.empty((0, self.grid.dim)))
        tally = Tally(probes, none, none, none, nothing, nothing, np.empty(0, bool))
        model = model_of(Circuit(self), tally, moments if self.time else np.zeros(1))
        values = model.parameters.join(log_k)
        if isinstance(model, WaterTableModel):
            model = model.refined(values, 0.0, _OF_CHANGE)
        return model, values


def _has_background(sources: Sequence[Source]) -> bool:
    """Whether anything but wells shapes a steady start."""
    return any(not isinstance(each, Well) for each in sources)


def _points(given: Any, label: str) -> Floats:
    try:
        points = (
            np.asarray(given, float).reshape(-1, 2)
            if np.size(given) == 0
            else np.atleast_2d(np.asarray(given, float))
        )
    except (TypeError, ValueError):
        points = np.empty((0, 0))
    if points.ndim != 2 or points.shape[1] != 2 or not np.isfinite(points).all():
        raise InputError(f"{label}: around wells, each place is a point with x and y. Give both.")
    return points
