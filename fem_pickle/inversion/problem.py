"""What every estimator is given, and what it gives back."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.inversion.journal import Journal
from fem_pickle.inversion.store import Store
from fem_pickle.models.flow.diffusion import Diffusion
from fem_pickle.models.flow.solvers.interface import Solve
from fem_pickle.models.observations import Placed
from fem_pickle.numerics.partition import Partition

if TYPE_CHECKING:
    from fem_pickle.inversion.posterior.laplace import Laplace


@dataclass(frozen=True)
class Task:
    """A problem and its placed samples. Its methods are collective."""

    problem: Diffusion
    log_k: Placed
    u: Placed
    seed: int = 0
    uncertainty: bool = True
    journal: Journal = field(default_factory=Journal)
    store: Store = field(default_factory=Store)
    ensemble: Floats | None = None  # the user's own, of shape (members, states, cells)

    @property
    def partition(self) -> Partition:
        return self.problem.partition

    @cached_property
    def diameter(self) -> float:
        """The diagonal of the box around the mesh."""
        return float(np.linalg.norm(np.ptp(self.problem.grid.points, axis=0)))

    def solve(self, log_k: Floats) -> tuple[Floats, Solve]:
        """u of shape (states, cells), and the factored matrix."""
        self.journal.count_solves(self.problem.network.n_states)
        return self.problem.solver.solve_state(self.problem.network, log_k)

    def at_wells(self, u: Floats) -> Floats:
        """What the samples of u would read, for u of shape (..., states, cells)."""
        return u[..., self.u.states, self.u.cells]

    def at_local_wells(self, local: Floats, states: Ints | None = None) -> Floats:
        """Likewise for a local stack, in which each sample's state has the place `states`."""
        places = self.u.states if states is None else states
        return self.partition.take(local, self.u.cells)[..., places, np.arange(len(self.u))]

    def spread_of(self, u: Floats) -> Floats:
        """The standard deviation of each state over the domain: a unit for u, above zero."""
        weights = self.problem.grid.volumes / self.problem.grid.volumes.sum()
        spread = np.sqrt((u - (u @ weights)[:, None]) ** 2 @ weights)
        return np.maximum(spread, max(1e-9 * np.abs(u).max(), 1e-100))


@dataclass
class Fit:
    """An estimator's result, with a value for every cell on every rank."""

    log_k: Floats
    converged: bool = True
    # Of shape (states, cells), where the method has a u of its own that is not log_k's solution.
    u: Floats | None = None
    log_k_std: Floats | None = None
    u_std: Floats | None = None
    probability: Floats | None = None  # of the first facies
    overruled: Bools | None = None  # the samples of facies where the latent field has the other
    laplace: "Laplace | None" = None  # where it describes this estimate's own errors
    details: dict[str, Any] = field(default_factory=dict)  # settings as resolved, and diagnostics
    history: dict[str, list[float]] = field(default_factory=dict)  # the objective at each step
    spectra: dict[str, list[float]] = field(default_factory=dict)
    starts: Floats | None = None  # (starts, cells), where log_k is the mean of several
    unrefined: "Fit | None" = None
    cost: dict[str, float] = field(default_factory=dict)  # of the run so far, when unrefined
