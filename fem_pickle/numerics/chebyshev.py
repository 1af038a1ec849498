"""Chebyshev series give a closed form to values on a box of rectangular cells."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from fem_pickle.base.arrays import Floats

# Beyond this degree, second derivatives are lost in round-off.
_MOST_DEGREE = 256


class ChebyshevInterpolant:
    """This is the series Σ cₙ Tₙ(x) for values at six or more points of an interval.

    A polynomial through evenly spaced points would oscillate near the ends (Runge's phenomenon).
    So a quintic spline carries the values to as many Chebyshev points, where they are interpolated.
    """

    def __init__(self, points: Floats, lower: float, upper: float) -> None:
        from scipy.interpolate import make_interp_spline

        self._centre, self._half = (lower + upper) / 2, (upper - lower) / 2
        spline = make_interp_spline(self._scaled(points), np.eye(len(points)), 5)
        nodes = chebyshev.chebpts1(min(len(points), _MOST_DEGREE) + 1)
        at_nodes = chebyshev.chebvander(nodes, len(nodes) - 1)
        self._to_coefficients = np.linalg.solve(at_nodes, spline(nodes))

    def matrix(self, at: Floats, order: int = 0) -> Floats:
        """Return the matrix, (at, points), from the values to a derivative of their series."""
        series = chebyshev.chebder(self._to_coefficients, order, 1 / self._half)
        return chebyshev.chebvander(self._scaled(at), len(series) - 1) @ series

    def _scaled(self, points: Floats) -> Floats:
        return (points - self._centre) / self._half


def along_axes(matrices: Sequence[Floats], arrays: Floats) -> Floats:
    """Return the Kronecker product of some matrices, applied to the last axes of `arrays`."""
    for matrix in matrices:
        arrays = np.tensordot(arrays, matrix, (-len(matrices), 1))
    return arrays
