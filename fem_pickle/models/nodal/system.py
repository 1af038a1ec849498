"""The discrete equations behind a nodal model. Each rank holds them whole, and solves alone."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Protocol

from scipy.sparse import csr_array

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.grid.nodes import Nodes
from fem_pickle.models.spaces import Number


@dataclass(frozen=True)
class Factored:
    """A matrix's inverse and its transpose, for rows of shape (sides, entries)."""

    apply: Callable[[Floats], Floats]
    transposed: Callable[[Floats], Floats]


@dataclass(frozen=True)
class Total:
    """A functional of one state and the parameters, with its two gradients."""

    value: float
    by_state: Floats
    by_values: Floats


class System(Protocol):
    """The equation of a held entry is u − its level = 0, and the others use that level.

    `u` is one state, and `values` are all parameters.
    """

    nodes: Nodes
    numbers: tuple[Number, ...]
    held: Bools
    count: int  # of states
    thread_safe: bool  # see `HasEnsemble`
    is_costly: bool

    def levels(self, values: Floats) -> tuple[Floats, Floats]:
        """Of the held entries, zero in the others; and their derivatives, (entries, numbers)."""

    def solve(self, values: Floats) -> tuple[Floats, Factored]:
        """All states, and their common derivative by a state."""

    def ensemble(self, members: Floats, states: Ints) -> Floats: ...

    def residual(self, u: Floats, values: Floats, state: int) -> Floats: ...

    def by_state(self, u: Floats, values: Floats) -> csr_array: ...

    def by_values(self, u: Floats, values: Floats, state: int) -> csr_array: ...

    def total(self, key: Hashable, u: Floats, values: Floats, state: int) -> Total:
        """Where `u` holds its levels, and as if they were free."""
