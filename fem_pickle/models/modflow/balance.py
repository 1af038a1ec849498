"""The water balance of each time step is put together from the laws of the packages."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import SolveError
from fem_pickle.models.engines.laws import Law, State, total
from fem_pickle.models.engines.steps import Step
from fem_pickle.models.modflow import conductance, storage, stresses
from fem_pickle.models.modflow.inflows import inflow_law
from fem_pickle.models.modflow.inputs import Inputs, Package
from fem_pickle.models.modflow.multipliers import Multipliers
from fem_pickle.models.modflow.streams import Stream
from fem_pickle.models.parameter_map import UNEXPLAINED, Coefficient

# A drained cell may have no flow that depends on its head. This share of its conductance then
# keeps the head where it was.
_HOLDING = 1e-11
TOLERANCE = 1e-10
_MOST_PATTERNS = 30
# The law that keeps the heads of cells that are cut off from every boundary has this name.
_CUT_OFF = "cut off"


@dataclass(frozen=True)
class PackageFlows:
    """One package's flows in a time step. The law of CHD gives its heads in their place."""

    law: Law
    names: np.ndarray | None = None  # the boundname at each place
    rows: Ints | None = None  # and the entry, which for a stream is the reach
    is_held: bool = False


@dataclass(frozen=True)
class StepBalance:
    """A time step, with its flows by package and between cells, as a budget needs them."""

    step: Step
    terms: Sequence[PackageFlows]
    connections: Sequence[Law]
    is_wet: Bools

    @property
    def is_free(self) -> Bools:
        """Mark the cells whose heads follow from the flows: not fixed, dry or cut off."""
        found = self.is_wet.copy()
        for law in (self.step.held, *(each for each in self.step.laws if each.name == _CUT_OFF)):
            found[[] if law is None else law.into] = False
        return found

    def inflows(self, states: Sequence[Floats], mapped: Floats) -> list[tuple[str, Floats]]:
        """Return the name of each term of the budget, and its inflow at each of its places."""
        # A fixed head supplies whatever leaves its cell for another.
        supplied = -total(self.connections, len(states[0]), states, mapped)
        return [
            (t.law.name, supplied[t.law.into] if t.is_held else t.law.flows(states, mapped))
            for t in self.terms
        ]


