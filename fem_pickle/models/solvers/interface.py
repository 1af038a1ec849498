"""The linear solvers have these types in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from fem_pickle.base.arrays import Floats

type Solve = Callable[[Floats], Floats]
"""Solves a factored matrix for each row of an array of shape (sides, unknowns)."""

type Assemble = Callable[[Floats], tuple[Floats, Floats, Floats]]
"""Takes rows of parameters, and returns for each its diagonal, couplings and right-hand sides."""


@dataclass(frozen=True)
class Factor:
    """A factor of A solves A x = b by `apply`, and Aᵀ x = b by `transposed`."""

    apply: Solve
    transposed: Solve
    size: int = 0  # about how many numbers it holds


class SymmetricSolver(ABC):
    """A solver for positive definite matrices of one sparsity.

    The sparsity is a list of links, which are pairs of unknowns. A matrix is given by its diagonal
    and by a coupling for each link, which stands off the diagonal with a minus sign. Ranks may
    share a solve, so every rank makes every call, even with no rows to solve.
    """

    name: str
    thread_safe = False

    @abstractmethod
    def factor(self, diagonal: Floats, couplings: Floats) -> Solve:
        """Factor a matrix that all ranks hold."""

    @abstractmethod
    def solve_members(self, members: Floats, assemble: Assemble, out: Floats) -> None:
        """Fill `out`, of shape (members, sides, unknowns), for this rank's rows of parameters."""

    @abstractmethod
    def release_memory(self) -> None:
        """Free the workspace that `solve_members` keeps between calls."""
