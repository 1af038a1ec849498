"""Matrices that are not symmetric are factored by LU, with the analysis of their pattern reused."""

from typing import TYPE_CHECKING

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
    from scipy.sparse.linalg import splu

    try:
        factors = splu(
            matrix.tocsc(),
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=0.01,
            relax=1,
            panel_size=4,
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise SolveError(f"The equation's matrix cannot be factored ({error}).") from None
    return Factor(
        lambda sides: factors.solve(sides.T).T,
        lambda sides: factors.solve(sides.T, "T").T,
        20 * matrix.nnz,
    )
