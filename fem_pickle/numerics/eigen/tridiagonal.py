"""Find the leading eigenpairs of a dense symmetric matrix through its tridiagonal form.

LAPACK gives all eigenvalues of that form cheaply. Only the wanted vectors are then computed, by
inverse iteration, and transformed back.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from fem_pickle.base.arrays import Floats
from fem_pickle.numerics import blas
from fem_pickle.numerics.cores import thread_map, threads
from fem_pickle.numerics.random_streams import generator
from fem_pickle.numerics.ranks import blocks, split

# Inverse iteration errs by round-off over the gap to the next eigenvalue, as a share of the norm.
_LEAST_GAP = 1e-7
_SHIFTS_AT_ONCE = 32
# The fewest vectors that are worth another thread.
_LEAST_SHARE = 100


def leading_pairs(lower: Floats, count_of: Callable[[Floats], int]) -> tuple[Floats, Floats]:
    """Return the largest eigenvalues, descending, and their eigenvectors as rows.

    Args:
        lower: Holds the lower triangle in Fortran order, and is overwritten.
        count_of: Is given all eigenvalues, and returns how many pairs are wanted.
    """
    size = len(lower)
    diagonal, off, scales = blas.tridiagonalise(lower)
    values = blas.tridiagonal_eigenvalues(diagonal, off)
    count, norm = min(count_of(values), size), np.abs(values).max()
    vectors, start = np.empty((count, size)), generator(0, "start").standard_normal(size)
    # Divide and conquer copes with clusters, but it finds all the vectors, wanted or not.
    iterates = 2 * count < size and (-np.diff(values[: count + 1]) > _LEAST_GAP * norm).all()
    if not iterates:
        vectors[:] = scipy.linalg.eigh_tridiagonal(diagonal, off)[1].T[::-1][:count]

    def iterate(shifts: Floats, out: Floats) -> None:
        for few in blocks(len(shifts), _SHIFTS_AT_ONCE):
            found = blas.inverse_powers((diagonal - shifts[few, None]) / norm, off / norm, start, 2)
            out[few] = found / np.linalg.norm(found, axis=1, keepdims=True)

    def finish(share: slice) -> None:
        if iterates:
            iterate(values[share], vectors[share])
        blas.reflect(lower, scales, vectors[share])

    thread_map(finish, split(count, min(threads(), 1 + count // _LEAST_SHARE)))
    return values[:count], vectors
