"""The longest cosine waves on a box: a small basis for what changes slowly over a domain."""

import numpy as np

from fem_pickle.base.arrays import Floats


class CosineBasis:
    """About `count` waves on the box around `corners`, the constant one first.

    Each has a mean square of one over the box.
    """

    def __init__(self, corners: Floats, count: int) -> None:
        self._origin, self._sides = corners.min(axis=0), np.ptp(corners, axis=0)
        orders = np.indices((count,) * len(self._sides)).reshape(len(self._sides), -1).T
        numbers = np.pi * np.linalg.norm(self._sides) * np.linalg.norm(orders / self._sides, axis=1)
        # Waves of equal length are kept together, so that round-off does not choose among them.
        kept = numbers <= (1 + 1e-6) * np.sort(numbers)[count - 1]
        self._orders, self._numbers = orders[kept], numbers[kept]

    def __len__(self) -> int:
        return len(self._orders)

    def at(self, points: Floats) -> Floats:
        """The values, of shape (waves, points)."""
        values = np.ones((len(self), len(points)))
        for orders, along in zip(
            self._orders.T, ((points - self._origin) / self._sides).T, strict=True
        ):
            table = np.cos(np.pi * np.outer(np.arange(orders.max() + 1), along))
            table[1:] *= np.sqrt(2)
            values *= table[orders]
        return values

    def variance_shares(self, length: float) -> Floats:
        """How a smooth field's variance falls on the waves after the first.

        Args:
            length: Its correlation length, as a share of the box's diagonal.
        """
        spectrum = (1 + (length * self._numbers[1:]) ** 2 / 3) ** -(1.5 + len(self._sides) / 2)
        return spectrum / spectrum.sum()
