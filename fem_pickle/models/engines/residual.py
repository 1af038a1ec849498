"""PICKLE and cokriging work with states that need not solve the equations R(u, p) = 0.

A model offers them its residual by deriving from `ResidualModel`. A model in time does so through
`AllAtOnce`, whose states hold every unknown of the whole run.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Protocol, Self

import numpy as np
from scipy.sparse import csr_array

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.interface import ForwardModel, Linearised, Observed
from fem_pickle.models.solvers.interface import Factor
from fem_pickle.numerics.partition import Partition


class Equations(Protocol):
    """A model's equations at one vector of parameters. `u` is one whole state."""

    def solve(self, states: Ints) -> Floats:
        """Return the solutions of some states."""

    def residual(self, u: Floats, state: int) -> Floats: ...

    def jacobians(self, u: Floats, state: int) -> tuple[csr_array, csr_array]:
        """Return the residual's derivatives by the parameters and by u."""

    def observe(self, states: Floats) -> Observed: ...

    def inverse(self) -> Factor:
        """Return the factored derivative by u, at the solution."""


class ResidualModel(ForwardModel):
    """This base class turns `equations` into all that `HasResidual` asks for."""

    @property
    def thread_safe(self) -> bool:
        return False

    @property
    def is_costly(self) -> bool:
        return True

    @abstractmethod
    def equations(self, values: Floats) -> Equations: ...

    def needed_for(self, entries: Ints) -> tuple[Ints, Ints]:
        """Return the entries of a state, and the cells, that the residual of some entries needs."""
        return np.arange(self.states.shape[1]), np.arange(len(self.parameters.cells))

    def ensemble(self, members: Floats, states: Ints, out: Floats | None = None) -> Floats:
        out = np.empty((len(members), len(states), self.states.shape[1])) if out is None else out
        for member, solved in zip(members, out, strict=True):
            solved[:] = self.equations(member).solve(states)
        return out

    def release_memory(self) -> None:
        pass

    def observe(self, states: Floats, values: Floats) -> Observed:
        return self.equations(values).observe(states)

    def residual(self, states: Ints) -> "OwnRows":
        return OwnRows(self, states)

    def inverse(self, values: Floats) -> Factor:
        return self.equations(values).inverse()


class OwnRows:
    """This rank's rows of the residual are cut from all, assembled with zeros beyond its halo."""

    def __init__(self, model: ResidualModel, states: Ints) -> None:
        self._model, self._states, self._own = model, states, model.states.partition.cells
        self._is_whole = len(self._own) == model.states.shape[1]
        self.state_entries, self.parameter_entries = self._own, np.arange(len(model.parameters))
        if not self._is_whole:
            entries, cells = model.needed_for(self._own)
            self.state_entries = np.r_[self._own, np.setdiff1d(entries, self._own)]
            scalars = self.parameter_entries[len(model.parameters.cells) :]
            self.parameter_entries = np.r_[cells, scalars]

    def take_parameters(self, local: Floats) -> Floats:
        return _with_halo(self._model.parameters.partition, local, self.parameter_entries)

    def take_states(self, local: Floats) -> Floats:
        return _with_halo(self._model.states.partition, local, self.state_entries)

    def value(self, states: Floats, values: Floats) -> Floats:
        equations, pairs = self._whole(states, values)
        return np.array([equations.residual(u, state)[self._own] for u, state in pairs])

    def jacobians(self, states: Floats, values: Floats) -> list[tuple[csr_array, csr_array]]:
        equations, pairs = self._whole(states, values)
        found = [equations.jacobians(u, state) for u, state in pairs]
        if self._is_whole:
            return found
        own, parameters, entries = self._own, self.parameter_entries, self.state_entries
        return [(a[own][:, parameters], b[own][:, entries]) for a, b in found]

    def _whole(self, states: Floats, values: Floats) -> tuple[Equations, list[tuple[Floats, int]]]:
        whole = np.zeros((len(states), self._model.states.shape[1]))
        every = np.zeros(len(self._model.parameters))
        whole[:, self.state_entries], every[self.parameter_entries] = states, values
        return self._model.equations(every), list(zip(whole, self._states, strict=True))


def _with_halo(partition: Partition, local: Floats, entries: Ints) -> Floats:
    return local if partition.comm.size == 1 else partition.take(local, entries)


class AllAtOnce(ResidualModel):
    """A model in time whose states hold all its unknowns, joined with their equations."""

    def __init__(self, model: ForwardModel, equations: Callable[[Floats], Equations]) -> None:
        self._model, self._equations = model, equations
        self.parameters, self.states = model.parameters, model.states

    def equations(self, values: Floats) -> Equations:
        return self._equations(values)

    def linearise(self, values: Floats) -> Linearised:
        return self._model.linearise(values)

    def fingerprint(self) -> dict[str, str]:
        return self._model.fingerprint()

    def alone(self) -> Self:
        return type(self)(self._model.alone(), self._equations)

    def bytes_per_rank(self, cells: int, ranks: int) -> float:
        return self._model.bytes_per_rank(cells, ranks)
