"""The laws of each time step, put together from the packages."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Bools, Ints
from fem_pickle.base.errors import SolveError
from fem_pickle.models.modflow import conductance, storage, stresses
from fem_pickle.models.modflow.factors import Factors
from fem_pickle.models.modflow.inputs import Inputs, Package
from fem_pickle.models.modflow.streams import Stream
from fem_pickle.models.stepping.history import History, Step
from fem_pickle.models.stepping.laws import Coefficient, Law, State

# A drained cell may have no flow that depends on its head. This share of its conductance then
# keeps the head where it was.
_ANCHOR = 1e-11
TOLERANCE = 1e-10
_MOST_PATTERNS = 30


@dataclass(frozen=True)
class Term:
    """What a package adds to the budget. Those of CHD have the heads as their flows."""

    law: Law
    names: np.ndarray | None = None  # the boundname at each place
    rows: Ints | None = None  # and the entry, which for a stream is the reach
    is_held: bool = False


@dataclass(frozen=True)
class Stage:
    """A step, with what a budget needs to know of it."""

    step: Step
    terms: Sequence[Term]
    links: Sequence[Law]
    is_wet: Bools


class Balance:
    """The state is the head in each cell, then the flows of each stream."""

    def __init__(self, inputs: Inputs, factors: Factors, lags: bool = False) -> None:
        """For `lags`, see `conductance.links`."""
        self.inputs, self.factors, self._lags = inputs, factors, lags
        self.streams: dict[str, Stream] = {}
        self.size = self.cells = len(inputs.start)
        for package in inputs.packages:
            if package.kind == "sfr":
                self.streams[package.name] = Stream(package, self.size)
                self.size += self.streams[package.name].size
        self.start = np.r_[inputs.start, np.zeros(self.size - self.cells)]
        self.floors = np.full(self.size, -np.inf)
        converts = np.flatnonzero(inputs.aquifer.is_convertible)
        self.floors[converts] = inputs.layout.bottom[converts]
        # Without NEWTON, a cell whose head is at its bottom or below leaves the model for good.
        self.can_dry = inputs.aquifer.is_convertible & (not inputs.is_newton)
        self.wet_at_start = ~self.can_dry | (inputs.start > inputs.layout.bottom)
        self._by_dry_cells: dict[bytes, dict[Hashable, Any]] = {}

    def history(self, steps: Sequence[Step], moments: Ints) -> History:
        return History(self.start, steps, moments, self.cells, self.floors, TOLERANCE)

    def stage(self, n: int, is_wet: Bools) -> Stage:
        key, known = np.flatnonzero(~is_wet).tobytes(), self._by_dry_cells
        known[key] = self._made = known.pop(key, {})
        if len(known) > _MOST_PATTERNS:
            del known[next(iter(known))]
        return self._once(("stage", n), lambda: self._stage(n, is_wet))

    def _once[T](self, key: Hashable, make: Callable[[], T]) -> T:
        """Steps with the same cells dry share whatever else has not changed."""
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def _stage(self, n: int, is_wet: Bools) -> Stage:
        inputs, timing, period = self.inputs, self.inputs.timing, int(self.inputs.timing.periods[n])
        barriers = inputs.barriers[period]
        links = self._once(
            ("links", id(barriers)),
            lambda: conductance.links(inputs, is_wet, barriers, self.factors, self._lags),
        )

        def terms_of(is_held: bool, is_open: Bools) -> tuple[list[Term], list[Law]]:
            found = [
                self._once(
                    (each.name, n if each.series.size else -1 - period),
                    lambda each=each: self._package(each, n, is_wet, is_open),  # type: ignore[misc]
                )
                for each in inputs.packages
                if (each.kind == "chd") == is_held and each.periods[period] is not None
            ]
            terms = [term for term, _ in found if len(term.law.into)]
            return terms, [law for _, others in found for law in others]

        heads, is_free = terms_of(True, is_wet)[0], is_wet.copy()
        for term in heads:
            is_free[term.law.into] = False
        terms, laws = terms_of(False, is_free)
        freedom = is_free.tobytes()
        if inputs.storage is not None and not timing.is_steady[period]:
            stored, knobs = inputs.storage, [self.factors.of_array(name) for name in ("ss", "sy")]
            releases = self._once(
                ("storage", freedom), lambda: storage.releases(inputs, stored, is_free, *knobs)
            )
            terms += [Term(storage.lasting(law, float(timing.lengths[n]))) for law in releases]
        laws += self._once(
            ("anchors", period), lambda: self._anchors(links, terms, is_free, is_wet, period)
        )
        laws = [*links, *(term.law for term in terms), *laws]
        label = f"in stress period {period + 1}, at time {timing.ends[n]:g}"
        step = Step(laws, self._held(heads, is_wet), label=label)
        return Stage(step, [*heads, *terms], links, is_wet)

    def _package(
        self, package: Package, n: int, is_wet: Bools, is_open: Bools
    ) -> tuple[Term, list[Law]]:
        period = int(self.inputs.timing.periods[n])
        entries = package.periods[period]
        assert entries is not None
        columns, dials = package.at(entries, n), self.factors.of_entries(package, entries, period)
        cells = stresses.wet_cells(self.inputs, package, entries.cells, is_wet)
        if package.kind == "sfr":
            leakage, reaches, routing = self.streams[package.name].laws(cells, columns, dials)
            return Term(leakage, entries.names[reaches], reaches), routing
        kept = np.flatnonzero((cells >= 0) & is_open[cells])
        columns = {name: values[kept] for name, values in columns.items()}
        law = stresses.stress(self.inputs, package, cells[kept], columns, dials.of(kept))
        return Term(law, entries.names[kept], kept, package.kind == "chd"), []

    def _held(self, heads: Sequence[Term], is_wet: Bools) -> Law | None:
        """Fixed heads, and dry cells at their bottoms."""
        dry = np.flatnonzero(~is_wet)
        parts = [(self.inputs.layout.bottom[dry], dry)]
        parts += [(term.law.inputs[0], term.law.into) for term in heads]  # type: ignore[misc]
        cells = np.concatenate([into for _, into in parts])
        if len(cells) == 0:
            return None
        levels = [
            (each.base, each.knobs, np.ones(len(into)))
            if isinstance(each, Coefficient)
            else (each, np.zeros(len(into), int), np.zeros(len(into)))
            for each, into in parts
        ]
        joined = Coefficient(*map(np.concatenate, zip(*levels, strict=True)))
        return Law(lambda level: level, (joined,), cells)

    def _anchors(
        self,
        links: Sequence[Law],
        terms: Sequence[Term],
        is_free: Bools,
        is_wet: Bools,
        period: int,
    ) -> list[Law]:
        """Heads that no flow decides stay where they were, as they do in MODFLOW."""
        from scipy.sparse.csgraph import connected_components

        layout, aquifer, found = self.inputs.layout, self.inputs.aquifer, []
        typical = aquifer.k * layout.thickness + aquifer.k33 * layout.areas / layout.thickness
        if self.inputs.is_newton and len(cells := np.flatnonzero(aquifer.is_convertible)):
            found.append(
                Law(
                    lambda now, then, z, c: c * (np.minimum(then, z) - np.minimum(now, z)),
                    (State(cells), State(cells, 1), layout.bottom[cells], _ANCHOR * typical[cells]),
                    cells,
                )
            )
        ends = [np.array([law.into, law.out_of]) for law in links]
        pairs = np.hstack([np.empty((2, 0), int), *ends])
        graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (self.cells,) * 2)
        islands = self._once(id(links), lambda: connected_components(graph, directed=False)[1])
        is_tied = np.zeros(self.cells, bool)
        is_tied[islands[~is_free]] = True
        rates, knobs = np.zeros(self.cells), self.factors.knobs.neutral()
        for law in (term.law for term in terms):
            if any(isinstance(each, State) for each in law.inputs):
                is_tied[islands[law.into]] = True
            else:
                rates += np.bincount(law.into, np.abs(law.flows([], knobs)), self.cells)
        if len(loose := np.flatnonzero(~is_tied[islands] & is_wet)):
            for cell in loose[rates[loose] > 0][:1]:
                raise SolveError(
                    f"In stress period {period + 1}, water enters or leaves at "
                    f"{layout.describe(layout.nodes[cell])}, but no fixed head, boundary or "
                    "storage is connected to that cell, so its head is not determined. Add a "
                    "boundary there, or set IDOMAIN to 0."
                )
            given = State(loose), State(loose, 1), 1e-6 * typical[loose]
            found.append(Law(lambda now, then, c: c * (then - now), given, loose))
        return found
