"""A system of equations on Lagrange elements behind the model interface."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.interface import ForwardModel, Read
from fem_pickle.models.nodal.system import Factored, System
from fem_pickle.models.spaces import Cells, Parameters, States
from fem_pickle.numerics.partition import Partition
from fem_pickle.numerics.simd import LANES


@dataclass(frozen=True)
class Sensors:
    """Each reads a component at a point, unless its cell is -1, plus a total if it has a key."""

    states: Ints
    cells: Ints
    points: Floats
    components: Ints
    keys: Mapping[int, Hashable] = field(default_factory=dict)  # by the number of the sensor


class NodalModel(ForwardModel):
    """A system with what is read of it."""

    def __init__(
        self, system: System, sensors: Sensors, cells: Cells, inputs: Callable[[], dict[str, str]]
    ) -> None:
        """`inputs` gives the fingerprint."""
        self.system, self.sensors, self._inputs, nodes = system, sensors, inputs, system.nodes
        self.parameters = Parameters(cells, system.numbers)
        self.thread_safe, self.is_costly = system.thread_safe, system.is_costly
        points = np.repeat(nodes.points, nodes.components, axis=0)
        levels = system.levels(np.zeros(len(self.parameters)))[0][system.held]
        self.states = States(
            system.count, points, nodes.weights, Partition(cells.comm, points), system.held, levels
        )
        at = self._at_points = np.flatnonzero(sensors.cells >= 0)
        to_rows = sparse.eye_array(len(sensors.cells), format="csr")[:, at]
        self._picks = to_rows @ nodes.at(
            sensors.cells[at], sensors.points[at], sensors.components[at]
        )

    def places(self) -> Ints:
        """The entry nearest to each sensor, or -1."""
        sensors, at, places = self.sensors, self._at_points, np.full(len(self.sensors.cells), -1)
        places[at] = self.system.nodes.nearest(
            sensors.cells[at], sensors.points[at], sensors.components[at]
        )
        return places

    def linearise(self, values: Floats) -> "NodalSolution":
        return NodalSolution(self, values)

    def fingerprint(self) -> dict[str, str]:
        return self._inputs()

    def variation(self, values: Floats) -> Floats:
        return np.sqrt(self.parameters.cells.dim * np.mean(self.falls(values) ** 2, axis=1))

    def falls(self, values: Floats) -> Floats:
        """For each sensor, u at its cell's nodes less their mean, scaled to a fall across it."""
        sensors, nodes = self.sensors, self.system.nodes
        around = self.system.solve(values)[0][
            sensors.states[:, None], nodes.entries(sensors.cells, sensors.components)
        ]
        around -= around.mean(axis=1, keepdims=True)
        return around * (sensors.cells >= 0)[:, None] * 2 / np.sqrt(nodes.grid.dim)

    def bytes_per_rank(self, cells: int, ranks: int) -> float:
        entries = len(self.system.nodes) * cells / len(self.parameters.cells)
        return 60 * entries * self.system.nodes.of_cells.shape[1] * np.log2(entries + 1)

    def ensemble(self, members: Floats, states: Ints, out: Floats | None = None) -> Floats:
        return self.system.ensemble(members, states)

    def rest(self) -> None:
        pass

    def read(self, states: Floats, values: Floats) -> Read:
        system, sensors, rows = self.system, self.sensors, np.arange(len(self.sensors.cells))
        levels, by_numbers = system.levels(values)
        lifted = np.where(system.held, levels, states)
        predicted = (self._picks @ lifted.T)[rows, sensors.states]
        by_state, by_values = self._picks, sparse.csr_array((len(rows), len(values)))
        if sensors.keys:
            keyed = list(sensors.keys)
            totals = [
                system.total(key, lifted[sensors.states[row]], values, sensors.states[row])
                for row, key in sensors.keys.items()
            ]
            to_rows = sparse.eye_array(len(rows), format="csr")[:, keyed]
            predicted[keyed] += [each.value for each in totals]
            by_state = by_state + to_rows @ sparse.csr_array([each.by_state for each in totals])
            by_values = to_rows @ sparse.csr_array([each.by_values for each in totals])
        if by_numbers.any():
            by_values = by_values + in_last_columns(by_state @ by_numbers, len(values))
        return Read(predicted, sparse.csr_array(by_state * ~system.held), by_values)

    def residual(self, states: Ints) -> "NodalResidual":
        return NodalResidual(self, states)

    def inverse(self, values: Floats) -> Factored:
        return self.system.solve(values)[1]


