"""Amounts as inputs of laws, which follow the knobs of their uncertain numbers."""

import numpy as np
import scipy.linalg

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.flow.amounts import Amount
from fem_pickle.models.spaces import Cells
from fem_pickle.models.stepping.knobs import Knobs
from fem_pickle.models.stepping.laws import Coefficient, Input

# A field of storage has so many modes, and a correlation length of this share of the diameter.
_MODES, _LENGTH, _MOST_CENTRES = 40, 0.25, 400


class Column:
    """A coefficient for some places, to be filled in part by part."""

    def __init__(self, knobs: Knobs, count: int, base: Floats | float) -> None:
        self._all, self._numbers = knobs, {number.name: number for number in knobs.numbers}
        self.base = np.broadcast_to(base, count).astype(float)
        self.knobs, self.weights = np.zeros(count, int), np.zeros(count)

    def follow(self, places: Ints, amount: Amount, own: Ints | slice = slice(None)) -> None:
        """Give some places the totals of an amount's `own` places."""
        self.base[places] = amount.totals[own]
        if number := self._numbers.get(amount.name):
            self.knobs[places] = self._all.add_number(number)
            self.weights[places] = amount.slopes(number)[own]

    def at(self, places: Ints | slice = slice(None)) -> Input:
        """A plain array if nothing in it is uncertain, which saves its derivatives."""
        if not self.weights[places].any():
            return self.base[places]
        return Coefficient(self.base[places], self.knobs[places], self.weights[places])


def conductivity(cells: Ints) -> Coefficient:
    """exp(log_k) in some cells, and 1 for the cell -1."""
    return Coefficient((cells < 0).astype(float), cells.clip(0), (cells >= 0).astype(float))


def smooth_modes(cells: Cells) -> Floats:
    """The leading modes of a Matérn 3/2 field of unit variance, as columns, by Nyström's method."""
    points, chosen, apart = cells.centroids, [], []
    nearest = np.linalg.norm(points - points[0], axis=1)
    inside = np.all((points >= cells.outline.min(0)) & (points <= cells.outline.max(0)), axis=1)
    for _ in range(min(_MOST_CENTRES, int(inside.sum()))):
        chosen.append(int(np.argmax(nearest * inside)))
        apart.append(np.linalg.norm(points - points[chosen[-1]], axis=1))
        nearest = np.minimum(nearest, apart[-1])
    scaled = np.sqrt(3) * np.column_stack(apart) / (_LENGTH * cells.diameter)
    crosses = (1 + scaled) * np.exp(-scaled)
    values, vectors = scipy.linalg.eigh(crosses[chosen])
    return crosses @ (vectors / np.sqrt(values.clip(1e-12)))[:, : -_MODES - 1 : -1]
