"""BLAS and LAPACK in place on views. Unlike SciPy's wrappers, these free the interpreter lock."""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from numba.extending import get_cython_function_address

from fem_pickle.arrays import Floats

type _Argument = bytes | int | float | np.ndarray


def add_outer_products(lower: Floats, rows: Floats, weight: float = 1.0) -> None:
    """Add `weight` × rowsᵀ rows to the lower triangle of a square matrix in Fortran order."""
    count, size = rows.shape
    if lower.shape != (size, size):
        raise TypeError(f"Rows of length {size} do not fit a matrix of shape {lower.shape}.")
    by_column = rows.flags.f_contiguous and not rows.flags.c_contiguous
    rows = np.asarray(rows, float, order="F" if by_column else "C")
    form, stride = (b"T", count) if by_column else (b"N", size)
    if count and size:
        update = size, count, float(weight), rows, stride, 1.0, *_matrix(lower)
        _call("blas", "dsyrk", b"L", form, *update)


def factorise(lower: Floats) -> None:
    """Replace the lower triangle of a matrix in Fortran order by its Cholesky factor."""
    _lapack("dpotrf", b"L", len(lower), *_matrix(lower))


def tridiagonalise(lower: Floats) -> tuple[Floats, Floats, Floats]:
    """The tridiagonal form's two diagonals, and the scales of the reflectors left in `lower`."""
    size = len(lower)
    diagonal, off, scales = np.empty(size), np.empty(size - 1), np.empty(size - 1)
    _lapack("dsytrd", b"L", size, *_matrix(lower), diagonal, off, scales, *_room(size))
    return diagonal, off, scales


def reflect(reflectors: Floats, scales: Floats, rows: Floats) -> None:
    """Turn eigenvectors of the tridiagonal form, as contiguous rows, into those of the matrix."""
    count, size = rows.shape
    operands = *_matrix(reflectors), scales, *_matrix(rows.T)
    _lapack("dormtr", b"L", b"L", b"N", size, count, *operands, *_room(count))


def _matrix(array: Floats) -> tuple[Floats, int]:
    """An array with its leading dimension."""
    if array.dtype != float or (len(array) > 1 and array.strides[0] != array.itemsize):
        raise TypeError("BLAS needs a double matrix in Fortran order.")
    return array, max(array.strides[1] // array.itemsize, len(array))


def _room(columns: int) -> tuple[Floats, int]:
    """Enough for LAPACK's widest blocks."""
    room = np.empty(64 * (columns + 65))
    return room, len(room)


def _lapack(name: str, *arguments: _Argument) -> None:
    status = np.zeros(1, dtype=np.intc)
    _call("lapack", name, *arguments, status)
    if status[0]:
        raise np.linalg.LinAlgError(f"LAPACK's {name} failed with status {status[0]}.")


def _call(library: str, name: str, *arguments: _Argument) -> None:
    _routine(library, name, len(arguments))(*map(_pointer, arguments))


def _pointer(argument: _Argument) -> object:
    if isinstance(argument, bytes):
        return argument
    if isinstance(argument, np.ndarray):
        return argument.ctypes.data
    if isinstance(argument, float):
        return ctypes.byref(ctypes.c_double(argument))
    return ctypes.byref(ctypes.c_int(argument))


@cache
def _routine(library: str, name: str, count: int) -> Callable[..., None]:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(address)