def in_last_columns(dense: Floats, width: int) -> sparse.csr_array:
    """A wider matrix, whose first columns are zero."""
    first = sparse.csr_array((len(dense), width - dense.shape[1]))
    return sparse.hstack([first, sparse.csr_array(dense)], format="csr")


class NodalSolution:
    """The states at one vector of parameters."""

    def __init__(self, model: NodalModel, values: Floats) -> None:
        self._model, self._values, self._of = model, values, model.sensors.states
        self.states, self._inverse = model.system.solve(values)
        self._read = model.read(self.states, values)
        self.predicted = self._read.predicted

    def jvp(self, change: Floats) -> Floats:
        return self.jvps(change[None])[0]

    def vjp(self, weights: Floats) -> Floats:
        return self.vjps(weights[None])[0]

    def jvps(self, changes: Floats) -> Floats:
        read, found = self._read, self._read.by_values @ changes.T
        for state, forcing in enumerate(self._forcings):
            moved = self._inverse.apply((forcing @ changes.T).T)
            found += (read.by_state @ moved.T) * (self._of == state)[:, None]
        return found.T

    def vjps(self, weights: Floats) -> Floats:
        read, found = self._read, weights @ self._read.by_values
        for state, forcing in enumerate(self._forcings):
            found += (
                self._inverse.transposed((weights * (self._of == state)) @ read.by_state) @ forcing
            )
        return found

    def jacobian(self, rows: Ints) -> Floats:
        def gradients(some: Ints) -> Floats:
            chosen = rows[some]
            adjoints = self._inverse.transposed(self._read.by_state[chosen].toarray())
            found = self._read.by_values[chosen].toarray()
            for state in np.unique(self._of[chosen]):
                within = self._of[chosen] == state
                found[within] += adjoints[within] @ self._forcings[state]
            return found

        return self._model.parameters.partition.build(len(rows), gradients, LANES)

    def responses(self, changes: Floats, states: Ints) -> Floats:
        return np.stack(
            [self._inverse.apply((self._forcings[s] @ changes.T).T) for s in states], axis=1
        )

    @cached_property
    def _forcings(self) -> list[sparse.csr_array]:
        system = self._model.system
        return [-system.by_values(u, self._values, state) for state, u in enumerate(self.states)]


class NodalResidual:
    """This rank's rows. It assembles all, from vectors that are right on its own cells alone."""

    def __init__(self, model: NodalModel, states: Ints) -> None:
        self._system, self._states, self._own = model.system, states, model.states.partition.cells
        self._sizes, nodes = (len(model.system.nodes), len(model.parameters)), model.system.nodes
        cells, near = np.arange(nodes.grid.n_cells), np.zeros(len(nodes.points), bool)
        near[self._own // nodes.components] = True
        ring, pairs = near[nodes.of_cells].any(axis=1), nodes.grid.inner.cells
        ring[pairs[ring[pairs].any(axis=1)]] = True  # integrals over inner faces reach further
        near[nodes.of_cells[ring]] = True
        halo = np.setdiff1d(np.flatnonzero(np.repeat(near, nodes.components)), self._own)
        self.state_entries = np.r_[self._own, halo]
        self.parameter_entries = np.r_[cells[ring], np.arange(len(cells), self._sizes[1])]

    def value(self, states: Floats, values: Floats) -> Floats:
        whole, values = self._whole(states, values)
        return np.array(
            [
                self._system.residual(u, values, state)[self._own]
                for u, state in zip(whole, self._states, strict=True)
            ]
        )

    def jacobians(
        self, states: Floats, values: Floats
    ) -> list[tuple[sparse.csr_array, sparse.csr_array]]:
        whole, values = self._whole(states, values)
        return [
            (
                self._system.by_values(u, values, state)[self._own][:, self.parameter_entries],
                self._system.by_state(u, values)[self._own][:, self.state_entries],
            )
            for u, state in zip(whole, self._states, strict=True)
        ]

    def _whole(self, states: Floats, values: Floats) -> tuple[Floats, Floats]:
        whole, every = np.zeros((len(states), self._sizes[0])), np.zeros(self._sizes[1])
        whole[:, self.state_entries], every[self.parameter_entries] = states, values
        return whole, every
