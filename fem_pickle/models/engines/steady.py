"""The steady engine differentiates R(u, p) = 0, for states with the matrix A = ∂R/∂u.

If y(u, p) is observed at some places, its Jacobian is ∂y/∂p − ∂y/∂u A⁻¹ ∂R/∂p. The tangent model
multiplies that from the right, and the adjoint model from the left. States with the same A and
∂y/∂u share their adjoint solves.
"""

from abc import abstractmethod
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.engines.linear import times
from fem_pickle.models.engines.residual import ResidualModel
from fem_pickle.models.interface import Observed
from fem_pickle.models.observations.operator import ObservationOperator
from fem_pickle.models.solvers.interface import Factor
from fem_pickle.numerics.ranks import blocks
from fem_pickle.numerics.simd import LANES


class SteadyEquations:
    """A steady model's equations at one vector of parameters. `u` is one whole state."""

    operator: ObservationOperator

    @abstractmethod
    def solve(self, states: Ints) -> Floats: ...

    @abstractmethod
    def inverse(self, state: int = 0) -> Factor:
        """Return the factor of A."""

    @abstractmethod
    def residual(self, u: Floats, state: int) -> Floats: ...

    @abstractmethod
    def by_state(self, u: Floats, state: int = 0) -> csr_array:
        """Return A."""

    @abstractmethod
    def by_values(self, u: Floats, state: int) -> csr_array:
        """Return ∂R/∂p."""

    @abstractmethod
    def at_places(self, u: Floats, state: int) -> Floats:
        """Return y, which has a value for each of the operator's places."""

    @abstractmethod
    def places_by_state(self, u: Floats, state: int = 0) -> csr_array:
        """Return ∂y/∂u."""

    @abstractmethod
    def places_by_values(self, u: Floats, state: int) -> csr_array:
        """Return ∂y/∂p."""

    def first_alike(self, state: int) -> int:
        """Return the first state that has the same A and ∂y/∂u as this one."""
        return 0

    def jacobians(self, u: Floats, state: int) -> tuple[csr_array, csr_array]:
        return self.by_values(u, state), self.by_state(u, state)

    def predict(self, states: Floats) -> Floats:
        pairs = self.operator.by_state.items()
        return sum(weights @ self.at_places(states[s], s) for s, weights in pairs)  # type: ignore[return-value]

    def places_by_states(self, states: Floats) -> dict[int, csr_array]:
        """Return ∂y/∂u in each state that is observed."""
        firsts = {state: self.first_alike(state) for state in self.operator.by_state}
        found = {each: self.places_by_state(states[each], each) for each in set(firsts.values())}
        return {state: found[first] for state, first in firsts.items()}

    def observe(self, states: Floats) -> Observed:
        pairs, by_state = self.operator.by_state.items(), self.places_by_states(states)
        return Observed(
            self.predict(states),
            sum(weights @ by_state[s] for s, weights in pairs),
            sum(weights @ self.places_by_values(states[s], s) for s, weights in pairs),
        )


class SteadyModel(ResidualModel):
    """A steady model needs only its `equations` to offer derivatives and a residual."""

    @abstractmethod
    def equations(self, values: Floats) -> SteadyEquations: ...

    def linearise(self, values: Floats) -> "SteadySolution":
        return SteadySolution(self, self.equations(values))


