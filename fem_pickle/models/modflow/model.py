"""A MODFLOW model behind the model interface.

Its log_k is the departure from the logarithm of the model's own k, so that a prior of zero mean is
centred on that field. Its state is the head in each cell at the last step that is read.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import SolveError
from fem_pickle.models.digest import contents, digest
from fem_pickle.models.modflow import drying, stresses
from fem_pickle.models.modflow.balance import Balance
from fem_pickle.models.modflow.doubts import ARRAYS, Doubt, Doubts, fault_of
from fem_pickle.models.modflow.factors import Factors, FieldRoot
from fem_pickle.models.modflow.gauges import Gauges
from fem_pickle.models.modflow.inputs import Inputs, Package
from fem_pickle.models.spaces import Cells, States
from fem_pickle.models.stepping.history import History
from fem_pickle.models.stepping.model import SteppedModel, SteppedSolution
from fem_pickle.models.stepping.trajectory import Trajectory

_REMEMBERED = 3
_FREED = {name: Doubt(factor=3 if name == "sy" else 10) for name in ARRAYS}


@dataclass(frozen=True)
class Unknowns:
    """What is estimated, whatever is read. See `Factors`."""

    inputs: Inputs
    cells: Cells
    doubts: Doubts = field(default_factory=dict)
    field_root: FieldRoot = lambda points: np.eye(len(points))


@dataclass(frozen=True)
class Run:
    """The model with some further packages, and what is read of it."""

    gauges: Gauges
    scenario: Sequence[Package] = ()


@dataclass(frozen=True)
class Falls:
    """Differences of head around the readings: each one's step, reading, and weights on cells."""

    steps: Ints
    readings: Ints
    weights: sparse.csr_array

    @classmethod
    def joined(cls, parts: Sequence["Falls"]) -> "Falls | None":
        if not parts:
            return None
        steps, readings, weights = zip(*(vars(each).values() for each in parts), strict=True)
        return cls(np.concatenate(steps), np.concatenate(readings), sparse.vstack(weights, "csr"))


