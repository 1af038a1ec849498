"""A BLAS update in place that, unlike SciPy's wrapper, releases the interpreter lock."""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from numba.extending import get_cython_function_address

from fem_pickle.arrays import Floats
from fem_pickle.parallel import blocks


@cache
def _dsyrk() -> Callable[..., None]:
    address = get_cython_function_address("scipy.linalg.cython_blas", "dsyrk")
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 10)(address)


def add_outer_products(lower: Floats, rows: Floats, weight: float = 1.0) -> None:
    """Add `weight` × rowsᵀ rows to the lower triangle of a square matrix."""
    count, size = rows.shape
    if lower.shape != (size, size) or not lower.flags.c_contiguous or lower.dtype != float:
        raise TypeError("BLAS needs a contiguous double matrix of matching shape.")
    by_column = rows.flags.f_contiguous and not rows.flags.c_contiguous
    rows = np.asarray(rows, float, order="F" if by_column else "C")
    n, k = ctypes.byref(ctypes.c_int(size)), ctypes.byref(ctypes.c_int(count))
    alpha, beta = ctypes.byref(ctypes.c_double(weight)), ctypes.byref(ctypes.c_double(1))
    transposed, stride = (b"T", k) if by_column else (b"N", n)
    if count and size:
        _dsyrk()(
            b"U", transposed, n, k, alpha, rows.ctypes.data, stride, beta, lower.ctypes.data, n
        )


def mirror(lower: Floats) -> Floats:
    """Copy the lower triangle to the upper one, in tiles that stay in cache."""
    for rows in blocks(len(lower), 64):
        corner = lower[rows, rows]
        corner[:] = np.tril(corner) + np.tril(corner, -1).T
        lower[: rows.start, rows] = lower[rows, : rows.start].T
    return lower
