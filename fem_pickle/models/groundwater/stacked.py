"""The balances of all poles as one system of equations, for PICKLE and cokriging.

A state holds, for each pole, the solutions of the drives that act in it, and zeros up to the
number that any state has.
"""

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.groundwater.balances import Balances, Wires, scatter
from fem_pickle.models.groundwater.gauges import Gauges
from fem_pickle.models.interface import Read
from fem_pickle.models.nodal.system import Factored


class Stacked:
    """`tapped` holds the taps' weights, readings and gauges, and each reading's state."""

    def __init__(
        self, wires: Wires, gauges: Gauges, tapped: tuple[Floats, Ints, Ints, Ints], offsets: Floats
    ) -> None:
        self._wires, self._gauges, self._tapped, self._offsets = wires, gauges, tapped, offsets
        acting = [
            [d for d, drive in enumerate(wires.drives) if drive.state in (0, state)]
            for state in range(wires.circuit.site.network.n_states)
        ]
        width = max(1, *map(len, acting))
        self._slots = np.array([each + [-1] * (width - len(each)) for each in acting])
        self._shape = len(wires.poles), width, wires.circuit.n_nodes
        self.blocks = len(wires.poles) * width

    def packed(self, x: Floats, states: Ints) -> Floats:
        """Some states, (any, states, entries), from solutions (poles, drives, any, nodes)."""
        slots = self._slots[states]
        found = x[:, slots] * (slots >= 0)[:, :, None, None]
        return found.transpose(3, 1, 0, 2, 4).reshape(x.shape[2], len(states), -1)

    def solve(self, values: Floats, states: Ints) -> Floats:
        return self.packed(self._at(values).solution()[:, :, None], states)[0]

    def residual(self, u: Floats, values: Floats, state: int) -> Floats:
        at, unused = self._at(values), self._slots[state] < 0
        found = at.residual(self._unpacked(u, state))[:, self._slots[state]]
        if unused.any():
            matrices = zip(self._matrices(at), u.reshape(self._shape), strict=True)
            found[:, unused] = [own[unused] @ matrix for matrix, own in matrices]
        return found.ravel()

    def jacobians(
        self, u: Floats, values: Floats, state: int
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        at, wires, slots = self._at(values), self._wires, self._slots[state]
        own = u.reshape(self._shape)
        found = at.by_knobs(own, slots)
        by_knobs = sparse.vstack([each for each, _ in found], format="csr")
        blocks = [matrix for matrix in self._matrices(at) for _ in slots]
        return by_knobs @ wires.circuit.knobs.at(values).matrix(), sparse.block_diag(blocks, "csr")

    def read(self, states: Floats, values: Floats) -> Read:
        at, (taps, readings, gauges, state_of) = self._at(values), self._tapped
        count, predicted = len(state_of), self._offsets.copy()
        by_knobs = sparse.csr_array((count, len(at.knobs)))
        by_state = sparse.csr_array((count, states.shape[1]))
        for state in np.unique(state_of):
            own, slots = np.flatnonzero(state_of[readings] == state), self._slots[state]
            weights = taps[own][:, :, slots] * (slots >= 0)
            shown = at.shown(self._unpacked(states[state], state))[:, slots][:, :, gauges[own]]
            predicted += np.bincount(readings[own], np.einsum("tjd,jdt->t", weights, shown), count)
            mixes = [
                scatter(readings[own], gauges[own], (count, len(self._gauges)), each)
                for each in weights.reshape(len(own), -1).T
            ]
            found = at.by_knobs(states[state].reshape(self._shape), slots)
            by_knobs += sparse.hstack(mixes, "csr") @ sparse.vstack([g for _, g in found], "csr")
            by_state += sparse.hstack([mix @ at.on_nodes for mix in mixes], "csr")
        return Read(predicted, by_state, by_knobs @ self._wires.circuit.knobs.at(values).matrix())

    def inverse(self, values: Floats) -> Factored:
        at, (poles, width, nodes) = self._at(values), self._shape

        def solve(sides: Floats) -> Floats:
            by_pole = sides.reshape(len(sides), poles, width, nodes).transpose(1, 0, 2, 3)
            found = at.solve(by_pole.reshape(poles, -1, nodes)).reshape(by_pole.shape)
            return found.transpose(1, 0, 2, 3).reshape(sides.shape)

        return Factored(solve, solve)

    def _at(self, values: Floats) -> Balances:
        return Balances(self._wires, self._gauges, self._wires.circuit.knobs.at(values).knobs)

    def _matrices(self, at: Balances) -> list[sparse.csr_array]:
        wires = self._wires
        matrix = wires.outflows @ sparse.diags_array(at.links.value) @ wires.drops
        return [matrix + sparse.diags_array(pole * at.stores.value) for pole in wires.poles]

    def _unpacked(self, u: Floats, state: int) -> Floats:
        used = self._slots[state] >= 0
        x = np.zeros((self._shape[0], len(self._wires.drives), self._shape[2]))
        x[:, self._slots[state, used]] = u.reshape(self._shape)[:, used]
        return x
