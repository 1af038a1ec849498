"""Matrices that are not symmetric are factored by LU, with the analysis of their pattern reused."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import SolveError
from fem_pickle.models.solvers.interface import Factor

if TYPE_CHECKING:
    from fem_pickle.numerics.lu.fronts import Fronts

# A factor that misses a known right-hand side by more than this share needed pivoting.
_MOST_ERROR = 1e-11


def multifrontal_lu(matrix: sparse.csr_array, plan: "Fronts") -> Factor:
    """Factor without pivoting, and fall back on SuperLU if that proves inaccurate."""
    from fem_pickle.numerics.lu import kernels  # slow to load, and most runs never need it

    factors = np.empty(plan.first_entry[-1])

    def solve(sides: Floats, transposed: bool = False) -> Floats:
        columns = np.take(np.asarray(sides, float).T, plan.order, axis=0)
        if len(sides) == 1 and not transposed:
            kernels.solve_one(plan, factors, columns[:, 0])
        elif len(sides):
            kernels.solve_many(plan, factors, columns, transposed)
        found = np.empty_like(columns)
        found[plan.order] = columns
        return found.T

    kernels.factorise(plan, matrix.data, factors, np.empty(plan.updates[-1]))
    side = matrix @ (1.0 + np.arange(matrix.shape[0]) % 3)
    with np.errstate(all="ignore"):
        error = np.abs(matrix @ solve(side[None])[0] - side).max()
    if not error <= _MOST_ERROR * np.abs(matrix.data).max():
        return superlu(matrix)
    return Factor(solve, lambda sides: solve(sides, True), len(factors))


def superlu(matrix: sparse.csr_array) -> Factor:
    """Factor by SuperLU, which pivots, in an order that suits a nearly symmetric pattern."""
    options = {"diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
    return _by_superlu(matrix, permc_spec="MMD_AT_PLUS_A", **options)


def saddle_point_lu(matrix: sparse.csr_array) -> Factor:
    """Factor a matrix with zeros on its diagonal, in an order that allows for any pivoting.

    Its blocks have different units, so it is equilibrated first.
    """
    scales = equilibration(matrix)
    scaled = matrix.copy()
    scaled.data *= np.repeat(scales, np.diff(matrix.indptr)) * scales[matrix.indices]
    scaled.eliminate_zeros()
    inverse = _by_superlu(scaled, permc_spec="COLAMD", diag_pivot_thresh=0.1)
    return Factor(
        lambda sides: inverse.apply(sides * scales) * scales,
        lambda sides: inverse.transposed(sides * scales) * scales,
        inverse.size,
    )


def equilibration(matrix: sparse.csr_array) -> Floats:
    """Return d such that the largest entries of each row of d A d are near one (Ruiz, 2001)."""
    sizes, scales = abs(matrix) + abs(matrix.T), np.ones(matrix.shape[0])
    is_used = np.diff(sizes.indptr) > 0
    for _ in range(10 if sizes.nnz else 0):
        largest = np.maximum.reduceat(
            sizes.data * scales[sizes.indices], sizes.indptr[:-1][is_used]
        )
        scales[is_used] = np.sqrt(scales[is_used] / largest)
    return scales


def _by_superlu(matrix: sparse.csr_array, **options: Any) -> Factor:
    from scipy.sparse.linalg import splu

    try:
        factors = splu(matrix.tocsc(), relax=1, panel_size=4, **options)
    except RuntimeError as error:
        raise SolveError(f"The equation's matrix cannot be factored ({error}).") from None
    return Factor(
        lambda sides: factors.solve(sides.T).T,
        lambda sides: factors.solve(sides.T, "T").T,
        20 * matrix.nnz,
    )
