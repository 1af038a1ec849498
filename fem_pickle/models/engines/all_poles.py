"""The steady problems of all poles form one system of equations, for PICKLE and cokriging."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.engines.linear import SystemAt, TermsAt, scatter
from fem_pickle.models.engines.step_function import LoadCase
from fem_pickle.models.interface import Observed
from fem_pickle.models.observations.operator import ObservationOperator
from fem_pickle.models.solvers.interface import Factor


class PoleLayout:
    """A state holds, for each pole, the solutions of the load cases that act in it.

    All states are equally long, so some end in the zero solutions of an empty case, numbered -1.
    """

    def __init__(self, cases: Sequence[LoadCase], states: int, poles: int, nodes: int) -> None:
        acting = [[n for n, c in enumerate(cases) if c.state in (0, s)] for s in range(states)]
        width = max(1, *map(len, acting))
        self.cases = np.array([each + [-1] * (width - len(each)) for each in acting])
        self.shape = poles, width, nodes

    def packed(self, x: Floats, states: Ints) -> Floats:
        """Return states, (any, states, entries), from solutions (poles, cases, any, nodes)."""
        cases = self.cases[states]
        found = x[:, cases] * (cases >= 0)[:, :, None, None]
        return found.transpose(3, 1, 0, 2, 4).reshape(x.shape[2], len(states), -1)


class AllPoles:
    """This class gives the `Equations` of a `SuperpositionModel`, whose attributes it takes."""

    def __init__(
        self,
        layout: PoleLayout,
        operator: ObservationOperator,
        pair_weights: Floats,
        offsets: Floats,
        at: SystemAt,
    ) -> None:
        self._layout, self._operator, self._at = layout, operator, at
        self._pair_weights, self._offsets = pair_weights, offsets

    def solve(self, states: Ints) -> Floats:
        return self._layout.packed(self._at.solution()[:, :, None], states)[0]

    def residual(self, u: Floats, state: int) -> Floats:
        return self._at.residual(u.reshape(self._layout.shape), self._stresses(state)).ravel()

    def jacobians(self, u: Floats, state: int) -> tuple[sparse.csr_array, sparse.csr_array]:
        at, (poles, width, nodes) = self._at, self._layout.shape
        by_mapped = sum(
            sparse.diags_array(np.repeat(scales, width * nodes)) @ self._by_mapped(part, u, state)
            for part, scales in at.parts
        )
        matrices = [sum(s[n] * part.by_state for part, s in at.parts) for n in range(poles)]
        by_state = sparse.block_diag([each for each in matrices for _ in range(width)], "csr")
        return at.map.chain(by_mapped.tocsr()), by_state  # type: ignore[union-attr]

    def observe(self, states: Floats) -> Observed:
        at, operator, pairs = self._at, self._operator, self._operator.pairs
        # A drawdown also takes the start, whose load cases every state has.
        state_of = np.zeros(len(operator), int)
        np.maximum.at(state_of, operator.observations, operator.states)
        predicted, shape = self._offsets.copy(), (len(operator), len(operator.places))
        by_mapped = sparse.csr_array((len(operator), len(at.map.mapped)))
        by_state = sparse.csr_array((len(operator), states.shape[1]))
        for state in np.unique(state_of):
            own, cases = state_of[pairs.observations] == state, self._layout.cases[state]
            weights = self._pair_weights[own][:, :, cases] * (cases >= 0)
            mixes = [
                scatter(pairs.observations[own], pairs.places[own], shape, each)
                for each in weights.reshape(len(weights), -1).T
            ]
            mix, x = sparse.hstack(mixes, "csr"), states[state].reshape(self._layout.shape)
            differences = at.observed.terms.differences(x, self._stresses(state))
            predicted += mix @ at.observed.value(differences).ravel()
            by_mapped += mix @ self._by_mapped(at.observed, states[state], state)
            by_state += sparse.hstack([each @ at.observed.by_state for each in mixes], "csr")
        return Observed(predicted, by_state, at.map.chain(by_mapped))

    def inverse(self) -> Factor:
        def solve(sides: Floats) -> Floats:
            by_pole = sides.reshape(len(sides), *self._layout.shape).swapaxes(0, 1)
            return self._at.solve(by_pole).swapaxes(0, 1).reshape(sides.shape)

        return Factor(solve, solve)

    def _stresses(self, state: int) -> Floats:
        cases = self._layout.cases[state]
        return self._at.stresses[cases] * (cases >= 0)[:, None]

    def _by_mapped(self, part: TermsAt, u: Floats, state: int) -> sparse.csr_array:
        """Return the derivatives by m of some terms' sums, for one solution after another."""
        system, cases = self._at.system, self._layout.cases[state]
        stresses = [system.stresses_by_mapped(case) if case >= 0 else None for case in cases]
        every = part.terms.differences(u.reshape(self._layout.shape), self._stresses(state))
        found = [part.by_mapped(*pair) for own in every for pair in zip(own, stresses, strict=True)]
        return sparse.vstack(found, format="csr")
