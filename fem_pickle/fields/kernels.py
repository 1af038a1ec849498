"""Define the stationary covariance kernels: three of Matérn's, and the Gaussian.

With r the distance in correlation lengths, they are std² times the following, as in GPy:

    exponential   exp(−r)
    matern32      (1 + √3 r) exp(−√3 r)
    matern52      (1 + √5 r + 5 r² / 3) exp(−√5 r)
    gaussian      exp(−r² / 2)
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.fields import profiles
from fem_pickle.numerics.cores import thread_map
from fem_pickle.numerics.ranks import blocks

Family = Literal["exponential", "matern32", "matern52", "gaussian"]
FAMILIES: tuple[Family, ...] = get_args(Family)  # from rough to smooth


@dataclass(frozen=True)
class Kernel:
    """A kernel gives the covariance of a field between two points, from their offset.

    Attributes:
        lengths: One correlation length, or one for each axis.
        angle: Degrees from x to the first axis, anticlockwise about z.
        nugget: Variance that is independent from cell to cell, on top of std².
    """

    family: Family | Literal["white", "given"]  # those two have no formula here
    std: float
    lengths: tuple[float, ...]
    angle: float = 0.0
    nugget: float = 0.0

    @classmethod
    def of(cls, fields: Mapping[str, Any]) -> "Kernel":
        """Return the kernel with these attributes, as they come back from JSON."""
        return replace(cls(**fields), lengths=tuple(fields["lengths"]))

    @property
    def variance(self) -> float:
        """The variance at a point is std² plus the nugget."""
        return self.std**2 + self.nugget

    def scaled(self, offsets: Floats) -> Floats:
        """Return offsets of shape (..., dim) along the kernel's axes, in correlation lengths."""
        return rotated(offsets, self.angle) / np.array(self.lengths)

    def of_squared(self, squared: Floats) -> Floats:
        """Return the covariance, without the nugget, at the values r², which it overwrites."""
        squared = np.ascontiguousarray(squared, float)
        profiles.of_squared(profiles.ORDERS[self.family], self.std**2, squared.reshape(-1))
        return squared

    def slope_of_squared(self, squared: Floats) -> Floats:
        """Return the derivative of `of_squared` by r². The exponential's pole at 0 is set to 0."""
        order = profiles.ORDERS[self.family]
        if order == 0:
            return -(self.std**2) * np.exp(-squared / 2) / 2
        s = np.sqrt(order * squared)
        factor = 1 / np.where(s > 0, s, np.inf) if order == 1 else 1 if order == 3 else (1 + s) / 3
        return -(self.std**2) * order / 2 * factor * np.exp(-s)

    def between(self, first: Floats, second: Floats) -> Floats:
        """Return the covariance matrix between two sets of points, without the nugget."""
        first, second = (self.scaled(points - second[:1]) for points in (first, second))
        first, second = np.ascontiguousarray(first), np.ascontiguousarray(second.T)
        matrix, order = np.empty((len(first), second.shape[1])), profiles.ORDERS[self.family]

        def fill(rows: slice) -> None:
            profiles.between(order, self.std**2, first[rows], second, matrix[rows])

        pieces = blocks(len(first), max(1, 200_000 // max(1, second.shape[1])))
        # Threads take longer to start than a small matrix takes to fill.
        thread_map(fill, pieces, serial=matrix.size < 5e5)
        return matrix


def rotated(offsets: Floats, angle: float) -> Floats:
    """Return the coordinates of offsets along axes that are turned by `angle` degrees about z."""
    if angle == 0 or offsets.shape[-1] == 1:
        return offsets
    turn = np.eye(offsets.shape[-1])
    cosine, sine = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    turn[:2, :2] = [[cosine, -sine], [sine, cosine]]
    return offsets @ turn
