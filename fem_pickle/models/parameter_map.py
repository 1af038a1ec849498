"""The parameter map leads from the parameters to every coefficient of a model, in two steps.

The parameters are log_k and standard normal values z. They first give the *mapped* vector m: k in
each cell, then the departures of the uncertain inputs from their given values. Each coefficient is
then affine in one entry of m, so an engine needs only its derivatives by m.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.parameters import Quantity
from fem_pickle.models.smooth_fields import smooth_modes
from fem_pickle.models.spaces import Cells, ScalarParameter

# The inflow that a model lacks has this name among the parameters and in a budget.
UNEXPLAINED = "unexplained"


@dataclass(frozen=True)
class Coefficient:
    """A coefficient is base + weights × m[index]. A part is one number, or one for each place."""

    base: Any
    index: Any
    weights: Any = 1.0

    @classmethod
    def constant(cls, values: Floats) -> "Coefficient":
        return cls(values, np.zeros(len(values), int), np.zeros(len(values)))

    @classmethod
    def joined(cls, parts: Sequence["Coefficient"]) -> "Coefficient":
        columns = zip(*(np.broadcast_arrays(*vars(each).values()) for each in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def value(self, mapped: Floats) -> Floats:
        return self.base + self.weights * mapped[..., self.index]

    def take(self, places: Ints) -> "Coefficient":
        return Coefficient(*(a[places] if np.ndim(a) else a for a in vars(self).values()))

    def simplest(self) -> "Coefficient | Floats | float":
        """Return a plain array or number if nothing is uncertain, which saves its derivatives."""
        if np.any(self.weights):
            return self
        return float(self.base[0]) if len(self.base) and np.ptp(self.base) == 0 else self.base


@dataclass(frozen=True)
class KroneckerRoot:
    """The root outer ⊗ inner of a covariance, such as space ⊗ time. An int is an identity."""

    outer: Floats | int
    inner: Floats

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = (self.outer,) * 2 if isinstance(self.outer, int) else self.outer.shape
        return rows * self.inner.shape[0], columns * self.inner.shape[1]

    def transposed(self) -> "KroneckerRoot":
        outer = self.outer if isinstance(self.outer, int) else self.outer.T
        return KroneckerRoot(outer, self.inner.T)

    def apply(self, rows: Floats) -> Floats:
        """Return its product with each row."""
        found = rows.reshape(-1, self.inner.shape[1]) @ self.inner.T
        if not isinstance(self.outer, int):
            found = found.reshape(len(rows), self.outer.shape[1], len(self.inner))
            found = np.tensordot(found, self.outer, (1, 1)).transpose(0, 2, 1)
        return found.reshape(len(rows), self.shape[0])

    @cached_property
    def matrix(self) -> sparse.coo_array:
        outer = sparse.eye_array(self.outer) if isinstance(self.outer, int) else self.outer
        return sparse.coo_array(sparse.kron(sparse.coo_array(outer), self.inner))


@dataclass(frozen=True)
class _Block:
    """A block's entries of m are offsets root @ z, or multipliers exp(root @ z) less one."""

    entries: slice
    parameters: Ints
    root: KroneckerRoot
    are_offsets: bool


