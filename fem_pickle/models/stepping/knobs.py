"""The quantities through which the parameters enter the laws, in each of which those are linear."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.spaces import Number


@dataclass(frozen=True)
class Root:
    """The Kronecker product of two roots of covariances. A count stands for an identity."""

    outer: Floats | int
    inner: Floats

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = (self.outer,) * 2 if isinstance(self.outer, int) else self.outer.shape
        return rows * self.inner.shape[0], columns * self.inner.shape[1]

    def transposed(self) -> "Root":
        return Root(self.outer if isinstance(self.outer, int) else self.outer.T, self.inner.T)

    def apply(self, rows: Floats) -> Floats:
        """Its product with each row."""
        found = rows.reshape(-1, self.inner.shape[1]) @ self.inner.T
        if not isinstance(self.outer, int):
            found = found.reshape(len(rows), self.outer.shape[1], len(self.inner))
            found = np.tensordot(found, self.outer, (1, 1)).transpose(0, 2, 1)
        return found.reshape(len(rows), self.shape[0])

    def matrix(self) -> sparse.coo_array:
        outer = sparse.eye_array(self.outer) if isinstance(self.outer, int) else self.outer
        return sparse.coo_array(sparse.kron(sparse.coo_array(outer), self.inner))


@dataclass(frozen=True)
class _Factors:
    knobs: slice
    scores: slice  # of the parameters
    root: Root  # (knobs, scores): of the covariance of the factors' logarithms
    are_offsets: bool


class Knobs:
    """The first knobs are exp(log_k) in each cell. The others are zero at scores of zero."""

    def __init__(self, cells: int) -> None:
        self.cells = self.size = cells
        self.numbers: list[Number] = []
        self._singles: dict[str, tuple[int, int]] = {}  # the knob and the parameter, by name
        self._fields: list[_Factors] = []

    def add_number(self, number: Number) -> int:
        """The knob that is a number's departure from its centre. A name gets one alone."""
        if number.name not in self._singles:
            self._singles[number.name] = self.size, self.cells + len(self.numbers)
            self.numbers.append(number)
            self.size += 1
        return self._singles[number.name][0]

    def add_factors(self, name: str, root: Floats | Root, are_offsets: bool = False) -> Ints:
        """Knobs that are exp(root @ scores) − 1, for as many new scores as `root` has columns.

        Offsets are root @ scores itself.
        """
        root = root if isinstance(root, Root) else Root(1, root)
        (count, modes), first = root.shape, self.cells + len(self.numbers)
        knobs = slice(self.size, self.size + count)
        self._fields.append(_Factors(knobs, slice(first, first + modes), root, are_offsets))
        self.numbers += [Number(f"{name}.{n}", 0.0, 1.0, meaning="mode") for n in range(modes)]
        self.size += count
        return np.arange(knobs.start, knobs.stop)

    def neutral(self) -> Floats:
        """The knobs where log_k and all scores are zero."""
        return np.r_[np.ones(self.cells), np.zeros(self.size - self.cells)]

    def at(self, values: Floats) -> "Setting":
        knobs, slopes = np.empty((2, self.size))
        with np.errstate(over="ignore"):
            knobs[: self.cells] = slopes[: self.cells] = np.exp(values[: self.cells])
            for knob, index in self._singles.values():
                number, score = self.numbers[index - self.cells], values[index]
                knobs[knob], slopes[knob] = number.at(score) - number.centre, number.slope(score)
            for each in self._fields:
                moved = each.root.apply(values[None, each.scores])[0]
                slopes[each.knobs] = 1 if each.are_offsets else np.exp(moved)
                knobs[each.knobs] = moved if each.are_offsets else slopes[each.knobs] - 1
        singles = np.array(list(self._singles.values()), int).reshape(-1, 2).T
        direct = np.hstack([np.tile(np.arange(self.cells), (2, 1)), singles])
        return Setting(knobs, slopes, direct, self._fields, len(values))


@dataclass(frozen=True)
class Setting:
    """The knobs at one vector of parameters. Its methods take arrays of rows."""

    knobs: Floats
    slopes: Floats
    direct: Ints  # (2, pairs): knobs that follow one parameter, and that parameter
    fields: list[_Factors]
    parameters: int

    def push(self, changes: Floats) -> Floats:
        """The changes of the knobs for changes of the parameters."""
        moved = np.empty((len(changes), len(self.knobs)))
        moved[:, self.direct[0]] = changes[:, self.direct[1]]
        for each in self.fields:
            moved[:, each.knobs] = each.root.apply(changes[:, each.scores])
        return moved * self.slopes

    def pull(self, gradients: Floats) -> Floats:
        """Gradients by the parameters, from those by the knobs."""
        gradients, pulled = gradients * self.slopes, np.empty((len(gradients), self.parameters))
        pulled[:, self.direct[1]] = gradients[:, self.direct[0]]
        for each in self.fields:
            pulled[:, each.scores] = each.root.transposed().apply(gradients[:, each.knobs])
        return pulled

    def matrix(self) -> sparse.csr_array:
        """The derivative of the knobs by the parameters."""
        rows, columns, entries = [self.direct[0]], [self.direct[1]], [np.ones(len(self.direct[0]))]
        for each in self.fields:
            root = each.root.matrix()
            rows.append(each.knobs.start + root.row)
            columns.append(each.scores.start + root.col)
            entries.append(root.data)
        at = np.concatenate(rows), np.concatenate(columns)
        shape = len(self.knobs), self.parameters
        return sparse.csr_array((np.concatenate(entries) * self.slopes[at[0]], at), shape)
