"""Uncertain packages and arrays enter the parameter map, as multipliers and as offsets."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.engines.laws import Input
from fem_pickle.models.modflow.inputs import Entries, Inputs, Package
from fem_pickle.models.modflow.priors import ARRAYS, KEY, PackagePrior, Priors
from fem_pickle.models.parameter_map import Coefficient, KroneckerRoot, ParameterMap
from fem_pickle.models.spaces import ScalarParameter

type FieldRoot = Callable[[Floats, float | None], Floats]
"""Takes points in plan and any length. Returns a root of their correlations, (points, modes)."""


@dataclass(frozen=True)
class Indices:
    """Where some entries' multipliers, less one, and their offsets lie in the mapped vector."""

    factors: Ints | None = None
    offsets: Ints | None = None

    def of(self, some: Ints) -> "Indices":
        return Indices(*(None if each is None else each[some] for each in vars(self).values()))


def scaled(values: Floats, indices: Ints | None) -> Input:
    return values if indices is None else Coefficient(values, indices, values)


def shifted(values: Floats, indices: Ints | None) -> Input:
    return values if indices is None else Coefficient(values, indices)


class Multipliers:
    """A MODFLOW model's parameter map has its parameters in the order of `priors`.

    Attributes:
        unexplained: The inflow to each cell that an earlier estimate left unexplained, if any.
        inflows: The parts whose sum is each cell's unexplained inflow, given or estimated.
    """

    def __init__(
        self,
        inputs: Inputs,
        priors: Priors,
        field_root: FieldRoot,
        unexplained: Floats | None = None,
    ) -> None:
        self.inputs, self.priors, self.field_root = inputs, priors, field_root
        self.parameter_map, self.unexplained = ParameterMap(len(inputs.start)), unexplained
        self.inflows = [] if unexplained is None else [Coefficient.constant(unexplained)]
        self._tables: dict[tuple[str, bool], tuple[Ints, Ints]] = {}
        self._add_priors(priors)

    def with_priors(self, further: Priors) -> Self:
        """Return a copy with further uncertain inputs, whose parameters come last."""
        other = self._copy()
        other.priors = {**self.priors, **further}
        other._add_priors(further)
        return other

    def with_inflows(self, spread: sparse.csr_array, root: Floats) -> Self:
        """Return a copy with the inflows spread @ root @ z to the cells, for new parameters z."""
        other, counts = self._copy(), np.diff(spread.indptr)
        indices = other.parameter_map.add_inflows(root)
        # A coefficient follows one entry of m, so part n has the nth entry of each row of `spread`.
        for n in range(counts.max()):
            entries = np.where(n < counts, spread.indptr[:-1] + n, 0)
            index, weights = indices[spread.indices[entries]], spread.data[entries] * (n < counts)
            other.inflows.append(Coefficient(np.zeros(len(counts)), index, weights))
        return other

    def _copy(self) -> Self:
        other = copy(self)
        other.parameter_map, other.inflows = self.parameter_map.copy(), list(self.inflows)
        other._tables = dict(self._tables)
        return other

    def _add_priors(self, priors: Priors) -> None:
        packages, cells = {each.name: each for each in self.inputs.packages}, len(self.inputs.start)
        for name, (key, prior) in priors.items():
            members = np.arange(cells) if name in ARRAYS else _members(packages[name], cells)
            for is_factor, width in ((True, prior.factor), (False, prior.std)):
                if width is not None:
                    label = f"{KEY}.{key}" + ("" if is_factor else ".level")
                    table = self._add(label, prior, width, is_factor, members)
                    self._tables[name, is_factor] = members, table

    def of_array(self, name: str) -> Ints | None:
        """Return the index of each cell's multiplier, or None if the array is certain."""
        return self._tables[name, True][1][:, 0] if (name, True) in self._tables else None

    def of_entries(self, package: Package, entries: Entries, period: int) -> Indices:
        """Return the indices of a package's entries in one stress period."""

        def indices(is_factor: bool) -> Ints | None:
            if (package.name, is_factor) not in self._tables:
                return None
            members, table = self._tables[package.name, is_factor]
            rows = np.searchsorted(members, _identities(entries, len(self.inputs.start)))
            return table[rows, min(period, table.shape[1] - 1)]

        return Indices(indices(True), indices(False))

    def _add(
        self, label: str, prior: PackagePrior, width: float, is_factor: bool, members: Ints
    ) -> Ints:
        """Add the parameters of one prior, and return indices of shape (members, periods or 1)."""
        layout, cells = self.inputs.layout, members % len(self.inputs.start)
        scalar = ScalarParameter(label, 0.0, std=width, meaning="offset")
        if is_factor:
            scalar = ScalarParameter(label, 1.0, factor=width, meaning="factor")
        if not prior.each:
            return np.full((len(members), 1), self.parameter_map.add_scalar(scalar))
        periods = np.arange(len(self.inputs.timing.is_steady) if "period" in prior.each else 1)
        apart = np.abs(periods[:, None] - periods) / (prior.correlation or 1e-3)
        in_time = np.linalg.cholesky(np.exp(-apart) + 1e-12 * np.eye(len(periods)))
        in_time *= np.log(width) if is_factor else width

        def add(name: str, in_space: Floats | int) -> Ints:
            root = KroneckerRoot(in_space, in_time)
            return self.parameter_map.add_block(name, root, not is_factor).reshape(-1, len(periods))

        if "cell" in prior.each:
            table = np.empty((len(members), len(periods)), int)
            for layer in np.unique(layout.layers[cells]):
                inside = layout.layers[cells] == layer
                own, rows = np.unique(cells[inside], return_inverse=True)
                root = self.field_root(layout.node_points[layout.nodes[own], :2], prior.length)
                table[inside] = add(f"{label}.layer.{layer + 1}", root)[rows]
            return table
        groups: Any = members if "entry" in prior.each else np.zeros(len(members), int)
        groups = layout.layers[cells] if "layer" in prior.each else groups
        groups, rows = np.unique(groups, return_inverse=True)
        indices = add(label, len(groups))
        for (row, period), index in np.ndenumerate(indices):
            name = label + f".layer.{groups[row] + 1}" * ("layer" in prior.each)
            if "entry" in prior.each:
                repeat, cell = divmod(int(groups[row]), len(layout.nodes))
                name += f".node.{layout.nodes[cell] + 1}" + f".{repeat + 1}" * (repeat > 0)
            name += f".period.{period + 1}" * ("period" in prior.each)
            self.parameter_map.listed[int(index)] = replace(scalar, name=name)
        return indices[rows]


def _members(package: Package, cells: int) -> Ints:
    """Return the identities of all entries that a package has in any period."""
    lists = {id(each): each for each in package.periods if each is not None}.values()
    return np.unique(np.concatenate([np.empty(0, int), *(_identities(e, cells) for e in lists)]))


def _identities(entries: Entries, cells: int) -> Ints:
    """Return a number for each entry, from its cell and how many entries precede it there."""
    # A reach that lies in no cell has no bed, so it may share the multiplier of any that does.
    own = np.where(entries.cells < 0, entries.cells.max(initial=0), entries.cells)
    order = np.argsort(np.where(entries.cells < 0, cells, own), kind="stable")
    repeats = np.zeros(len(own), int)
    placed = order[: np.sum(entries.cells >= 0)]
    repeats[placed] = np.arange(len(placed)) - np.searchsorted(own[placed], own[placed])
    return repeats * cells + own
