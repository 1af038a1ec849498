"""All conditions of a problem form one table, with a row for each face or cell of each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError, suggest_name
from fem_pickle.grid.geometry import Grid
from fem_pickle.models.groundwater.placement import INFLOWS, ON_FACES, PlacedCondition
from fem_pickle.numerics.cholesky.symbolic import label_components


@dataclass(frozen=True)
class RadialWell:
    """A well with a radius, in a cell that is not fixed."""

    row: int
    state: int  # the state that alone pumps it, or 0 if all do
    cell: int
    point: Floats
    radius: float


class ConditionTable:
    """The table lists the problem's own conditions, and then those of each experiment.

    Attributes:
        added_in: For each condition, the state that alone has it, or 0 if all have it.
        values: The level or the inflow of each row.
        fixing_rows: The row that fixes u in each cell, or -1.
    """

    def __init__(
        self,
        grid: Grid,
        own: Sequence[PlacedCondition],
        experiments: Sequence[Sequence[PlacedCondition]],
    ) -> None:
        _refuse_overlaps(grid, own)
        for extra in [[], *experiments]:
            _refuse_namesakes([*own, *extra])
        self.grid, self.n_states = grid, 1 + len(experiments)
        self.conditions = [*own, *(each for extra in experiments for each in extra)]
        self.added_in = np.repeat(np.arange(self.n_states), [len(own), *map(len, experiments)])
        self.starts = np.cumsum([0, *(len(each.places) for each in self.conditions)])
        self.values = np.concatenate([np.empty(0), *(each.values for each in self.conditions)])
        self.fixing_rows = self._fixing_rows()
        self.fixed = self.fixing_rows >= 0
        self.wells = [
            RadialWell(rows[n], int(state), each.cells[n], each.wells[0][n], each.wells[1][n])
            for (each, rows), state in zip(self.with_rows(), self.added_in, strict=True)
            if each.wells is not None
            for n in np.flatnonzero((each.wells[1] > 0) & ~self.fixed[each.cells])
        ]

    def __len__(self) -> int:
        return len(self.values)

    def with_rows(self, *kinds: str) -> Iterator[tuple[PlacedCondition, Ints]]:
        """Yield all conditions, or those of some kinds, each with its rows."""
        for each, start in zip(self.conditions, self.starts, strict=False):
            if each.kind in kinds or not kinds:
                yield each, start + np.arange(len(each.places))

    def condition_of(self, row: int) -> PlacedCondition:
        return self.conditions[np.searchsorted(self.starts, row, side="right") - 1]

    def acting_in(self, state: int) -> list[PlacedCondition]:
        return [c for c, s in zip(self.conditions, self.added_in, strict=True) if s in (0, state)]

    def by_state(self) -> list[list[PlacedCondition]]:
        """Return the problem's own conditions, and then those that each experiment adds."""
        pairs = list(zip(self.conditions, self.added_in, strict=True))
        return [[each for each, s in pairs if s == state] for state in range(self.n_states)]

    def with_source(self, source: PlacedCondition) -> "ConditionTable":
        own, *added = self.by_state()
        return ConditionTable(self.grid, [*own, source], added)

    def levels(self) -> Floats:
        """Return the levels that conditions give, each at the least and the most of its series."""
        found = [np.empty(0)]
        for each in (each for each in self.conditions if each.kind not in INFLOWS):
            acts = slice(None) if each.conductances is None else each.conductances > 0
            scales = [1.0] if each.series is None else np.sort(each.series.values)[[0, -1]]
            found.append(np.outer(scales, each.values[acts]).ravel())
        return np.concatenate(found)

    def key_of(self, state: int, word: str | int, label: str) -> str:
        """Return the key of the condition that has a word as its name, its key or its `where`."""
        acting = self.acting_in(state)
        for attribute in ("name", "key", "where"):
            keys = list(dict.fromkeys(c.key for c in acting if getattr(c, attribute) == str(word)))
            if len(keys) == 1:
                return keys[0]
            if keys:
                raise InputError(
                    f"{label}: '{word}' is the place of {' and '.join(keys)}. Give the one that "
                    "you mean a name, and use that."
                )
        if any(str(word) in (each.name, each.key) for each in self.conditions):
            raise InputError(
                f"{label}: '{word}' belongs to an experiment. Set experiment to its name."
            )
        valid = [each.name or each.where or each.key for each in acting]
        raise InputError(
            f"{label}: no boundary or source is named '{word}'. {suggest_name(str(word), valid)}"
        )

    def refuse_floating(self) -> None:
        """Refuse a steady state in which some part of the mesh has nothing to fix its level."""
        grid = self.grid
        remedy = "a dirichlet or robin boundary, or a source of kind fixed or leakage"
        has_level = np.zeros(grid.n_cells, bool)
        for each in (each for each in self.conditions if each.kind not in INFLOWS):
            cells = each.cells if each.conductances is None else each.cells[each.conductances > 0]
            has_level[cells] = True
        if not has_level.any():
            raise InputError(f"Nothing fixes the level of u. Add {remedy}.")
        pairs = np.ascontiguousarray(grid.inner.cells.T)
        parts = label_components(grid.n_cells, pairs, pairs.shape[1])
        if (floating := ~np.isin(parts, parts[has_level])).any():
            raise InputError(
                f"{grid.label}: nothing fixes the level of u in a disconnected part of the mesh "
                f"({floating.sum()} cells, such as {grid.describe_cell(int(floating.argmax()))}). "
                f"Join it to the rest, remove it, or give it {remedy}."
            )

    def _fixing_rows(self) -> Ints:
        found, fixed = np.full(self.grid.n_cells, -1), list(self.with_rows("fixed"))
        for each, rows in fixed:
            found[each.cells] = rows
        for each, _ in fixed:
            faults = {
                "at different values": each.cells[self.values[found[each.cells]] != each.values]
            }
            if each.priors:
                others = [other.cells for other, _ in fixed if other is not each]
                twice = np.intersect1d(each.cells, np.concatenate([each.cells[:0], *others]))
                faults["once at an uncertain value"] = twice
            for fault, cells in faults.items():
                for cell in cells:
                    where = self.grid.describe_cell(cell)
                    raise InputError(
                        f"{each.label}: {where} is fixed twice, {fault}. Keep one of them."
                    )
        return found


def _refuse_overlaps(grid: Grid, conditions: Sequence[PlacedCondition]) -> None:
    taken: dict[int, str] = {}
    for each in conditions:
        for face in each.places.tolist() if each.kind in ON_FACES else ():
            if face in taken:
                raise InputError(
                    f"{each.label}: the face at {grid.describe(grid.outer.midpoints[face])} "
                    f"already has a condition, from {taken[face]}. Give each face one."
                )
            taken[face] = each.label


def _refuse_namesakes(conditions: Sequence[PlacedCondition]) -> None:
    keys = {each.key: each.key for each in conditions}
    for each in conditions:
        if each.name is not None and keys.setdefault(each.name, each.key) != each.key:
            raise InputError(
                f"{each.label}: the name '{each.name}' already stands for {keys[each.name]}. "
                "Rename one."
            )
