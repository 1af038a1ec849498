"""Every estimator is given an inverse problem and a run's context."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.fields.conditioned import ConditionedField
from fem_pickle.fields.covariances.operators import Covariance
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.journal import Journal
from fem_pickle.inversion.store import Store
from fem_pickle.models.interface import ForwardModel, Linearised, Simulation
from fem_pickle.models.observations.data import Readings
from fem_pickle.models.spaces import Cells, Parameters, States
from fem_pickle.models.words import Words
from fem_pickle.numerics.partition import Partition

LEVEL = 0.95  # of intervals, by default


@dataclass(frozen=True)
class RunContext:
    """The context says how a run is carried out, as apart from what it solves."""

    seed: int = 0
    uncertainty: bool = True
    journal: Journal = field(default_factory=Journal)
    store: Store = field(default_factory=Store)
    level: float = field(default=LEVEL, kw_only=True)  # of every interval

    def aside(self) -> "RunContext":
        """Return a context for an estimate within a run, which reports and stores nothing."""
        return RunContext(self.seed, uncertainty=False)


class _LastSolution:
    """This cache holds the last solve and conditioned prior, which the next stage often needs."""

    def __init__(self) -> None:
        self.kept: tuple[ForwardModel, Floats, Linearised] | None = None
        self.field: tuple[object, ConditionedField] | None = None

    def at(self, model: ForwardModel, values: Floats) -> Linearised | None:
        """Return the kept solution if it is of this model at these values on every rank."""
        kept = self.kept
        is_same = kept is not None and kept[0] is model and np.array_equal(kept[1], values)
        everywhere = model.parameters.cells.comm.allreduce(is_same, MPI.LAND)
        return kept[2] if kept and everywhere else None


@dataclass(frozen=True)
class FieldProblem:
    """One unknown field has its own cells, samples and prior.

    Attributes:
        entries: Its indices among all cells.
        log_k: Its samples, less any mean that varies, with places among its own cells.
        level: A typical value, likewise.
        covariance: The user's own, if they gave one.
        unit: The typical size of its variation, which is 1 for a logarithm.
    """

    name: str
    entries: Ints
    cells: Cells
    log_k: Readings
    prior: Prior
    level: float
    covariance: Covariance | None
    unit: float


@dataclass(frozen=True)
class InverseProblem:
    """An inverse problem is a model, its data and the prior. Its methods are collective.

    Attributes:
        log_k: The samples of log_k.
        readings: The observations of the states, such as heads and flows.
        ensemble: The user's own members for PICKLE, of shape (members, states, entries).
        fits_errors: Whether errors are fitted on top of the stated ones.
        prior, further_priors: The priors of the first unknown field, and of any others.
        level_of_readings: The log_k of a homogeneous fit, if nothing else sets the mean. Several
            fields have one each.
        trend: The part of the prior mean that the user gave as a field.
        units: See `units_of_fields`.
        covariances: The user's own covariance of each field, or None.
    """

    model: ForwardModel
    log_k: Readings
    readings: Readings
    prior: Prior = field(default_factory=Prior)
    ensemble: Floats | None = None
    count_solves: Callable[[int], None] = lambda _count: None
    fits_errors: bool = False
    level_of_readings: Floats | float | None = None
    fits_model_error: bool = False  # a residual of the equation
    is_level_open: bool = False  # nothing sets the mean of log_k, so it is not fitted
    is_prior_given: bool = False  # by the user, with its kernel, std, length and mean
    further_priors: tuple[Prior, ...] = ()
    trend: Floats | None = None
    covariances: tuple[Covariance | None, ...] = ()
    words: Words = field(default_factory=Words, kw_only=True)
    units: tuple[float, ...] = ()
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
        """Return the partition of the parameters over the ranks."""
        return self.parameters.partition

    @property
    def comm(self) -> MPI.Intracomm:
        return self.cells.comm

    @cached_property
    def fields(self) -> tuple[FieldProblem, ...]:
        """Return each unknown field's part of the problem."""
        unknown, samples, found = self.cells.unknown_fields, self.log_k, []
        if self.trend is not None:
            samples = replace(samples, values=samples.values - self.trend[samples.places])
        fitted = 0.0 if self.level_of_readings is None else self.level_of_readings
        for each, cells, prior, level, covariance, unit in zip(
            unknown,
            self.cells.of_each_field,
            (self.prior, *self.further_priors),
            np.broadcast_to(fitted, len(unknown)).tolist(),
            self.covariances or (None,) * len(unknown),
            self.units or (1.0,) * len(unknown),
            strict=True,
        ):
            own = samples.where(np.isin(samples.places, each.entries))
            own = replace(own, places=np.searchsorted(each.entries, own.places))
            given = prior.constant_mean
            level = float(np.mean(prior.facies or level)) if given is None else given
            level = float(own.values.mean()) if len(own) else level
            found.append(
                FieldProblem(each.name, each.entries, cells, own, prior, level, covariance, unit)
            )
        return tuple(found)

    @cached_property
    def parameter_units(self) -> Floats:
        """Return the unit of each parameter, in which the length of a step is measured."""
        units = np.ones(len(self.parameters))
        for each, unit in zip(self.cells.fields, self.units, strict=False):
            units[each.entries] = unit
        return units

    def with_priors(self, priors: Sequence[Prior]) -> "InverseProblem":
        """Return the problem with these priors of its fields."""
        return replace(self, prior=priors[0], further_priors=tuple(priors[1:]))

    def mean_field(self, means: Sequence[float]) -> Floats:
        """Return the prior mean in every cell, for a constant of each field."""
        found = np.zeros(len(self.cells)) if self.trend is None else self.trend.copy()
        for each, mean in zip(self.cells.unknown_fields, means, strict=True):
            found[each.entries] += mean
        return found

    def mean_basis(self) -> Floats:
        """Return a row that marks the cells of each field whose constant mean is not given."""
        own = [f.entries for f in self.fields if f.prior.mean is None or self.is_level_open]
        basis = np.zeros((len(own), len(self.cells)))
        for row, entries in zip(basis, own, strict=True):
            row[entries] = 1
        return basis

    @property
    def level(self) -> float:
        """Return a typical log_k."""
        return self.fields[0].level + (0.0 if self.trend is None else float(self.trend.mean()))

    @cached_property
    def levels(self) -> Floats:
        """Return a typical value for every cell, for estimators that take no prior."""
        return self.mean_field([each.level for each in self.fields])

    def at_centres(self) -> "InverseProblem":
        """Return the problem with each reading at a point taken as the value of its whole cell."""
        places, points = self.readings.places, self.readings.points
        points = np.where(places[:, None] >= 0, self.cells.centroids[places], points)
        return replace(
            self,
            model=self.model.at_centres() or self.model,
            readings=replace(self.readings, points=points),
        )

    def linearise(self, values: Floats) -> Linearised:
        """Return the model linearised at these parameters, reusing the last solve if it can."""
        if (found := self.last.at(self.model, values)) is None:
            self.last.kept = None  # frees a factorisation for the next
            self.count_solves(self.states.count)
            found = self.model.linearise(values)
            self.last.kept = self.model, values.copy(), found
        return found

    def simulate(self, values: Floats) -> Simulation:
        """Return the states at these parameters, and a prediction of each reading."""
        found = self.linearise(values)
        return Simulation(found.states, found.predicted[self.readings.rows])

    def first_stressed(self, states: Floats) -> int:
        """Return the first state in which anything flows, so that a reading is informative."""
        spans = np.ptp(np.nan_to_num(states), axis=1)
        return self.comm.bcast(int(np.argmax(spans > 1e-6 * spans.max())))

    def scales(self, states: Floats) -> Floats:
        """Return each reading's scale: the std of its state over the domain, or a flow's size.

        A problem may state another for what is not in the unit of its states.
        """
        readings = self.readings
        sizes = np.maximum(np.hypot(readings.values, readings.std), 1e-100)
        found = np.where(readings.places >= 0, self.states.scale(states)[readings.states], sizes)
        return np.where(np.isnan(readings.scales), found, readings.scales)
