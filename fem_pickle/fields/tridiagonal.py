"""Leading eigenpairs of a stored symmetric matrix, by LAPACK through its tridiagonal form."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from fem_pickle import blas
from fem_pickle.arrays import Floats
from fem_pickle.fields.streams import generator
from fem_pickle.parallel import blocks, split, thread_map, threads

# Inverse iteration errs by round-off over the gap to the next eigenvalue, as a share of the norm.
_LEAST_GAP = 1e-7
_SHIFTS_AT_ONCE = 32
# Vectors that are worth a thread.
_LEAST_SHARE = 100


def leading_pairs(lower: Floats, count_of: Callable[[Floats], int]) -> tuple[Floats, Floats]:
    """Descending eigenvalues and their vectors (rows), as many as `count_of` all eigenvalues says.

    `lower` holds the lower triangle in Fortran order, and is overwritten.
    """
    size = len(lower)
    diagonal, off, scales = blas.tridiagonalise(lower)
    values = scipy.linalg.eigvalsh_tridiagonal(diagonal, off, lapack_driver="sterf")[::-1]
    count, norm = min(count_of(values), size), np.abs(values).max()
    # Divide and conquer copes with clusters, but finds all vectors, at thrice the cost of a third.
    apart = 2 * count < size and (-np.diff(values[: count + 1]) > _LEAST_GAP * norm).all()
    vectors = np.empty((count, size))
    if not apart:
        vectors[:] = scipy.linalg.eigh_tridiagonal(diagonal, off)[1].T[::-1][:count]

    def finish(some: slice) -> None:
        if apart:
            vectors[some] = _inverse_iteration(diagonal / norm, off / norm, values[some] / norm)
        blas.reflect(lower, scales, vectors[some])

    thread_map(finish, split(count, min(threads(), 1 + count // _LEAST_SHARE)))
    return values[:count], vectors


def _inverse_iteration(diagonal: Floats, off: Floats, values: Floats) -> Floats:
    """The vectors (rows) of well-separated eigenvalues of a tridiagonal matrix of norm one.

    The shifted matrices are solved as the blocks of one, at half the cost of LAPACK's `stein`.
    """
    vectors, tiny = np.empty((len(values), len(diagonal))), np.finfo(float).eps
    start = generator(0, "start").standard_normal(len(diagonal))
    for some in blocks(len(values), _SHIFTS_AT_ONCE):
        count = some.stop - some.start
        sides = np.tile(np.r_[off, 0], count)[:-1]
        shifted = (diagonal - values[some, None]).ravel()
        below, pivots, *rest, _ = lapack.dgttrf(sides, shifted, sides)
        pivots[np.abs(pivots) < tiny] = tiny
        found = np.tile(start, (count, 1))
        for _ in range(2):
            found = lapack.dgttrs(below, pivots, *rest, found.ravel())[0].reshape(count, -1)
        vectors[some] = found / np.linalg.norm(found, axis=1, keepdims=True)
    return vectors
