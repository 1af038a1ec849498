"""The quantities through which the parameters enter the laws, in each of which those are linear."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.spaces import Number


@dataclass(frozen=True)
class _Factors:
    knobs: slice
    scores: slice  # of the parameters
    root: Floats  # (knobs, scores): of the covariance of the factors' logarithms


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

    def add_factors(self, name: str, root: Floats) -> Ints:
        """Knobs that are exp(root @ scores) − 1, for as many new scores as `root` has columns."""
        (count, modes), first = root.shape, self.cells + len(self.numbers)
        knobs = slice(self.size, self.size + count)
        self._fields.append(_Factors(knobs, slice(first, first + modes), root))
        self.numbers += [Number(f"{name}.{n}", 0.0, 1.0, meaning="mode") for n in range(modes)]
        self.size += count
        return np.arange(knobs.start, knobs.stop)

    def at(self, values: Floats) -> "Setting":
        knobs, slopes = np.empty((2, self.size))
        with np.errstate(over="ignore"):
            knobs[: self.cells] = slopes[: self.cells] = np.exp(values[: self.cells])
            for knob, index in self._singles.values():
                number, score = self.numbers[index - self.cells], values[index]
                knobs[knob], slopes[knob] = number.at(score) - number.centre, number.slope(score)
            for each in self._fields:
                slopes[each.knobs] = np.exp(each.root @ values[each.scores])
                knobs[each.knobs] = slopes[each.knobs] - 1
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
            moved[:, each.knobs] = changes[:, each.scores] @ each.root.T
        return moved * self.slopes

    def pull(self, gradients: Floats) -> Floats:
        """Gradients by the parameters, from those by the knobs."""
        gradients, pulled = gradients * self.slopes, np.empty((len(gradients), self.parameters))
        pulled[:, self.direct[1]] = gradients[:, self.direct[0]]
        for each in self.fields:
            pulled[:, each.scores] = gradients[:, each.knobs] @ each.root
        return pulled

    def matrix(self) -> sparse.csr_array:
        """The derivative of the knobs by the parameters."""
        rows, columns, entries = [self.direct[0]], [self.direct[1]], [np.ones(len(self.direct[0]))]
        for each in self.fields:
            knobs, scores = np.nonzero(each.root)
            rows.append(each.knobs.start + knobs)
            columns.append(each.scores.start + scores)
            entries.append(each.root[knobs, scores])
        at = np.concatenate(rows), np.concatenate(columns)
        shape = len(self.knobs), self.parameters
        return sparse.csr_array((np.concatenate(entries) * self.slopes[at[0]], at), shape)