class ModflowModel(SteppedModel):
    """A state for each run."""

    def __init__(
        self,
        unknowns: Unknowns,
        runs: Sequence[Run],
        readings: int,
        falls: Falls | None = None,
        moments: Ints | None = None,
        freed: Doubts | None = None,
    ) -> None:
        """`moments` are the steps that make the state, if not the last that is read."""
        self.unknowns, self.runs, self._falls = unknowns, runs, falls
        inputs, cells, last = unknowns.inputs, unknowns.cells, max(r.gauges.steps for r in runs) - 1
        self._moments = np.array([last]) if moments is None else moments
        self.steps = 1 + max(last, int(self._moments.max()))
        self.factors = Factors(inputs, unknowns.doubts, unknowns.field_root, freed)
        self.balances = [
            Balance(replace(inputs, packages=[*inputs.packages, *run.scenario]), self.factors)
            for run in runs
        ]
        wet = [self.balances[0].wet_at_start] * self.steps
        histories = [self._history(state, wet) for state in range(len(runs))]
        held, levels = np.zeros(len(cells), bool), np.empty(0)
        if law := histories[0].steps[-1].held:
            held[law.into], levels = True, law.flows([], self.factors.knobs.neutral())
        states = States(len(runs), cells.centroids, cells.volumes, cells.partition, held, levels)
        states = states if moments is None else states.repeated(len(moments))
        super().__init__(cells, self.factors.knobs, histories, states, readings, self._hashes)
        self.wet: list[Sequence[Bools]] = [wet] * len(runs)  # in each step of the last solution
        self._solved: dict[bytes, tuple[SteppedSolution, list[Sequence[Bools]]]] = {}
        self._first = b""
        # Layers trade K along flat valleys. A gain of 0.1 moves nothing by half its error bar.
        self.least_gain = min(0.1, 1e-7 * len(cells) * self.steps)
        self._near: ModflowModel | None = None

    def linearise(self, values: Floats) -> SteppedSolution:
        """A search comes back to its last points, and again and again to the prior's mean."""
        key, known = values.tobytes(), self._solved
        if key not in known:
            if self._near is not None and self._guesses[0] is None:
                self._guesses = [self._near._guesses[0]] * len(self.runs)
            known[key] = super().linearise(values), list(self.wet)
        known[key] = found, wet = known.pop(key)
        for old in [*known][:-_REMEMBERED]:
            if old != self._first:
                del known[old]
        self._first, self.wet = self._first or key, list(wet)
        return found

    def further_fields(self, values: Floats) -> dict[str, Floats]:
        inputs, knobs = self.unknowns.inputs, self.knobs.at(values).knobs
        follows = knobs[: len(inputs.start)] if inputs.aquifer.k33_follows_k else 1.0
        own = {"k33": inputs.aquifer.k33 * follows}
        own |= {"ss": inputs.storage.ss, "sy": inputs.storage.sy} if inputs.storage else {}
        dials = {name: self.factors.of_array(name) for name in own}
        return {name: own[name] * (1 + knobs[d]) for name, d in dials.items() if d is not None}

    def dry_readings(self, values: Floats) -> Ints:
        """The heads that are read in a dry cell, and so are its bottom."""
        self.linearise(values)
        found = [np.empty(0, int)]
        for run, wet in zip(self.runs, self.wet, strict=True):
            for steps, readings, weights in run.gauges.heads:
                cells = np.ravel(abs(weights).argmax(axis=1)) if len(steps) else steps
                is_wet = [wet[max(n, 0)][cell] for n, cell in zip(steps, cells, strict=True)]
                found.append(readings[~np.array(is_wet, bool)])
        return np.unique(np.concatenate(found))

    def start_from(self, other: "ModflowModel | None") -> Self:
        """Begin its first solve at the last solution of another model of the same simulation."""
        self._near = other
        return self

    def alone(self) -> "ModflowModel":
        single = super().alone()
        single._solved, single.wet = {}, list(self.wet)
        return single

    def with_all_steps(self) -> "ModflowModel":
        other = super().with_all_steps()
        other._solved, other.wet = {}, list(self.wet)
        return other

    def trajectory(self, state: int, knobs: Floats) -> Trajectory:
        balance, history = self.balances[state], self.histories[state]
        if not balance.can_dry.any():
            return super().trajectory(state, knobs)
        try:
            found, is_wet = super().trajectory(state, knobs), balance.wet_at_start
            if not any(
                drying.has_dried(balance, states[0], is_wet, history.steps[n]).any()
                for n, states in found.states()
            ):
                self.wet[state] = [is_wet] * self.steps
                return found
        except SolveError:
            pass
        self.wet[state], guesses = drying.wet_cells(balance, knobs, self.steps)
        steps = self._history(state, self.wet[state]).steps
        return Trajectory(replace(history, steps=steps), knobs, self.readings, guesses)

    def variation(self, values: Floats) -> Floats | float:
        if (falls := self._falls) is None:
            return 0.0
        squares = np.zeros(len(falls.steps))
        for n, states in self.linearise(values).trajectories[0].states():
            if len(some := np.flatnonzero(falls.steps == n)):
                squares[some] = (falls.weights[some] @ states[0][: falls.weights.shape[1]]) ** 2
        counts = np.maximum(np.bincount(falls.readings, minlength=self.readings), 1)
        return np.sqrt(2 * np.bincount(falls.readings, squares, self.readings) / counts)

    def freed(self) -> "ModflowModel | None":
        inputs, doubts = self.unknowns.inputs, self.unknowns.doubts
        further = {}
        is_transient = not inputs.timing.is_steady[inputs.timing.periods[: self.steps]].all()
        for name, doubt in _FREED.items():
            if fault_of(inputs, name, "array", doubt) is None and (
                is_transient or name not in ("ss", "sy")
            ):
                further[name] = name, doubt
        spread = float(np.ptp(self.simulate(np.zeros(len(self.parameters))).states)) or 1.0
        for each in inputs.packages:
            factor = None if each.kind == "chd" else 3 if each.kind in ("wel", "rch", "evt") else 10
            std = spread / 2 if each.kind in stresses.LEVELS else None
            further[each.name] = (
                each.own_name if _is_key(each.own_name) else each.name,
                Doubt(factor=factor, std=std),
            )
        further = {name: each for name, each in further.items() if name not in doubts}
        if not further:
            return None
        unknowns = replace(self.unknowns, cells=self.parameters.cells)
        other = ModflowModel(unknowns, self.runs, self.readings, self._falls, freed=further)
        return other.start_from(self)

    def _history(self, state: int, wet: Sequence[Bools]) -> History:
        balance, gauges = self.balances[state], self.runs[state].gauges
        stages = (balance.stage(n, is_wet) for n, is_wet in enumerate(wet))
        steps = [replace(s.step, gauges=gauges.laws(balance, s, n)) for n, s in enumerate(stages)]
        return balance.history(steps, self._moments)

    def _hashes(self) -> dict[str, str]:
        doubts = {name: each.model_dump_json() for name, (_, each) in self.unknowns.doubts.items()}
        return {
            "the MODFLOW model": digest(contents(self.unknowns.inputs)),
            "modflow.uncertain": digest(contents(doubts)),
        }


def _is_key(name: str) -> bool:
    """Whether a package's own name can be written in a case file as it is."""
    return name.replace("_", "a").replace("-", "a").isalnum()
