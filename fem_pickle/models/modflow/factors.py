"""Uncertain packages and arrays, as knobs: factors on their sizes and offsets of their levels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.modflow.doubts import ARRAYS, KEY, Doubt, Doubts
from fem_pickle.models.modflow.inputs import Entries, Inputs, Package
from fem_pickle.models.spaces import Number
from fem_pickle.models.stepping.knobs import Knobs, Root
from fem_pickle.models.stepping.laws import Coefficient, Input

# From world coordinates in plan to a root of their correlations, of shape (points, modes).
type FieldRoot = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Dials:
    """For some entries, the knobs of their factors less one, and of their offsets."""

    factors: Ints | None = None
    offsets: Ints | None = None

    def of(self, some: Ints) -> "Dials":
        return Dials(*(None if each is None else each[some] for each in vars(self).values()))


def scaled(values: Floats, knobs: Ints | None) -> Input:
    return values if knobs is None else Coefficient(values, knobs, values)


def shifted(values: Floats, knobs: Ints | None) -> Input:
    return values if knobs is None else Coefficient(values, knobs)


class Factors:
    """The knobs of a model, in the order of `doubts`, whose keys are arrays and `Package.name`.

    Attributes:
        listed: The factors and offsets of single periods, layers and entries, by knob.
    """

    def __init__(
        self,
        inputs: Inputs,
        doubts: Doubts,
        field_root: FieldRoot,
        freed: Doubts | None = None,
    ) -> None:
        """Each doubt comes with its key as the user wrote it. Those that are `freed` go last."""
        self.inputs, self.doubts, self._field_root = inputs, doubts, field_root
        self.knobs, self.listed = Knobs(len(inputs.start)), dict[int, Number]()
        self._tables: dict[tuple[str, bool], tuple[Ints, Ints]] = {}
        packages = {each.name: each for each in inputs.packages}
        for name, (key, doubt) in [*doubts.items(), *(freed or {}).items()]:
            if name in ARRAYS:
                members = np.arange(len(inputs.start))
            else:
                members = _members(packages[name], len(inputs.start))
            for is_factor, width in ((True, doubt.factor), (False, doubt.std)):
                if width is not None:
                    label = f"{KEY}.{key}" + ("" if is_factor else ".level")
                    table = self._add(label, doubt, width, is_factor, members)
                    self._tables[name, is_factor] = members, table

    def of_array(self, name: str) -> Ints | None:
        """For each cell."""
        return self._tables[name, True][1][:, 0] if (name, True) in self._tables else None

    def of_entries(self, package: Package, entries: Entries, period: int) -> Dials:
        def knobs(is_factor: bool) -> Ints | None:
            if (package.name, is_factor) not in self._tables:
                return None
            members, table = self._tables[package.name, is_factor]
            rows = np.searchsorted(members, _identities(entries, len(self.inputs.start)))
            return table[rows, min(period, table.shape[1] - 1)]

        return Dials(knobs(True), knobs(False))

    def _add(self, label: str, doubt: Doubt, width: float, is_factor: bool, members: Ints) -> Ints:
        """Knobs of shape (members, periods or 1)."""
        layout, cells = self.inputs.layout, members % len(self.inputs.start)
        number = Number(label, 0.0, std=width, meaning="offset")
        if is_factor:
            number = Number(label, 1.0, factor=width, meaning="factor")
        if not doubt.each:
            return np.full((len(members), 1), self.knobs.add_number(number))
        periods = np.arange(len(self.inputs.timing.is_steady) if "period" in doubt.each else 1)
        apart = np.abs(periods[:, None] - periods) / (doubt.correlation or 1e-3)
        in_time = np.linalg.cholesky(np.exp(-apart) + 1e-12 * np.eye(len(periods)))
        in_time *= np.log(width) if is_factor else width

        def add(name: str, in_space: Floats | int) -> Ints:
            knobs = self.knobs.add_factors(name, Root(in_space, in_time), not is_factor)
            return knobs.reshape(-1, len(periods))

        table = np.empty((len(members), len(periods)), int)
        if "cell" in doubt.each:
            for layer in np.unique(layout.layers[cells]):
                inside = layout.layers[cells] == layer
                own, rows = np.unique(cells[inside], return_inverse=True)
                root = self._field_root(layout.node_points[layout.nodes[own], :2])
                table[inside] = add(f"{label}.layer.{layer + 1}", root)[rows]
            return table
        groups: Any = members if "entry" in doubt.each else np.zeros(len(members), int)
        groups, rows = np.unique(
            layout.layers[cells] if "layer" in doubt.each else groups, return_inverse=True
        )
        knobs = add(label, len(groups))
        for (row, period), knob in np.ndenumerate(knobs):
            name = label + f".layer.{groups[row] + 1}" * ("layer" in doubt.each)
            if "entry" in doubt.each:
                repeat, cell = divmod(int(groups[row]), len(layout.nodes))
                name += f".node.{layout.nodes[cell] + 1}" + f".{repeat + 1}" * (repeat > 0)
            name += f".period.{period + 1}" * ("period" in doubt.each)
            self.listed[int(knob)] = replace(number, name=name)
        return knobs[rows]


def _members(package: Package, cells: int) -> Ints:
    lists = {id(each): each for each in package.periods if each is not None}.values()
    return np.unique(np.concatenate([np.empty(0, int), *(_identities(e, cells) for e in lists)]))


def _identities(entries: Entries, cells: int) -> Ints:
    """An entry is known from period to period by its cell, and by how many precede it there."""
    # A reach that lies in no cell has no bed, so it may share the knob of any that does.
    own = np.where(entries.cells < 0, entries.cells.max(initial=0), entries.cells)
    order = np.argsort(np.where(entries.cells < 0, cells, own), kind="stable")
    repeats = np.zeros(len(own), int)
    placed = order[: np.sum(entries.cells >= 0)]
    repeats[placed] = np.arange(len(placed)) - np.searchsorted(own[placed], own[placed])
    return repeats * cells + own
