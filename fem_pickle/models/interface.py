"""This interface is all that priors, estimators, uncertainty and well design know of the physics.

A model maps parameters to states and to predicted observations. `values` is always a whole vector
of `Parameters`. Every call is collective, and a solve that fails raises `SolveError`. A local stack
holds this rank's entries of several vectors: see `Partition`.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Protocol, Self, runtime_checkable

from mpi4py import MPI

from scipy.sparse import csr_array

from fem_pickle.base.arrays import Floats, Floats32, Ints
from fem_pickle.models.inflows import InflowPart
from fem_pickle.models.parameter_map import ParameterMap
from fem_pickle.models.solvers.interface import Factor
from fem_pickle.models.spaces import Parameters, States
from fem_pickle.numerics.partition import Partition

# The remedy that ends each refusal of the strong form.
WEAK_FORM = "remove pickle.residual to use the weak form"


@dataclass(frozen=True)
class Simulation:
    """A simulation is a model's solution at one vector of parameters."""

    states: Floats  # (states, entries)
    predicted: Floats  # (observations,)


class Linearised(Protocol):
    """A solution, with the Jacobian J of its predicted observations by the parameters."""

    states: Floats
    predicted: Floats

    def jvp(self, change: Floats) -> Floats:
        """Return J @ change, by the tangent linear model."""

    def vjp(self, weights: Floats) -> Floats:
        """Return weights @ J, by the adjoint model."""

    def jacobian(self, rows: Ints) -> Floats:
        """Return some rows of J as a local stack."""

    def responses(self, changes: Floats, states: Ints) -> Floats:
        """Return the first-order changes of some states, of shape (changes, states, entries).

        `changes` are whole vectors of parameters, and may differ from rank to rank.
        """


@runtime_checkable
class HasStacks(Protocol):
    """A `Linearised` may offer `jvp` and `vjp` for many rows at once, which is faster."""

    def jvps(self, changes: Floats) -> Floats: ...

    def vjps(self, weights: Floats) -> Floats: ...


class ForwardModel(Protocol):
    """A forward model is enough for every estimator that takes the equation as exact."""

    parameters: Parameters
    states: States
    parameter_map: ParameterMap | None = None  # from the parameters to the coefficients
    rows_per_product: int = 5  # so many rows of the Jacobian cost about one `jvp` or `vjp`
    cost_per_unknown: float = 1.0  # of a solve, against steady linear flow
    least_gain: float = 0.0  # a smaller gain of the log posterior is not worth another solve

    def linearise(self, values: Floats) -> Linearised:
        """Solve at these parameters, and keep what the derivatives need."""

    def fingerprint(self) -> dict[str, str]:
        """Return a hash of each of the model's inputs, under a name that messages can use."""

    def simulate(self, values: Floats) -> Simulation:
        """Solve at these parameters."""
        found = self.linearise(values)
        return Simulation(found.states, found.predicted)

    def change_across_cell(self, values: Floats) -> Floats | float:
        """Return how much each observation changes across its cell.

        The representation error, which the mesh is too coarse to show, is a share of this.
        """
        return 0.0

    def at_centres(self) -> "ForwardModel | None":
        """Return the model with each point observed at its cell's centre, or None if it cannot.

        Only stored work of format 2 asks for this.
        """
        return None

    def all_at_once(self) -> "ForwardModel":
        """Return the model with everything that it solves for in its states.

        A model in time keeps only its output times. PICKLE and cokriging need all its unknowns.
        """
        return self

    def further_fields(self, values: Floats) -> dict[str, Floats]:
        """Return the estimated fields besides log_k, such as storage, with a value in each cell."""
        return {}

    def warnings(self, states: Floats, values: Floats) -> list[str]:
        """Return warnings that an estimate lies beyond what the model is good for."""
        return []

    def observation_warnings(self, values: Floats, names: Sequence[str]) -> list[str]:
        """Return warnings about single observations, such as a head in a dry cell."""
        return []

    def solver_warnings(self) -> list[str]:
        """Return warnings about the solves so far."""
        return []

    def all_uncertain(self) -> "ForwardModel | None":
        """Return the model with its certain inputs as further scalar parameters, or None.

        Each is centred on its given value, with a prior wide enough for a gross mistake. The test
        for prior-data conflict asks whether the data prefer another value.
        """
        return None

    def alone(self) -> Self:
        """Return a copy that this rank solves by itself."""
        single, cells = copy(self), replace(self.parameters.cells, comm=MPI.COMM_SELF)
        single.parameters = replace(self.parameters, cells=cells)
        single.states = replace(self.states, partition=Partition(MPI.COMM_SELF, self.states.points))
        return single

    def bytes_per_rank(self, cells: int, ranks: int) -> float:
        """Estimate the memory that solving would take with so many cells."""
        return 0.0


