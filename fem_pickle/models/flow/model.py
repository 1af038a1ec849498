"""Steady flow behind the model interface."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Floats32, Ints
from fem_pickle.models.flow.dials import tie
from fem_pickle.models.flow.diffusion import Diffusion
from fem_pickle.models.flow.freeing import MOST_FREED, certain_numbers
from fem_pickle.models.flow.gauges import Gauges, variation_of
from fem_pickle.models.flow.probes import Probes
from fem_pickle.models.flow.solvers.choice import flow_bytes
from fem_pickle.models.flow.solvers.interface import Solve
from fem_pickle.models.flow.solvers.levels import FlowLevel
from fem_pickle.models.flow.stencils import Stencils
from fem_pickle.models.interface import ForwardModel, Read
from fem_pickle.models.spaces import Cells, Neighbours, Number, Parameters, States
from fem_pickle.numerics.ranks import blocks
from fem_pickle.numerics.simd import LANES


@dataclass(frozen=True)
class Observed:
    """What the data say of sizes: the value of each reading, and a typical log_k."""

    values: Floats
    log_k: float = 0.0


class FlowModel(ForwardModel):
    """A problem with what is read of it. Each of `numbers` stands for the amounts of its name."""

    is_costly = False

    def __init__(
        self,
        problem: Diffusion,
        probes: Probes,
        numbers: tuple[Number, ...],
        observed: Observed | None = None,
    ) -> None:
        grid, network = problem.grid, problem.network
        self.problem, self._observed = problem, observed or Observed(np.zeros(len(probes.cells)))
        self._probes = probes
        inner = (grid.whole or grid).inner
        touching = Neighbours(inner.cells, inner.areas, self._invert)
        cells = Cells(grid.centroids, grid.volumes, grid.points, problem.comm, touching)
        self.parameters = Parameters(cells, numbers)
        self.dials = tie(network, problem.wiring, numbers)
        self.gauges = Gauges(Stencils(problem, probes), self.dials)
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
        return variation_of(self.falls(values), self.problem.grid.dim)

    def at_centres(self) -> "FlowModel":
        probes, centroids = self._probes, self.problem.centroids
        points = np.where(probes.cells[:, None] >= 0, centroids[probes.cells], probes.points)
        return FlowModel(
            self.problem, replace(probes, points=points), self.parameters.numbers, self._observed
        )

    def falls(self, values: Floats) -> Floats:
        """See `Gauges.falls`."""
        found = self.linearise(values)
        return self.gauges.falls(found.network, found.states, values)

    def freed(self) -> Self | None:
        """Collective. Of too many numbers it keeps those that move the readings most."""
        taken, heads = self.parameters.numbers, self.gauges.stencils.heads
        levels = np.r_[self.problem.network.levels, self._observed.values[heads]]
        further = certain_numbers(self.problem.wiring, levels, taken)
        if len(further) > MOST_FREED:
            effects = self._with_numbers((*taken, *further))._effects()[len(taken) :]
            kept = self.problem.comm.bcast(np.argsort(-effects, kind="stable")[:MOST_FREED])
            further = [further[n] for n in np.sort(kept)]
        return self._with_numbers((*taken, *further)) if further else None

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
        network = self.problem.network
        dials = self.dials.with_inflows(network, states)
        return self.problem.solver.solve_members(network.with_states(states), members, out, dials)

    @property
    def solves_singles(self) -> bool:
        return self.problem.solver.solves_singles

    def departures(self, members: Floats32, states: Ints, typical: Floats, out: Floats32) -> None:
        # Heads on a high datum would leave no digits for their differences.
        network, datum = self.problem.network, float(typical.mean())
        lowered = replace(network, levels=network.levels - datum, inflows=network.inflows[states])
        dials = self.dials.with_inflows(network, states)
        self.problem.solver.solve_members(lowered, members, out, dials)  # type: ignore[arg-type]
        out -= (typical - datum).astype(np.float32)

    def finest(self, typical: Floats) -> FlowLevel:
        problem, grid = self.problem, self.problem.grid
        parts = problem.network, self.dials, problem.solver
        return FlowLevel(*parts, grid.centroids, grid.volumes, problem.fixed, typical)

    def rest(self) -> None:
        self.problem.solver.rest()

    def read(self, states: Floats, values: Floats) -> Read:
        return self.gauges.read(self.dials.tuned(self.problem.network, values)[0], states, values)

    def residual(self, states: Ints) -> "FlowResidual":
        return FlowResidual(self, states)

    def inverse(self, values: Floats) -> "_Symmetric":
        solve = self.problem.solver.solve_state(*self.dials.tuned(self.problem.network, values))[1]
        return _Symmetric(solve, solve)

    def _with_numbers(self, numbers: tuple[Number, ...]) -> Self:
        other = copy(self)
        other.parameters = replace(self.parameters, numbers=numbers)
        other.dials = tie(self.problem.network, self.problem.wiring, numbers)
        other.gauges = Gauges(self.gauges.stencils, other.dials)
        return other

    def _effects(self) -> Floats:
        """How far each number moves the readings, for their sizes, in uniform ground."""
        cells, observed = self.parameters.cells, self._observed
        found = self.linearise(self.parameters.join(np.full(len(cells), observed.log_k)))
        sizes, heads = np.hypot(observed.values, found.predicted), self.gauges.stencils.heads
        sizes[heads] = np.ptp(np.r_[self.states.levels, observed.values[heads]])
        units = (
            np.eye(1, len(self.parameters), n)[0] for n in range(len(cells), len(self.parameters))
        )
        return np.array(
            [np.linalg.norm(found.jvp(unit) / np.where(sizes, sizes, 1)) for unit in units]
        )

    def _invert(self, diagonal: Floats, couplings: Floats) -> Solve:
        """The flow matrix has the same pattern, but for the faces of fixed cells and lines."""
        couplings = np.delete(couplings, self.problem.grid.cut)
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
        self.network, log_k = model.dials.tuned(problem.network, values)
        self.states, self._solve = problem.solver.solve_state(self.network, log_k)
        self.predicted = model.gauges.predict(self.network, self.states, values)

    def jvp(self, change: Floats) -> Floats:
        return self.jvps(change[None])[0]

    def vjp(self, weights: Floats) -> Floats:
        return self.vjps(weights[None])[0]

    def jvps(self, changes: Floats) -> Floats:
        read, found = self._read, self._read.by_values @ changes.T
        for state, forcing in enumerate(self._forcings):
            moved = self._solve((forcing @ changes.T).T)
            found += (read.by_state @ moved.T) * (self._model.gauges.states == state)[:, None]
        return found.T

    def vjps(self, weights: Floats) -> Floats:
        by_values, by_state, *forcings = self._transposes
        found = by_values @ weights.T
        for state, forcing in enumerate(forcings):
            sides = by_state @ (weights * (self._model.gauges.states == state)).T
            found += forcing @ self._solve(sides.T).T
        return found.T

    def jacobian(self, rows: Ints) -> Floats:
        """One adjoint solve serves a site in every state. The solves are spread over ranks."""
        model, states = self._model, self._model.gauges.states[rows]
        cells, partition = model.states.partition, model.parameters.partition
        _, firsts, site_of = np.unique(
            model.gauges.stencils.sites[rows], return_index=True, return_inverse=True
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
        found = np.empty((len(changes), len(states), self.states.shape[1]))
        # On a small mesh a few fields stay in the cache while they are transposed twice.
        for rows in blocks(len(changes), max(128, 2**17 // changes.shape[1])):
            for n, state in enumerate(states):
                found[rows, n] = self._solve((self._forcings[state] @ changes[rows].T).T)
        return found

    @cached_property
    def _read(self) -> Read:
        return self._model.gauges.read(self.network, self.states, self._values)

    @cached_property
    def _transposes(self) -> list[sparse.csc_array]:
        """Making one takes longer than a product with it."""
        return [each.T for each in (self._read.by_values, self._read.by_state, *self._forcings)]

    @cached_property
    def _forcings(self) -> list[sparse.csr_array]:
        """For each state, the right-hand side that a change of the parameters causes."""
        return [
            -each for each in self._model.dials.jacobians(self.network, self.states, self._values)
        ]


class FlowResidual:
    """The flux balance of this rank's cells, which needs fields on them and a halo."""

    def __init__(self, model: FlowModel, states: Ints) -> None:
        partition, whole = model.states.partition, model.problem.network
        self.network, cells, dials = whole.with_states(states), partition.cells, model.dials
        self._rows = len(cells)
        if partition.comm.size > 1:
            self.network, cells, anchors = self.network.around(cells)
            dials = dials.with_anchors(anchors)
        self._dials, self.state_entries = dials.with_inflows(whole, states, cells), cells
        self.parameter_entries = np.r_[cells, np.arange(whole.n_cells, len(model.parameters))]

    def value(self, states: Floats, values: Floats) -> Floats:
        network, log_k = self._dials.tuned(self.network, values)
        return network.residual(states, log_k)[:, : self._rows]

    def jacobians(
        self, states: Floats, values: Floats
    ) -> list[tuple[sparse.csr_array, sparse.csr_array]]:
        network, log_k = self._dials.tuned(self.network, values)
        *by_values, by_state = (
            matrix if matrix.shape[0] == self._rows else matrix[: self._rows]
            for matrix in (*self._dials.jacobians(network, states, values), network.matrix(log_k))
        )
        return [(each, by_state) for each in by_values]
