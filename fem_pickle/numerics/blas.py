"""Call BLAS and LAPACK in place on array views, with the interpreter lock released.

SciPy's wrappers copy views and hold the lock, so these go to its Cython interface by ctypes. An
argument `lower` is a symmetric matrix in Fortran order, of which only the lower triangle is used.
"""

import ctypes
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from numba.extending import get_cython_function_address

from fem_pickle.base.arrays import Floats, Floats32

type _Argument = bytes | int | float | np.ndarray


def add_outer_products(lower: Floats, rows: Floats, weight: float = 1.0) -> None:
    """Add weight × rowsᵀ rows to the lower triangle of a matrix in Fortran order (dsyrk)."""
    count, size = rows.shape
    if lower.shape != (size, size):
        raise TypeError(f"Rows of length {size} do not fit a matrix of shape {lower.shape}.")
    by_column = rows.flags.f_contiguous and not rows.flags.c_contiguous
    rows = np.asarray(rows, float, order="F" if by_column else "C")
    form, stride = (b"T", count) if by_column else (b"N", size)
    if count and size:
        update = size, count, float(weight), rows, stride, 1.0, *_matrix(lower)
        _call("blas", "dsyrk", b"L", form, *update)


def add_symmetrised_products(lower: Floats, first: Floats, second: Floats) -> None:
    """Add firstᵀ second + secondᵀ first to a lower triangle in Fortran order (dsyr2k)."""
    count, size = first.shape
    operands = *_matrix(np.asfortranarray(first.T)), *_matrix(np.asfortranarray(second.T))
    _call("blas", "dsyr2k", b"L", b"N", size, count, 1.0, *operands, 1.0, *_matrix(lower))


def outer_products_float32(lower: Floats32, rows: Floats32) -> None:
    """Overwrite a lower triangle in Fortran order with rowsᵀ rows, in float32 (ssyrk)."""
    count, size = rows.shape
    if lower.shape != (size, size) or not (lower.flags.f_contiguous and rows.flags.c_contiguous):
        raise TypeError("BLAS needs contiguous rows that fit the matrix.")
    one, zero = np.ones(1, np.float32), np.zeros(1, np.float32)
    _call("blas", "ssyrk", b"L", b"N", size, count, one, rows, size, zero, lower, size)


def symmetric_operator(lower: Floats) -> Callable[[Floats], Floats]:
    """Return the function x ↦ A x, for A given by its lower triangle in Fortran order (dsymv).

    Each result overwrites the last.
    """
    vector, product = np.zeros((2, len(lower)))
    operands = len(lower), 1.0, *_matrix(lower), vector, 1, 0.0, product, 1
    multiply = _bind("blas", "dsymv", b"L", *operands)

    def apply(values: Floats) -> Floats:
        vector[:] = values
        multiply()
        return product

    return apply


def lower_root(lower: Floats, jitter: float) -> Floats:
    """Return the lower Cholesky factor of A + jitter × I, from A's lower triangle (dpotrf)."""
    size = len(lower)
    root = np.zeros((size, size), order="F")
    _call("lapack", "dlacpy", b"L", size, size, *_matrix(lower), *_matrix(root))
    root.flat[:: size + 1] += jitter
    _lapack("dpotrf", b"L", size, *_matrix(root))
    return root


def solve_triangular_rows(rows: Floats, root: Floats) -> None:
    """Replace each contiguous row x by root⁻¹ x, for a lower triangular `root` (dtrsm)."""
    if rows.size:
        operands = *_matrix(np.asfortranarray(root)), *_matrix(rows.T)
        _call("blas", "dtrsm", b"L", b"L", b"N", b"N", len(root), len(rows), 1.0, *operands)