@dataclass(frozen=True)
class Observed:
    """The observation operator's value and derivatives, at states that need not be solutions."""

    predicted: Floats
    by_state: csr_array  # (observations, entries), each row by the observation's own state
    by_values: csr_array  # (observations, parameters)


@runtime_checkable
class HasEnsemble(Protocol):
    """Cokriging needs a model that solves many members at once."""

    @property
    def thread_safe(self) -> bool:
        """Say whether `ensemble` involves no other rank, and may run on several threads."""

    @property
    def is_costly(self) -> bool:
        """Say whether a member takes so long that a few hundred must do."""

    def ensemble(self, members: Floats, states: Ints, out: Floats | None = None) -> Floats:
        """Return some states, (members, states, entries), for this rank's vectors of parameters."""

    def release_memory(self) -> None:
        """Free the workspace that `ensemble` keeps between calls."""

    def observe(self, states: Floats, values: Floats) -> Observed:
        """Apply the observation operator to any states."""


@runtime_checkable
class HasFloat32(Protocol):
    """A model may solve its ensemble in single precision, which is faster."""

    @property
    def solves_float32(self) -> bool: ...

    def departures(self, members: Floats32, states: Ints, typical: Floats, out: Floats32) -> None:
        """Fill `out` with the members' states less the `typical` ones."""


@runtime_checkable
class HasInflows(Protocol):
    """A model whose equation is a balance of flows may take inflows that nothing explains."""

    def throughput(self, values: Floats) -> float:
        """Return the sum of all inflows to the first state, or 0 if it should take no others."""

    def closed_sides(self) -> Floats:
        """Return the size of the closed boundary that each cell has."""

    def source_weights(self) -> Floats:
        """Return each cell's weight as the place of a missing source, or 0 if it can have none."""

    def recharge_areas(self) -> Floats:
        """Return each cell's size for the smooth inflow. In layers, only the top cells have one."""

    def describe_inflow(self, part: InflowPart, inflow: float, place: str) -> str:
        """Return the sentences that tell the user of a likely part of the residual."""

    def with_inflows(self, spread: csr_array, root: Floats) -> ForwardModel:
        """Return the model with the inflows spread @ root @ z to its cells, for new scalars z."""


class Level(Protocol):
    """A level is the model on one mesh of a multilevel Monte Carlo ensemble. Arrays are whole."""

    @property
    def weights(self) -> Floats:
        """Return the weight of each entry of a state in a mean over the domain."""

    @property
    def work(self) -> float:
        """Return the cost of a solve, in any unit that all levels share."""

    def coarser(self) -> "Level": ...

    def restrict(self, values: Floats) -> Floats:
        """Map the next finer level's parameters, in the last index, linearly to this level's."""

    def ensemble(self, members: Floats, states: Ints) -> Floats: ...

    def responses(self, changes: Floats, states: Ints) -> Floats:
        """Return the first-order changes of some states about the typical parameters."""

    def refine(self, changes: Floats) -> Floats:
        """Map changes of states, in the last index, linearly to the next finer level."""


@runtime_checkable
class HasLevels(Protocol):
    """A multilevel ensemble needs a model that can be coarsened."""

    def finest(self, typical: Floats) -> Level:
        """Return the model itself as a level, for parameters near `typical`."""


class Residual(Protocol):
    """The residual of the equations, for this rank's entries of some states.

    `value` and `jacobians` see only what the two linear maps `take_parameters` and `take_states`
    give, such as the rank's own entries and their halo.
    """

    def take_parameters(self, local: Floats) -> Floats:
        """Return what the residual needs of a local stack of parameters, with the scalars last."""

    def take_states(self, local: Floats) -> Floats:
        """Return what the residual needs of a local stack of states."""

    def value(self, states: Floats, values: Floats) -> Floats:
        """Return the residual, of shape (states, own entries)."""

    def jacobians(self, states: Floats, values: Floats) -> list[tuple[csr_array, csr_array]]:
        """Return, for each state, the derivatives by the parameters and by that state."""


@runtime_checkable
class HasResidual(HasEnsemble, Protocol):
    """PICKLE needs a model that offers the residual of its equations."""

    def residual(self, states: Ints) -> Residual: ...

    def inverse(self, values: Floats) -> Factor:
        """Return the factored derivative of the residual by a state."""


class StrongResidual(Residual, Protocol):
    """The differential equation's own residual, at one collocation point for each entry.

    It takes the values and derivatives of closed forms, which are fitted to fields and states. Its
    unit is that of the weak residual.
    """

    def missed(self, fields: Floats) -> Floats:
        """Return whole fields, of shape (..., cells), less their closed forms."""


@runtime_checkable
class HasStrongForm(Protocol):
    """PICKLE's strong form needs a model that can write out its differential equation."""

    def strong_residual(self, states: Ints) -> StrongResidual:
        """Return the residual, or raise `InputError` with the reason why there is none."""
