"""What the linear solvers of a network have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import SolveError
from fem_pickle.models.flow.dials import CERTAIN, Dials
from fem_pickle.models.flow.network import Network

type Solve = Callable[[Floats], Floats]
"""Solves a factored matrix for each row of an array (sides, cells)."""


class Solver(ABC):
    """Solves matrices with a network's sparsity.

    Ranks may share a solve, so every rank makes every call, even with no rows to solve.
    """

    name: str
    thread_safe = False

    @property
    def solves_singles(self) -> bool:
        """Whether `solve_members` takes values in single precision, and is then faster."""
        return False

    @abstractmethod
    def factor(self, diagonal: Floats, couplings: Floats) -> Solve:
        """Factor a matrix that all ranks hold: `diagonal`, and -`couplings` on the inner links."""

    @abstractmethod
    def solve_members(
        self, network: Network, values: Floats, out: Floats | None = None, dials: Dials = CERTAIN
    ) -> Floats:
        """u of shape (members, states, cells) for this rank's values: log_k, then any scores.

        `out` must be contiguous, and apart from `values`.
        """

    def solve_each(self, diagonals: Floats, couplings: Floats, sides: Floats) -> None:
        """Solve `sides` (matrices, sides, cells) in place, each with its matrix, on one rank."""
        for diagonal, coupling, own in zip(diagonals, couplings, sides, strict=True):
            own[:] = self.factor(diagonal, coupling)(own)

    @abstractmethod
    def rest(self) -> None:
        """Free what was kept from one call of `solve_members` for the next."""

    @np.errstate(all="ignore")  # an overflow is reported once, at the end
    def solve_state(self, network: Network, log_k: Floats) -> tuple[Floats, Solve]:
        """u of shape (states, cells) for one log_k, and the factored matrix."""
        conductances = network.conductances(log_k)
        solve = self.factor(network.diagonal(conductances), conductances[: network.n_inner])
        # Solving for the departure from a typical level keeps the digits of small head losses.
        level = np.full(network.inflows.shape, network.levels.mean())
        u = level - solve(network.residual(level, log_k))
        require_finite(u, log_k)
        return u, solve


def require_finite(u: Floats, log_k: Floats) -> None:
    """Raise unless a solve gave numbers."""
    if not np.isfinite(u.sum()):
        raise SolveError(
            f"The flow equation cannot be solved with log_k between {log_k.min():.3g} and "
            f"{log_k.max():.3g}. Check the units and datum of u, the scale of the log_k samples "
            "and the prior's std."
        )
