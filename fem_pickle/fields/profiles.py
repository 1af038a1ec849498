"""Evaluate the kernels as functions of distance, in Numba loops that compile to SIMD."""

import math
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from fem_pickle.base.arrays import Floats
from fem_pickle.numerics.jit import compiled

# Twice the smoothness of each Matérn family. Zero stands for the Gaussian one.
ORDERS = {"exponential": 1, "matern32": 3, "matern52": 5, "gaussian": 0}
# Adding this rounds a double to a whole number, which is left in its lowest bits.
_ROUNDER = 1.5 * 2.0**52
_LOG_2_HIGH, _LOG_2_LOW = 0.693145751953125, 1.4286068203094173e-06
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13, -1, -1))


@intrinsic
def _power_of_two(_: Any, rounded: Any) -> Any:
    """Return 2ⁿ for `rounded` = `_ROUNDER` + n, by writing n into the exponent's bits."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        whole = ir.IntType(64)
        exponent = builder.add(builder.bitcast(arguments[0], whole), whole(1023))
        return builder.bitcast(builder.shl(exponent, whole(52)), ir.DoubleType())

    return types.float64(types.float64), generate


@numba.njit(fastmath={"contract"}, forceinline=True)
def _decay(x: float) -> float:
    """Return exp(−x) for x ≥ 0, in a form that vectorises, as the C library's does not.

    With x = n ln 2 − t and |t| ≤ ln 2 / 2, it is 2⁻ⁿ times the Taylor series of exp(t).
    """
    x = min(x, 200.0)  # keeps denormal numbers, which are slow, out of later products
    rounded = _ROUNDER - x * (1 / math.log(2))
    halvings = _ROUNDER - rounded
    rest, total = (halvings * _LOG_2_HIGH - x) + halvings * _LOG_2_LOW, 0.0
    for coefficient in _TAYLOR:
        total = total * rest + coefficient
    return total * _power_of_two(rounded)


@numba.njit(fastmath={"contract"}, error_model="numpy")
def profile(order: int, variance: float, squared: Floats) -> None:
    """Turn squared distances, in correlation lengths, into covariances in place.

    `order` is a value of `ORDERS`. This version is for other kernels to call.
    """
    if order == 0:
        for i in range(len(squared)):
            squared[i] = variance * _decay(squared[i] / 2)
        return
    linear, quadratic = variance * (order > 1), variance * (order > 3) / 3
    for i in range(len(squared)):
        distance = math.sqrt(order * squared[i])
        squared[i] = (variance + distance * (linear + distance * quadratic)) * _decay(distance)


@compiled("void(i8, f8, f8[::1])")
def of_squared(order: int, variance: float, squared: Floats) -> None:
    """Turn squared distances into covariances in place. This is `profile` for calls from Python."""
    profile(order, variance, squared)


@compiled("void(i8, f8, f8[:, ::1], f8[:, ::1], f8[:, ::1])")
def between(order: int, variance: float, first: Floats, second: Floats, out: Floats) -> None:
    """Fill `out` with the covariances between two sets of points, given in correlation lengths.

    The shapes are (rows, dim) for `first`, (dim, columns) for `second`, and (rows, columns).
    """
    for i in range(len(first)):
        row = out[i]
        row[:] = 0.0
        for axis in range(len(second)):
            own, others = first[i, axis], second[axis]
            for j in range(len(row)):
                row[j] += (own - others[j]) ** 2
        profile(order, variance, row)