class ParameterMap:
    """The map is built by adding scalars and correlated blocks, in the order of the parameters.

    Attributes:
        exponentiates: Whether m begins with k, or else with the fields as they are.
        listed: The entries of blocks that are reported one by one, by their index in m.
    """

    def __init__(self, cells: int, exponentiates: bool = True) -> None:
        self.cells = self.size = cells
        self.exponentiates = exponentiates
        self.scalars: list[ScalarParameter] = []
        self.listed: dict[int, ScalarParameter] = {}
        self.blocks: list[_Block] = []
        self.direct: dict[str, tuple[int, int]] = {}  # a scalar's index in m and in the parameters
        self._varying: dict[Quantity, Ints] = {}

    def add_scalar(self, scalar: ScalarParameter) -> int:
        """Add a scalar, unless its name is taken. Return the index of its departure in m."""
        if scalar.name not in self.direct:
            self.direct[scalar.name] = self.size, self.cells + len(self.scalars)
            self.scalars.append(scalar)
            self.size += 1
        return self.direct[scalar.name][0]

    def add_block(
        self, name: str, root: KroneckerRoot, are_offsets: bool, shared: Sequence[int] = ()
    ) -> Ints:
        """Add correlated offsets or multipliers, and return their indices in m.

        The root's first columns belong to the existing parameters `shared`, the rest to new ones.
        """
        count, modes = root.shape[0], root.shape[1] - len(shared)
        parameters = np.r_[np.array(shared, int), self.cells + len(self.scalars) + np.arange(modes)]
        entries = slice(self.size, self.size + count)
        self.blocks.append(_Block(entries, parameters, root, are_offsets))
        mode = ScalarParameter(name, 0.0, 1.0, meaning="mode")
        self.scalars += [replace(mode, name=f"{name}.{n}") for n in range(modes)]
        self.size += count
        return np.arange(entries.start, entries.stop)

    def add_varying(self, quantities: Sequence[Quantity], cells: Cells) -> None:
        """Add a block for each quantity that differs by entry or is a field.

        Quantities of one name, such as the rows of a table, share a block. One that is already a
        scalar keeps that as its overall level, and varies about it by a factor of e at most.
        """
        for name in dict.fromkeys(each.name for each in quantities if each.each):
            group = [each for each in quantities if each.name == name]
            first, points = group[0], np.vstack([each.points for each in group])
            assert first.prior is not None
            are_offsets = first.prior.factor == 1
            std = first.prior.std if are_offsets else math.log(first.prior.factor)
            if first.each == "entry":
                root = KroneckerRoot(len(points), np.array([[std]]))
                indices = self.add_block(name, root, are_offsets)
                meaning: Any = "offset" if are_offsets else "factor"
                own = replace(first.prior, centre=float(not are_offsets), meaning=meaning)
                for n, index in enumerate(indices.tolist(), 1):
                    self.listed[index] = replace(own, name=f"{name}.entry.{n}")
            else:
                modes, shared = smooth_modes(points, cells, first.length), []
                if name in self.direct:
                    modes = np.c_[np.ones(len(points)), min(1, 1 / std) * modes]
                    shared = [self.direct[name][1]]
                root = KroneckerRoot(1, std * modes)
                indices = self.add_block(f"{name}.mode", root, are_offsets, shared)
            ends = np.cumsum([len(each.given) for each in group])
            self._varying |= zip(group, np.split(indices, ends[:-1]), strict=True)

    def add_inflows(self, root: Floats) -> Ints:
        """Add the unexplained inflows root @ z, for new parameters z, and return their indices."""
        return self.add_block(f"{UNEXPLAINED}.mode", KroneckerRoot(1, root), are_offsets=True)

    def assign(self, quantity: Quantity, indices: Ints) -> None:
        """Let a quantity follow these entries of m, one for each of its places."""
        self._varying[quantity] = indices

    def copy(self) -> "ParameterMap":
        """Return a copy, to which parameters can be added without changing this map."""
        other = copy(self)
        vars(other).update({name: copy(each) for name, each in vars(self).items()})
        return other

    def prior_of(self, quantity: Quantity) -> ScalarParameter | None:
        """Return the scalar of a quantity's name, or else the quantity's own prior."""
        found = self.direct.get(quantity.name)
        return self.scalars[found[1] - self.cells] if found else quantity.prior

    def coefficient(self, quantity: Quantity) -> Coefficient:
        """Return the total of a quantity at each of its places."""
        if (prior := self.prior_of(quantity)) is None:
            return Coefficient.constant(quantity.totals)
        if quantity in self._varying:
            index, scales = self._varying[quantity], prior.factor != 1
        else:
            index = np.full(len(quantity.given), self.direct[quantity.name][0])
            scales = prior.meaning == "factor"
        return Coefficient(quantity.totals, index, quantity.totals if scales else quantity.sizes)

    def neutral(self) -> Floats:
        """Return m where log_k and every z are zero."""
        return np.r_[
            np.full(self.cells, 1.0 * self.exponentiates), np.zeros(self.size - self.cells)
        ]

    @np.errstate(over="ignore")  # the solve reports an overflow
    def apply(self, values: Floats) -> Floats:
        """Return m for vectors of parameters in the last index."""
        mapped = np.empty((*values.shape[:-1], self.size))
        link = np.exp if self.exponentiates else np.positive
        link(values[..., : self.cells], out=mapped[..., : self.cells])
        for index, parameter in self.direct.values():
            scalar = self.scalars[parameter - self.cells]
            mapped[..., index] = scalar.at(values[..., parameter]) - scalar.centre  # type: ignore[arg-type]
        for block in self.blocks:
            moved = block.root.apply(np.atleast_2d(values[..., block.parameters]))
            mapped[..., block.entries] = moved if block.are_offsets else np.exp(moved) - 1
        return mapped

    def at(self, values: Floats) -> "LinearisedMap":
        return LinearisedMap(self, values)


