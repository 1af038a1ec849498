"""The seam: all that priors, estimators, uncertainty and well design know of the physics.

A model is bound to its readings, each of which is any functional of its states and parameters.
`values` is a whole vector of `Parameters`. Every call is collective, and a solve that fails raises
`SolveError`. See `Partition` for local stacks.
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import Protocol, Self, runtime_checkable

from mpi4py import MPI

from scipy.sparse import csr_array

from fem_pickle.base.arrays import Floats, Floats32, Ints
from fem_pickle.models.spaces import Parameters, States
from fem_pickle.numerics.partition import Partition


@dataclass(frozen=True)
class Simulation:
    """A model's solution."""

    states: Floats  # (states, entries)
    predicted: Floats  # for each reading


class Linearised(Protocol):
    """A solution, and its derivatives with respect to the parameters."""

    states: Floats
    predicted: Floats

    def jvp(self, change: Floats) -> Floats:
        """The change of the readings for one change of the parameters."""

    def vjp(self, weights: Floats) -> Floats:
        """The gradient of `weights @ predicted`."""

    def jacobian(self, rows: Ints) -> Floats:
        """The gradients of some readings, as a local stack."""

    def responses(self, changes: Floats, states: Ints) -> Floats:
        """The changes of some states, (changes, states, entries), for this rank's whole changes."""


@runtime_checkable
class HasStacks(Protocol):
    """What a `Linearised` may offer on top, for speed: `jvp` and `vjp` of this rank's own rows."""

    def jvps(self, changes: Floats) -> Floats: ...

    def vjps(self, weights: Floats) -> Floats: ...


class ForwardModel(Protocol):
    """Enough for every estimator that works with the exact equation."""

    parameters: Parameters
    states: States
    rows_per_product: int = 5  # of the Jacobian, that take about as long as one `jvp` or `vjp`
    least_gain: float = 0.0  # of the log posterior, that is worth another solve

    def linearise(self, values: Floats) -> Linearised: ...

    def fingerprint(self) -> dict[str, str]:
        """A hash of each part of its inputs, under a name for messages. Not of the readings."""

    def simulate(self, values: Floats) -> Simulation:
        found = self.linearise(values)
        return Simulation(found.states, found.predicted)

    def variation(self, values: Floats) -> Floats | float:
        """How much each reading changes across its cell, which sizes what the cells cannot show."""
        return 0.0

    def at_centres(self) -> "ForwardModel | None":
        """The same model, reading each point as its whole cell, if that is another thing."""
        return None

    def unrolled(self) -> "ForwardModel":
        """The same parameters and readings, with all that a solve goes through as the states.

        A model in time keeps only a few moments as its states. Its residual and its ensemble are
        those of this one, whose states may be far larger.
        """
        return self

    def further_fields(self, values: Floats) -> dict[str, Floats]:
        """Fields besides log_k that the numbers make, with a value for each cell."""
        return {}

    def doubts(self, states: Floats, values: Floats) -> list[str]:
        """Warnings that an estimate lies beyond what the model is good for."""
        return []

    def notes(self) -> list[str]:
        """Warnings about its solves so far."""
        return []

    def freed(self) -> "ForwardModel | None":
        """The same model and readings, with each number that is certain here as a further one.

        Those follow the uncertain numbers. Each is centred on its value, with a prior wide enough
        for a gross mistake.
        """
        return None

    def alone(self) -> Self:
        """The same model, for this rank to solve by itself."""
        single, cells = copy(self), replace(self.parameters.cells, comm=MPI.COMM_SELF)
        single.parameters = replace(self.parameters, cells=cells)
        single.states = replace(self.states, partition=Partition(MPI.COMM_SELF, self.states.points))
        return single

    def bytes_per_rank(self, cells: int, ranks: int) -> float:
        """About the memory that solving would take with so many cells."""
        return 0.0


@dataclass(frozen=True)
class Read:
    """The readings of any states, which need not solve the equation, and their derivatives."""

    predicted: Floats
    by_state: csr_array  # (readings, entries), each row for the reading's own state
    by_values: csr_array  # (readings, parameters)


@runtime_checkable
class HasEnsemble(Protocol):
    """What cokriging needs on top: many solutions at once."""

    @property
    def thread_safe(self) -> bool:
        """Whether `ensemble` involves no other rank, and may run on several threads."""

    @property
    def is_costly(self) -> bool:
        """Whether a member takes so long that a few hundred must do."""

    def ensemble(self, members: Floats, states: Ints, out: Floats | None = None) -> Floats:
        """Some states, (members, states, entries), for this rank's whole vectors of parameters."""

    def rest(self) -> None:
        """Free what was kept from one call of `ensemble` for the next."""

    def read(self, states: Floats, values: Floats) -> Read: ...


@runtime_checkable
class HasSingles(Protocol):
    """What an ensemble may offer on top, for speed: members in single precision."""

    @property
    def solves_singles(self) -> bool: ...

    def departures(self, members: Floats32, states: Ints, typical: Floats, out: Floats32) -> None:
        """Fill `out` with the members' states less the typical ones."""


class Level(Protocol):
    """A model on one of a sequence of grids. Arrays are whole."""

    @property
    def weights(self) -> Floats:
        """Of a state's entries in a mean over the domain."""

    @property
    def work(self) -> float:
        """Of a solve, in any unit that all levels share."""

    def coarser(self) -> "Level": ...

    def restrict(self, values: Floats) -> Floats:
        """The next finer level's parameters, in the last index, as this one's. It is linear."""

    def ensemble(self, members: Floats, states: Ints) -> Floats: ...

    def responses(self, changes: Floats, states: Ints) -> Floats:
        """Of some states, to first order about the typical parameters."""

    def refine(self, changes: Floats) -> Floats:
        """Changes of states, in the last index, on the next finer level. It is linear."""


@runtime_checkable
class HasLevels(Protocol):
    """What a multilevel ensemble needs on top."""

    def finest(self, typical: Floats) -> Level:
        """The model itself, for parameters about these."""


class Residual(Protocol):
    """The equations of this rank's entries of some states.

    They take `states` of shape (states, `state_entries`) and the `parameter_entries` of `values`.
    The first start with the rank's own, and the second end with all numbers. One rank needs all of
    both, in order.
    """

    state_entries: Ints
    parameter_entries: Ints

    def value(self, states: Floats, values: Floats) -> Floats:
        """Of shape (states, own entries)."""

    def jacobians(self, states: Floats, values: Floats) -> list[tuple[csr_array, csr_array]]:
        """For each state, the derivatives by the values and by that state."""


class Inverse(Protocol):
    """The inverse of the equations' derivative by a state, for this rank's whole rows."""

    def apply(self, sides: Floats) -> Floats: ...

    def transposed(self, sides: Floats) -> Floats: ...


@runtime_checkable
class HasResidual(HasEnsemble, Protocol):
    """What PICKLE needs on top."""

    def residual(self, states: Ints) -> Residual: ...

    def inverse(self, values: Floats) -> Inverse: ...