def tridiagonalise(lower: Floats) -> tuple[Floats, Floats, Floats]:
    """Reduce a symmetric matrix to tridiagonal form by Householder reflections (dsytrd).

    Returns:
        The diagonal, the off-diagonal, and the scales of the reflectors, which overwrite `lower`.
    """
    size = len(lower)
    diagonal, off, scales = np.empty(size), np.empty(size - 1), np.empty(size - 1)
    _lapack("dsytrd", b"L", size, *_matrix(lower), diagonal, off, scales, *_workspace(size))
    return diagonal, off, scales


def tridiagonal_eigenvalues(diagonal: Floats, off: Floats) -> Floats:
    """Return all eigenvalues of a symmetric tridiagonal matrix, in descending order (dsterf)."""
    values = np.array(diagonal, float)
    _lapack("dsterf", len(values), values, np.array(off, float))
    return values[::-1]


def inverse_powers(diagonals: Floats, off: Floats, start: Floats, power: int) -> Floats:
    """Return T^(−power) @ start for each tridiagonal T with a row of `diagonals` and `off`.

    This is inverse iteration. The matrices should have a norm of about one, and may be singular.
    They are solved as the blocks of one matrix, at half the cost of LAPACK's `stein`.
    """
    pivots, found = np.array(diagonals, float, order="C"), np.tile(start, (len(diagonals), 1))
    below, size, tiny = np.tile(np.r_[off, 0.0], len(found)), found.size, np.finfo(float).eps
    factor = below, pivots, below.copy(), np.empty(size), np.empty(size, np.intc)
    _call("lapack", "dgttrf", size, *factor, np.empty(1, np.intc))
    pivots[np.abs(pivots) < tiny] = tiny
    for _ in range(power):
        _lapack("dgttrs", b"N", size, 1, *factor, found, size)
    return found


def reflect(reflectors: Floats, scales: Floats, rows: Floats) -> None:
    """Turn eigenvectors of the tridiagonal form into those of the matrix, in place (dormtr).

    The vectors are contiguous rows. `reflectors` and `scales` are what `tridiagonalise` left.
    """
    count, size = rows.shape
    operands = *_matrix(reflectors), scales, *_matrix(rows.T)
    _lapack("dormtr", b"L", b"L", b"N", size, count, *operands, *_workspace(count))


def _matrix(array: Floats) -> tuple[Floats, int]:
    """Return a matrix in Fortran order with its leading dimension, as BLAS takes them."""
    if array.dtype != float or (len(array) > 1 and array.strides[0] != array.itemsize):
        raise TypeError("BLAS needs a double matrix in Fortran order.")
    return array, max(array.strides[1] // array.itemsize, len(array))


def _workspace(columns: int) -> tuple[Floats, int]:
    """Return a work array that suffices for LAPACK's widest blocks, and its length."""
    work = np.empty(64 * (columns + 65))
    return work, len(work)


def _lapack(name: str, *arguments: _Argument) -> None:
    """Call a LAPACK routine with a status argument added, and raise if it reports a failure."""
    status = np.zeros(1, dtype=np.intc)
    _call("lapack", name, *arguments, status)
    if status[0]:
        raise np.linalg.LinAlgError(f"LAPACK's {name} failed with status {status[0]}.")


def _call(library: str, name: str, *arguments: _Argument) -> None:
    _bind(library, name, *arguments)()


def _bind(library: str, name: str, *arguments: _Argument) -> Callable[[], None]:
    """Return a function that calls a routine with these arguments, which are converted once."""
    return partial(_routine(library, name, len(arguments)), *map(_pointer, arguments))


def _pointer(argument: _Argument) -> object:
    """Return an argument by reference, as Fortran takes it."""
    if isinstance(argument, bytes):
        return argument
    if isinstance(argument, np.ndarray):
        return argument.ctypes.data_as(ctypes.c_void_p)  # which keeps the array alive
    if isinstance(argument, float):
        return ctypes.byref(ctypes.c_double(argument))
    return ctypes.byref(ctypes.c_int(argument))


@cache
def _routine(library: str, name: str, count: int) -> Callable[..., None]:
    """Return SciPy's BLAS or LAPACK routine as a ctypes function of `count` pointers."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(address)