class SteadySolution:
    """The states at one vector of parameters, with their tangent and adjoint models."""

    def __init__(self, model: SteadyModel, equations: SteadyEquations) -> None:
        self._model, self._equations, self._weights = model, equations, equations.operator.by_state
        self.states = equations.solve(np.arange(model.states.count))
        self.predicted = equations.predict(self.states)
        self._firsts = [*map(equations.first_alike, range(model.states.count))]
        inverses = {each: equations.inverse(each) for each in dict.fromkeys(self._firsts)}
        self._inverses = [inverses[each] for each in self._firsts]
        self._forcings, self._transposes = dict[int, csr_array](), dict[int, csr_array]()

    def jvp(self, change: Floats) -> Floats:
        return self.jvps(change[None])[0]

    def vjp(self, weights: Floats) -> Floats:
        return self.vjps(weights[None])[0]

    def jvps(self, changes: Floats) -> Floats:
        found = np.zeros((len(self.predicted), len(changes)))
        for state, weights in self._weights.items():
            moved = self._inverses[state].apply((self._forcing(state) @ changes.T).T)
            found += weights @ (self._by_state[state] @ moved.T + self._direct[state] @ changes.T)
        return found.T

    def vjps(self, weights: Floats) -> Floats:
        found = np.zeros((len(self._model.parameters), len(weights)))
        for state, to_places in self._equations.operator.to_places.items():
            at_places = to_places @ weights.T
            sides = self._transposed(self._by_state[state]) @ at_places
            adjoints = self._inverses[state].transposed(sides.T)
            found += self._transposed(self._forcing(state)) @ adjoints.T
            if self._direct[state].nnz:
                found += self._transposed(self._direct[state]) @ at_places
        return found.T

    def jacobian(self, rows: Ints) -> Floats:
        """Return rows of J. One adjoint solve serves a place in all states; ranks share those."""
        partition = self._model.parameters.partition
        is_all = np.array_equal(rows, np.arange(len(self.predicted)))
        chosen = {s: each if is_all else each[rows] for s, each in self._weights.items()}
        if len(chosen) == 1:
            ((state, weights),) = chosen.items()
            sides, forcing = weights @ self._by_state[state], self._forcing(state)
            solve = self._inverses[state].transposed
            local = partition.build(
                len(rows), lambda some: solve(sides[some].toarray()) @ forcing, LANES
            )
        else:
            local = np.zeros((len(rows), len(partition.cells)))
            for first in dict.fromkeys(self._firsts):
                alike = {s: w for s, w in chosen.items() if self._firsts[s] == first and w.nnz}
                if alike:
                    self._add_by_shared_adjoints(local, alike)
        for state, weights in chosen.items():
            if self._direct[state].nnz:
                direct = weights @ self._direct[state]
                direct = (
                    direct if partition.comm.size == 1 else direct[:, partition.cells]
                ).tocoo()
                local[direct.row, direct.col] += direct.data
        return local

    def responses(self, changes: Floats, states: Ints) -> Floats:
        found = np.empty((len(changes), len(states), self.states.shape[1]))
        # On a small mesh a few fields stay in the cache while they are transposed twice.
        for rows in blocks(len(changes), max(128, 2**17 // changes.shape[1])):
            columns = np.ascontiguousarray(changes[rows].T)
            for n, state in enumerate(states):
                sides = self._forcing(state) @ columns
                found[rows, n] = self._inverses[state].apply(sides.T)
        return found

    def _add_by_shared_adjoints(self, local: Floats, chosen: dict[int, csr_array]) -> None:
        """Add the rows of −∂y/∂u A⁻¹ ∂R/∂p that these weights give, for states that are alike."""
        entries, partition = self._model.states.partition, self._model.parameters.partition
        places, first = np.unique(np.concatenate([w.indices for w in chosen.values()])), min(chosen)
        sides, solve = self._by_state[first][places], self._inverses[first].transposed
        solved = entries.build(len(places), lambda some: solve(sides[some].toarray()), LANES)
        for state, weights in chosen.items():
            (used, columns), starts = (
                np.unique(weights.indices, return_inverse=True),
                weights.indptr,
            )
            own, rows = solved[np.searchsorted(places, used)], np.diff(starts) > 0
            work = partial(times, matrix=self._transposed(self._forcing(state)))
            mix = csr_array(
                (weights.data, columns, np.r_[0, starts[1:][rows]]), (rows.sum(), len(used))
            )
            local[rows] += mix @ entries.map(work, own, onto=partition)

    def _forcing(self, state: int) -> csr_array:
        """Return −∂R/∂p, the right-hand side that a change of the parameters causes."""
        if state not in self._forcings:
            self._forcings[state] = self._equations.by_values(self.states[state], state)
            self._forcings[state].data *= -1
        return self._forcings[state]

    @cached_property
    def _by_state(self) -> dict[int, csr_array]:
        return self._equations.places_by_states(self.states)

    @cached_property
    def _direct(self) -> dict[int, csr_array]:
        return {s: self._equations.places_by_values(self.states[s], s) for s in self._weights}

    def _transposed(self, matrix: csr_array) -> csr_array:
        """Return the transpose of a kept matrix, which takes longer to make than to multiply by."""
        if id(matrix) not in self._transposes:
            self._transposes[id(matrix)] = matrix.T
        return self._transposes[id(matrix)]