class LinearisedMap:
    """The mapped vector m at one vector of parameters p, with products by dm/dp."""

    def __init__(self, parameter_map: ParameterMap, values: Floats) -> None:
        self._map, self._count, cells = parameter_map, len(values), parameter_map.cells
        self.mapped = parameter_map.apply(values)
        self.slopes = (
            self.mapped.copy() if parameter_map.exponentiates else np.ones(len(self.mapped))
        )
        for index, parameter in parameter_map.direct.values():
            self.slopes[index] = parameter_map.scalars[parameter - cells].slope(values[parameter])
        for block in parameter_map.blocks:
            self.slopes[block.entries] = 1 if block.are_offsets else self.mapped[block.entries] + 1

    def push(self, changes: Floats) -> Floats:
        """Return the changes of m for rows of changes of the parameters."""
        indices, parameters = self._direct()
        moved = np.empty((len(changes), len(self.mapped)))
        moved[:, indices] = changes[:, parameters]
        for block in self._map.blocks:
            moved[:, block.entries] = block.root.apply(changes[:, block.parameters])
        return moved * self.slopes

    def pull(self, gradients: Floats) -> Floats:
        """Return gradients by the parameters, for rows of gradients by m."""
        indices, parameters = self._direct()
        gradients, pulled = gradients * self.slopes, np.zeros((len(gradients), self._count))
        pulled[:, parameters] = gradients[:, indices]
        for block in self._map.blocks:
            root = block.root.transposed()
            pulled[:, block.parameters] += root.apply(gradients[:, block.entries])
        return pulled

    def chain(self, by_mapped: sparse.csr_array) -> sparse.csr_array:
        """Return a sparse derivative by the parameters, from that by m."""
        if not self._map.exponentiates and self._map.size == self._map.cells:
            return by_mapped
        parts = by_mapped.data * self.slopes[by_mapped.indices], by_mapped.indices, by_mapped.indptr
        scaled = sparse.csr_array(parts, by_mapped.shape)
        if not self._map.blocks:
            return scaled
        indices, parameters = self._direct()
        entries = [(np.ones(len(indices)), indices, parameters)]
        for block in self._map.blocks:
            root = block.root.matrix
            entries.append((root.data, block.entries.start + root.row, block.parameters[root.col]))
        data, *places = map(np.concatenate, zip(*entries, strict=True))
        return scaled @ sparse.csr_array((data, places), (len(self.mapped), self._count))

    def _direct(self) -> Ints:
        """Return the entries of m that follow one parameter, and those parameters."""
        scalars = np.array(list(self._map.direct.values()), int).reshape(-1, 2).T
        return np.hstack([np.tile(np.arange(self._map.cells), (2, 1)), scalars])
