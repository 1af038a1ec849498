"""The longest cosine waves on a box form a small basis for what varies slowly over a domain."""

import numpy as np

from fem_pickle.base.arrays import Floats


class CosineBasis:
    """The basis has about `count` products of cosines on the box around `corners`.

    The constant comes first. Each function has a mean square of one over the box.
    """

    def __init__(self, corners: Floats, count: int) -> None:
        self._origin, self._sides = corners.min(axis=0), np.ptp(corners, axis=0)
        orders = np.indices((count,) * len(self._sides)).reshape(len(self._sides), -1).T
        wavenumbers = (
            np.pi * np.linalg.norm(self._sides) * np.linalg.norm(orders / self._sides, axis=1)
        )
        # Waves of equal length are kept together, so that round-off does not choose among them.
        kept = wavenumbers <= (1 + 1e-6) * np.sort(wavenumbers)[count - 1]
        self._orders, self._wavenumbers = orders[kept], wavenumbers[kept]

    def __len__(self) -> int:
        return len(self._orders)

    def at(self, points: Floats) -> Floats:
        """Return the functions' values at points, of shape (functions, points)."""
        values = np.ones((len(self), len(points)))
        for orders, along in zip(
            self._orders.T, ((points - self._origin) / self._sides).T, strict=True
        ):
            table = np.cos(np.pi * np.outer(np.arange(orders.max() + 1), along))
            table[1:] *= np.sqrt(2)
            values *= table[orders]
        return values

    def variance_shares(self, length: float) -> Floats:
        """Return the share of a Matérn-3/2 field's variance in each function but the constant.

        Args:
            length: The field's correlation length, as a share of the box's diagonal.
        """
        spectrum = (1 + (length * self._wavenumbers[1:]) ** 2 / 3) ** -(1.5 + len(self._sides) / 2)
        return spectrum / spectrum.sum()