class Balance:
    """The balance makes each step's laws. Its state is the heads, then the streams' flows."""

    def __init__(self, inputs: Inputs, multipliers: Multipliers, lags: bool = False) -> None:
        """Take `lags` to hold the saturated thickness fixed in derivatives, as Picard does."""
        self.inputs, self.multipliers, self._lags = inputs, multipliers, lags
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

    def of_step(self, n: int, is_wet: Bools) -> StepBalance:
        """Return the balance of step n, in which these cells are wet."""
        key, known = np.flatnonzero(~is_wet).tobytes(), self._by_dry_cells
        known[key] = self._made = known.pop(key, {})
        if len(known) > _MOST_PATTERNS:
            del known[next(iter(known))]
        return self._once(("step", n), lambda: self._of_step(n, is_wet))

    def _once[T](self, key: Hashable, make: Callable[[], T]) -> T:
        """Make a thing once for all steps in which the same cells are dry."""
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def _of_step(self, n: int, is_wet: Bools) -> StepBalance:
        inputs, timing, period = self.inputs, self.inputs.timing, int(self.inputs.timing.periods[n])
        barriers = inputs.barriers[period]
        connections = self._once(
            ("connections", id(barriers)),
            lambda: conductance.connections(inputs, is_wet, barriers, self.multipliers, self._lags),
        )

        def terms_of(is_held: bool, is_open: Bools) -> tuple[list[PackageFlows], list[Law]]:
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
        free_cells = is_free.tobytes()
        if inputs.storage is not None and not timing.is_steady[period]:
            stored = inputs.storage
            indices = [self.multipliers.of_array(name) for name in ("ss", "sy")]
            releases = self._once(
                ("storage", free_cells), lambda: storage.releases(inputs, stored, is_free, *indices)
            )
            terms += [
                PackageFlows(storage.lasting(law, float(timing.lengths[n]))) for law in releases
            ]
        laws += self._once(
            ("holding", period),
            lambda: self._holding_laws(connections, terms, is_free, is_wet, period),
        )
        if parts := self.multipliers.inflows:
            law = self._once((UNEXPLAINED, free_cells), lambda: inflow_law(inputs, parts, is_free))
            terms += [PackageFlows(law)] * bool(len(law.into))
        laws = [*connections, *(term.law for term in terms), *laws]
        label = f"in stress period {period + 1}, at time {timing.ends[n]:g}"
        step = Step(laws, self._held(heads, is_wet), label=label)
        return StepBalance(step, [*heads, *terms], connections, is_wet)

    def _package(
        self, package: Package, n: int, is_wet: Bools, is_open: Bools
    ) -> tuple[PackageFlows, list[Law]]:
        period = int(self.inputs.timing.periods[n])
        entries = package.periods[period]
        assert entries is not None
        columns = package.at(entries, n)
        indices = self.multipliers.of_entries(package, entries, period)
        cells = stresses.wet_cells(self.inputs, package, entries.cells, is_wet)
        if package.kind == "sfr":
            leakage, reaches, routing = self.streams[package.name].laws(cells, columns, indices)
            return PackageFlows(leakage, entries.names[reaches], reaches), routing
        kept = np.flatnonzero((cells >= 0) & is_open[cells])
        columns = {name: values[kept] for name, values in columns.items()}
        law = stresses.stress(self.inputs, package, cells[kept], columns, indices.of(kept))
        return PackageFlows(law, entries.names[kept], kept, package.kind == "chd"), []

    def _held(self, heads: Sequence[PackageFlows], is_wet: Bools) -> Law | None:
        """Return the law that holds fixed heads, and dry cells at their bottoms."""
        dry = np.flatnonzero(~is_wet)
        parts = [(self.inputs.layout.bottom[dry], dry)]
        parts += [(term.law.inputs[0], term.law.into) for term in heads]  # type: ignore[misc]
        cells = np.concatenate([into for _, into in parts])
        if len(cells) == 0:
            return None
        levels = [a if isinstance(a, Coefficient) else Coefficient.constant(a) for a, _ in parts]
        return Law(lambda level: level, (Coefficient.joined(levels),), cells)

    def _holding_laws(
        self,
        connections: Sequence[Law],
        terms: Sequence[PackageFlows],
        is_free: Bools,
        is_wet: Bools,
        period: int,
    ) -> list[Law]:
        """Return laws that keep heads where they were if no flow decides them, as MODFLOW does."""
        from scipy.sparse.csgraph import connected_components

        layout, aquifer, found = self.inputs.layout, self.inputs.aquifer, []
        typical = aquifer.k * layout.thickness + aquifer.k33 * layout.areas / layout.thickness
        if self.inputs.is_newton and len(cells := np.flatnonzero(aquifer.is_convertible)):
            found.append(
                Law(
                    lambda now, then, z, c: c * (np.minimum(then, z) - np.minimum(now, z)),
                    (
                        State(cells),
                        State(cells, 1),
                        layout.bottom[cells],
                        _HOLDING * typical[cells],
                    ),
                    cells,
                )
            )
        ends = [np.array([law.into, law.out_of]) for law in connections]
        pairs = np.hstack([np.empty((2, 0), int), *ends])
        graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (self.cells,) * 2)
        islands = self._once(
            id(connections), lambda: connected_components(graph, directed=False)[1]
        )
        has_level = np.zeros(self.cells, bool)
        has_level[islands[~is_free]] = True
        rates, mapped = np.zeros(self.cells), self.multipliers.parameter_map.neutral()
        for law in (term.law for term in terms):
            if any(isinstance(each, State) for each in law.inputs):
                has_level[islands[law.into]] = True
            else:
                rates += np.bincount(law.into, np.abs(law.flows([], mapped)), self.cells)
        if len(loose := np.flatnonzero(~has_level[islands] & is_wet)):
            for cell in loose[rates[loose] > 0][:1]:
                raise SolveError(
                    f"In stress period {period + 1}, water enters or leaves at "
                    f"{layout.describe(layout.nodes[cell])}, but no fixed head, boundary or "
                    "storage is connected to that cell, so its head is not determined. Add a "
                    "boundary there, or set IDOMAIN to 0."
                )
            given = State(loose), State(loose, 1), 1e-6 * typical[loose]
            found.append(Law(lambda now, then, c: c * (then - now), given, loose, name=_CUT_OFF))
        return found
