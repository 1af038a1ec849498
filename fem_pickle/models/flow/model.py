"""Steady flow behind the model interface."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.flow.diffusion import Diffusion
from fem_pickle.models.flow.gauges import Gauges, Probes, variation_of
from fem_pickle.models.flow.solvers.choice import flow_bytes
from fem_pickle.models.flow.solvers.interface import Solve
from fem_pickle.models.interface import ForwardModel, Read
from fem_pickle.models.spaces import Cells, Neighbours, Parameters, States
from fem_pickle.numerics.lanes import LANES


class FlowModel(ForwardModel):
    """A problem with the places where its u is read."""

    def __init__(self, problem: Diffusion, probes: Probes) -> None:
        self.problem, self.gauges, grid = problem, Gauges(problem, probes), problem.grid
        touching = Neighbours(grid.inner.cells, grid.inner.areas, self._invert)
        cells = Cells(grid.centroids, grid.volumes, grid.points, problem.comm, touching)
        self.parameters = Parameters(cells)
        network = problem.network
        self.states = States(
            network.n_states,
            grid.centroids,
            grid.volumes,
            cells.partition,
            problem.fixed,
            network.levels,
        )

    def linearise(self, values: Floats) -> "FlowSolution":
        return FlowSolution(self, values)

    def fingerprint(self) -> dict[str, str]:
        return self.problem.fingerprint()

    def variation(self, values: Floats) -> Floats:
        falls = self.gauges.falls(self.simulate(values).states, values)
        return variation_of(falls, self.problem.grid.dim)

    def alone(self) -> Self:
        single = super().alone()
        single.problem = self.problem.alone()
        return single

    def bytes_per_rank(self, cells: int, ranks: int) -> float:
        return flow_bytes(self.problem.grid.dim, self.problem.solver_settings, cells, ranks)

    @property
    def thread_safe(self) -> bool:
        return self.problem.solver.thread_safe

    def ensemble(self, members: Floats, states: Ints, out: Floats | None = None) -> Floats:
        network = self.problem.network.with_states(states)
        return self.problem.solver.solve_members(network, members, out)

    def rest(self) -> None:
        self.problem.solver.rest()

    def read(self, states: Floats, values: Floats) -> Read:
        return self.gauges.read(states, values)

    def residual(self, states: Ints) -> "FlowResidual":
        return FlowResidual(self, states)

    def inverse(self, values: Floats) -> "_Symmetric":
        solve = self.problem.solver.solve_state(self.problem.network, values)[1]
        return _Symmetric(solve, solve)

    def _invert(self, diagonal: Floats, couplings: Floats) -> Solve:
        """The flow matrix has the same pattern, but for the faces of fixed cells."""
        is_link = ~self.problem.fixed[self.problem.grid.inner.cells].any(axis=1)
        return self.problem.solver.factor(diagonal, couplings[is_link])


@dataclass(frozen=True)
class _Symmetric:
    apply: Solve
    transposed: Solve


class FlowSolution:
    """u at one vector of parameters. The matrix is symmetric, and all states share it."""

    def __init__(self, model: FlowModel, values: Floats) -> None:
        self._model, self._values, problem = model, values, model.problem
        self.states, self._solve = problem.solver.solve_state(problem.network, values)
        self.predicted = model.gauges.predict(self.states, values)

    def jvp(self, change: Floats) -> Floats:
        moved = self.responses(change[None], np.arange(len(self.states)))[0]
        rows = np.arange(len(self.predicted))
        return (self._read.by_state @ moved.T)[
            rows, self._model.gauges.states
        ] + self._read.by_values @ change

    def vjp(self, weights: Floats) -> Floats:
        in_state = self._model.gauges.states == np.arange(len(self.states))[:, None]
        adjoints = self._solve((in_state * weights) @ self._read.by_state)
        pulled = np.sum([a @ by for a, by in zip(adjoints, self._forcings, strict=True)], axis=0)
        return pulled + weights @ self._read.by_values

    def jacobian(self, rows: Ints) -> Floats:
        """One adjoint solve serves a site in every state. The solves are spread over ranks."""
        model, states = self._model, self._model.gauges.states[rows]
        cells, partition = model.states.partition, model.parameters.partition
        _, firsts, site_of = np.unique(
            model.gauges.sites[rows], return_index=True, return_inverse=True
        )

        def adjoints(some: Ints) -> Floats:
            return self._solve(self._read.by_state[some].toarray())

        if len(firsts) == len(rows) and len(set(states)) == 1:
            forcing = self._forcings[states[0]]
            local = partition.build(len(rows), lambda some: adjoints(rows[some]) @ forcing, LANES)
        else:
            solved = cells.build(len(firsts), lambda some: adjoints(rows[firsts[some]]), LANES)
            local = np.empty((len(rows), len(partition.cells)))
            for state in np.unique(states):
                within, forcing = states == state, self._forcings[state]
                local[within] = cells.map(
                    lambda x, by=forcing: x @ by,  # type: ignore[misc]
                    solved[site_of[within]],
                    onto=partition,
                )
        if self._read.by_values.nnz:
            direct = self._read.by_values[rows]
            direct = direct if partition.comm.size == 1 else direct[:, partition.cells]
            local[np.repeat(np.arange(len(rows)), np.diff(direct.indptr)), direct.indices] += (
                direct.data
            )
        return local

    def responses(self, changes: Floats, states: Ints) -> Floats:
        return np.stack([self._solve((self._forcings[s] @ changes.T).T) for s in states], axis=1)

    @cached_property
    def _read(self) -> Read:
        return self._model.read(self.states, self._values)

    @cached_property
    def _forcings(self) -> list[sparse.csr_array]:
        """For each state, the right-hand side that a change of the parameters causes."""
        return [-each for each in self._model.problem.network.jacobians(self.states, self._values)]


class FlowResidual:
    """The flux balance of this rank's cells, which needs fields on them and a halo."""

    def __init__(self, model: FlowModel, states: Ints) -> None:
        partition = model.states.partition
        self.network, cells = model.problem.network.with_states(states), partition.cells
        self._rows = len(cells)
        if partition.comm.size > 1:
            self.network, cells = self.network.around(cells)
        self.state_entries = self.parameter_entries = cells

    def value(self, states: Floats, values: Floats) -> Floats:
        return self.network.residual(states, values)[:, : self._rows]

    def jacobians(
        self, states: Floats, values: Floats
    ) -> list[tuple[sparse.csr_array, sparse.csr_array]]:
        *by_values, by_state = (
            matrix if matrix.shape[0] == self._rows else matrix[: self._rows]
            for matrix in (*self.network.jacobians(states, values), self.network.matrix(values))
        )
        return [(each, by_state) for each in by_values]
