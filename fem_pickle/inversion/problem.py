"""What every estimator is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.conditioned import ConditionedField
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.journal import Journal
from fem_pickle.inversion.store import Store
from fem_pickle.models.interface import ForwardModel, Linearised, Simulation
from fem_pickle.models.observations.data import Readings
from fem_pickle.models.spaces import Cells, Parameters, States
from fem_pickle.numerics.partition import Partition


@dataclass(frozen=True)
class RunContext:
    """How a run is carried out, as apart from what it solves."""

    seed: int = 0
    uncertainty: bool = True
    journal: Journal = field(default_factory=Journal)
    store: Store = field(default_factory=Store)

    def aside(self) -> "RunContext":
        """For an estimate within a run, which neither reports nor stores anything."""
        return RunContext(self.seed, uncertainty=False)


class _LastSolution:
    """One stage ends where the next begins, and neither should pay for that solve again."""

    def __init__(self) -> None:
        self.kept: tuple[ForwardModel, Floats, Linearised] | None = None
        self.field: tuple[object, ConditionedField] | None = None  # nor condition the same prior

    def at(self, model: ForwardModel, values: Floats) -> Linearised | None:
        kept = self.kept
        is_same = kept is not None and kept[0] is model and np.array_equal(kept[1], values)
        everywhere = model.parameters.cells.comm.allreduce(is_same, MPI.LAND)
        return kept[2] if kept and everywhere else None


@dataclass(frozen=True)
class InverseProblem:
    """A model, its data and what is known beforehand. Its methods are collective."""

    model: ForwardModel
    log_k: Readings
    readings: Readings
    prior: Prior = field(default_factory=Prior)
    ensemble: Floats | None = None  # the user's own, of shape (members, states, entries)
    count_solves: Callable[[int], None] = lambda _count: None
    fits_errors: bool = False  # on top of the stated ones
    level_of_readings: float | None = (
        None  # a uniform log_k that fits them, if nothing else sets it
    )
    last: _LastSolution = field(default_factory=_LastSolution, repr=False, compare=False)

    @property
    def parameters(self) -> Parameters:
        return self.model.parameters

    @property
    def cells(self) -> Cells:
        return self.parameters.cells

    @property
    def states(self) -> States:
        return self.model.states

    @property
    def partition(self) -> Partition:
        """Of the parameters."""
        return self.parameters.partition

    @property
    def comm(self) -> MPI.Intracomm:
        return self.cells.comm

    @property
    def level(self) -> float:
        """A typical log_k, for estimators that take no prior."""
        if len(self.log_k):
            return float(self.log_k.values.mean())
        return self.prior.mean or float(np.mean(self.prior.facies or self.level_of_readings or 0))

    @property
    def reads_off_centre(self) -> bool:
        """Whether most readings at points lie elsewhere than at centroids."""
        points = self.readings.points[self.readings.places >= 0]
        return len(points) > 0 and not self.cells.are_centroids(points)

    @property
    def reads_within_cells(self) -> bool:
        """Whether the readings surely have errors that were not stated, as wells in real ground do.

        Readings at centroids could come from the model itself. So could others, if they state an
        error and the samples of log_k lie at centroids. A series counts as read between centres.
        """
        readings = self.readings.where(self.readings.places >= 0)
        could_be_exact = (
            len(self.log_k) and self.cells.are_centroids(self.log_k.points) and readings.std.all()
        )
        return (self.reads_off_centre or bool(readings.each_series())) and not could_be_exact

    def at_centres(self) -> "InverseProblem":
        """With each reading at a point taken as the value of its whole cell."""
        places, points = self.readings.places, self.readings.points
        points = np.where(places[:, None] >= 0, self.cells.centroids[places], points)
        return replace(
            self,
            model=self.model.at_centres() or self.model,
            readings=replace(self.readings, points=points),
        )

    def linearise(self, values: Floats) -> Linearised:
        """The model's own, unless it has just been made."""
        if (found := self.last.at(self.model, values)) is None:
            self.last.kept = None  # frees a factorisation for the next
            self.count_solves(self.states.count)
            found = self.model.linearise(values)
            self.last.kept = self.model, values.copy(), found
        return found

    def simulate(self, values: Floats) -> Simulation:
        """With a prediction for each of these readings."""
        found = self.linearise(values)
        return Simulation(found.states, found.predicted[self.readings.rows])

    def first_stressed(self, states: Floats) -> int:
        """The first state in which anything flows, and so in which a new reading says anything."""
        spans = np.ptp(np.nan_to_num(states), axis=1)
        return self.comm.bcast(int(np.argmax(spans > 1e-6 * spans.max())))

    def scales(self, states: Floats) -> Floats:
        """A unit for each reading: its state's scale, or if it is read at no point, its size."""
        readings = self.readings
        sizes = np.maximum(np.hypot(readings.values, readings.std), 1e-100)
        return np.where(readings.places >= 0, self.states.scale(states)[readings.states], sizes)
