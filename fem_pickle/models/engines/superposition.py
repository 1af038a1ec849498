"""This engine solves a linear system in time with no time steps. Each rank solves it whole.

The state at any time is a weighted sum of steady solutions, one for each pole and load case: see
`poles.py`. Those solutions are called x, and have the shape (poles, cases, nodes).
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property, partial

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.engines.all_poles import AllPoles, PoleLayout
from fem_pickle.models.engines.linear import LinearSystem, SystemAt, Terms, TermsAt, scatter, times
from fem_pickle.models.engines.poles import Poles
from fem_pickle.models.engines.residual import AllAtOnce
from fem_pickle.models.engines.step_function import LoadCase
from fem_pickle.models.interface import ForwardModel
from fem_pickle.models.observations.operator import ObservationOperator
from fem_pickle.models.solvers.choice import factor_entries
from fem_pickle.models.spaces import States
from fem_pickle.numerics.ranks import blocks

# An array of a batch holds about so many numbers.
_BATCH = 2_000_000


class SuperpositionModel(ForwardModel):
    """A subclass sets `parameters` and `states`, which hold the first nodes at each output time.

    Attributes:
        pair_weights: For each pair of an observation and a place, its weights on the solutions,
            of shape (pairs, poles, cases).
        output_weights: The same for the states, of shape (states, outputs, poles, cases).
    """

    layout: PoleLayout | None = None  # if the solutions themselves are the states

    def __init__(
        self,
        system: LinearSystem,
        cases: Sequence[LoadCase],
        observed: Terms,
        operator: ObservationOperator,
        outputs: Floats,
        nodes: States,
        start: tuple[Floats, Floats] | None,
    ) -> None:
        """Take the states of all `nodes` at one time, and any given `start` at nodes and places."""
        self.linear, self.cases, self.observed, self.operator = system, cases, observed, operator
        self._nodes, self._starts_steady = nodes, start is None
        self._poles = _poles_for(cases, np.unique(np.r_[operator.times, outputs]))
        steady = [0.0] * self._starts_steady
        self.poles = np.r_[steady, self._poles.poles if self._poles else [1.0] * (not steady)]
        pairs, count = operator.pairs, len(operator.pairs.places)
        self.pair_weights = self._weights(
            pairs.of_entries, count, operator.states, operator.times, operator.weights
        )
        every = np.arange(nodes.count * len(outputs))
        self.output_weights = self._weights(
            every, len(every), every // len(outputs), np.tile(outputs, nodes.count), 1.0
        ).reshape(nodes.count, len(outputs), *self.pair_weights.shape[1:])

        # No solution stands for a given start itself, so that is added apart.
        self.shown = self.states.shape[1] // len(outputs)
        at_nodes, at_places = start or (np.zeros(self.shown), np.zeros(len(operator.places)))
        at_start = operator.weights * at_places[operator.place_of] * (operator.times == 0)
        self.offsets = np.bincount(operator.observations, at_start, len(operator))
        self.at_start = np.outer(outputs == 0, at_nodes[: self.shown]).ravel()

    def _weights(
        self, sums: Ints, count: int, states: Ints, when: Floats, scales: Floats | float
    ) -> Floats:
        """Return weights on the solutions for `count` sums of scaled states at given times."""
        found = np.zeros((count, len(self.poles), len(self.cases)))
        distinct, which = np.unique(when, return_inverse=True)
        for n, case in enumerate(self.cases):
            acts = scales * ((states == case.state) | (case.state == 0))
            mix = scatter(sums, which, (count, len(distinct)), acts)
            if self._starts_steady:
                found[:, 0, n] = case.initial * mix.sum(axis=1)
            if self._poles and acts.any():
                weights = self._poles.weights(case.scale, case.initial, distinct)
                found[:, -weights.shape[1] :, n] = mix @ weights
        return found

    def at(self, values: Floats) -> SystemAt:
        return SystemAt(self.linear, self.observed, self.poles, values)

    def linearise(self, values: Floats) -> "Superposition":
        return Superposition(self, self.at(values))

    def to_observations(self, at_places: Floats) -> Floats:
        """Return the observations, less their offsets, from an array (poles, cases, places)."""
        pairs = self.operator.pairs
        parts = np.einsum("tjd,jdt->t", self.pair_weights, at_places[:, :, pairs.places])
        return np.bincount(pairs.observations, parts, len(self.operator))

    def to_states(self, x: Floats, states: Ints) -> Floats:
        """Return some states, less any given start, from solutions (poles, cases, any, nodes)."""
        if self.layout is not None:
            return self.layout.packed(x, states)
        found = np.tensordot(self.output_weights[states], x[..., : self.shown])
        return found.transpose(2, 0, 1, 3).reshape(x.shape[2], len(states), -1)

    def all_at_once(self) -> ForwardModel:
        other, size = copy(self), self._nodes.shape[1]
        other.layout = layout = PoleLayout(self.cases, self._nodes.count, len(self.poles), size)
        other.states = self._nodes.repeated(layout.shape[0] * layout.shape[1])
        equations = partial(AllPoles, layout, self.operator, self.pair_weights, self.offsets)
        return AllAtOnce(other, lambda values: equations(self.at(values)))

    def bytes_per_rank(self, cells: int, ranks: int) -> float:
        entries = factor_entries(cells, self.parameters.cells.dim)
        return len(self.poles) * (8 * entries + 100 * len(self.cases) * cells) + 100 * _BATCH


class Superposition:
    """The solutions at one vector of parameters, with their tangent and adjoint models."""

    def __init__(self, model: SuperpositionModel, at: SystemAt) -> None:
        self._model, self.at, self.x = model, at, at.solution()
        self._stresses = model.linear.stresses
        self._is_certain = not self._stresses.weights.any()
        self._at_places = at.observed.terms.differences(self.x, at.stresses)
        self.predicted = model.to_observations(at.observed.value(self._at_places)) + model.offsets
        self.states = model.to_states(self.x[:, :, None], np.arange(model.states.count))[0]
        if model.layout is None:
            self.states += model.at_start

    @cached_property
    def _parts(self) -> list[tuple[TermsAt, Floats, Floats]]:
        """Return each part of the residual, with its scale at each pole and its differences."""
        stresses = self.at.stresses
        return [(p, s[:, None], p.terms.differences(self.x, stresses)) for p, s in self.at.parts]

    def jvp(self, change: Floats) -> Floats:
        mapped, observed = self.at.map.push(change[None]), self.at.observed
        moved = times(self._tangents(mapped), observed.by_state)
        moved += self._push(observed, self._at_places, mapped)
        return self._model.to_observations(moved[:, :, 0])

    def responses(self, changes: Floats, states: Ints) -> Floats:
        found = np.empty((len(changes), len(states), self._model.states.shape[1]))
        for some in blocks(len(changes), max(1, _BATCH // self._parts[0][2].size)):
            tangents = self._tangents(self.at.map.push(changes[some]))
            found[some] = self._model.to_states(tangents, states)
        return found

    def _tangents(self, mapped: Floats) -> Floats:
        """Return the changes of x, (poles, cases, changes, nodes), for rows of changes of m."""
        sides = sum(s[..., None, None] * self._push(p, d, mapped) for p, s, d in self._parts)
        return self.at.solve(-sides)  # type: ignore[arg-type]

    def _push(self, part: TermsAt, differences: Floats, mapped: Floats) -> Floats:
        """Return the changes of some terms' sums at a fixed x, for rows of changes of m."""
        moved = differences[:, :, None] * times(mapped, part.weights_by_mapped)
        if not self._is_certain:
            stresses = self._stresses.weights[:, None] * mapped[:, self._stresses.index]
            moved -= part.weights * times(stresses, part.terms.of_stresses)
        return times(moved, part.terms.into)

    def vjp(self, weights: Floats) -> Floats:
        model, pairs = self._model, self._model.operator.pairs
        seeds = np.zeros((len(model.operator.places), *model.pair_weights.shape[1:]))
        np.add.at(seeds, pairs.places, model.pair_weights * weights[pairs.observations, None, None])
        seeds = seeds.transpose(1, 2, 0)
        adjoints = self.at.solve(times(seeds, self.at.observed.by_state.T))
        gradient = np.zeros((1, len(self.at.map.mapped)))
        for part, differences, on_terms in self._on_terms(seeds, adjoints):
            gradient += (on_terms * differences).sum(axis=(0, 1)) @ part.weights_by_mapped
            if not self._is_certain:
                on_stresses = self._on_stresses(part, on_terms) * self._stresses.weights
                gradient += self._to_mapped(on_stresses.sum(axis=(0, 1))[None])
        return self.at.map.pull(gradient)[0]

    def jacobian(self, rows: Ints) -> Floats:
        partition = self._model.parameters.partition
        return partition.build(len(rows), lambda some: self._gradients(rows[some]))

    def _gradients(self, observations: Ints) -> Floats:
        """Return whole rows of J. An adjoint for each place and pole serves all times and tests."""
        model, pairs = self._model, self._model.operator.pairs
        found = np.zeros((len(observations), len(self.at.map.mapped)))
        every = np.arange(len(pairs.places))
        used = scatter(pairs.observations, every, (len(model.operator), len(every)))
        used = used[observations].tocoo()
        places = pairs.places[used.col]
        needed = np.unique(places)
        for some in blocks(len(needed), max(1, _BATCH // self.x[:, 0].size)):
            sides = self.at.observed.by_state[needed[some]].toarray()
            solved = self.at.solve(np.broadcast_to(sides, (len(self.x), *sides.shape)))
            for place, adjoints in zip(needed[some], solved.transpose(1, 0, 2), strict=True):
                seeds = np.zeros((len(adjoints), 1, len(model.operator.places)))
                seeds[..., place] = 1
                weights = model.pair_weights[used.col[places == place]]
                rows = used.row[places == place]
                for part in self._on_terms(seeds, adjoints[:, None]):
                    found[rows] += self._weighted_gradients(weights, *part)
        return self.at.map.pull(found)

    def _weighted_gradients(
        self, weights: Floats, part: TermsAt, differences: Floats, on_terms: Floats
    ) -> Floats:
        """Return one part's gradients by m, for weights (pairs, poles, cases) at one place."""
        by_weights = np.zeros((len(weights), on_terms.shape[-1]))
        for case in np.flatnonzero(weights.any(axis=(0, 1))):
            own = np.flatnonzero(weights[:, :, case].any(axis=1))
            by_weights[own] += weights[own, :, case] @ (on_terms[:, 0] * differences[:, case])
        gradients = by_weights @ part.weights_by_mapped
        if not self._is_certain:
            on_stresses = self._on_stresses(part, on_terms[:, 0])
            for case in np.flatnonzero(self._stresses.weights.any(axis=1)):
                own = weights[:, :, case] @ on_stresses * self._stresses.weights[case]
                gradients += self._to_mapped(own)
        return gradients

    def _on_terms(self, seeds: Floats, adjoints: Floats) -> list[tuple[TermsAt, Floats, Floats]]:
        """Return each part with its differences, and the objective's derivative by its terms."""
        parts = [(self.at.observed, self._at_places, seeds)]
        parts += [(part, d, -scales[..., None] * adjoints) for part, scales, d in self._parts]
        return [(part, d, times(each, part.terms.transposes[2])) for part, d, each in parts]

    def _on_stresses(self, part: TermsAt, on_terms: Floats) -> Floats:
        return -times(on_terms * part.weights, part.terms.transposes[1])

    def _to_mapped(self, by_stresses: Floats) -> Floats:
        index, size = self._stresses.index, len(self.at.map.mapped)
        return np.array([np.bincount(index, each, size) for each in by_stresses])


def _poles_for(cases: Sequence[LoadCase], wanted: Floats) -> Poles | None:
    wanted = wanted[wanted > 0]
    if len(wanted) == 0:
        return None
    changes = np.unique(np.concatenate([[0.0], *(case.scale.times for case in cases)]))
    lags = wanted - changes[np.searchsorted(changes, wanted) - 1]
    return Poles(float(lags.min()), float(wanted.max()))
