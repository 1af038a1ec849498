"""LU factors of matrices whose pattern is nearly symmetric, and comes again and again."""

import zlib
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import SolveError
from fem_pickle.models.nodal.system import Factored

if TYPE_CHECKING:
    from fem_pickle.numerics.lu.fronts import Fronts

# For a matrix with fewer entries than this, an analysis would not repay itself.
_SMALL = 3000
_MOST_PATTERNS = 3
# A factor that misses a known solution's sides by more than this share needed pivots.
_MOST_ERROR = 1e-11

_plans: dict[tuple[int, int, int], "Fronts"] = {}


def factor(matrix: sparse.csr_array) -> Factored:
    if matrix.nnz < _SMALL or not np.isfinite(matrix.data).all():
        return _superlu(matrix)
    from fem_pickle.numerics.lu import fronts, kernels

    matrix.sum_duplicates()
    key = _key(matrix)
    _plans[key] = plan = _plans.pop(key, None) or fronts.analyse(matrix)
    if len(_plans) > _MOST_PATTERNS:
        del _plans[next(iter(_plans))]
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
        return _superlu(matrix)
    return Factored(solve, lambda sides: solve(sides, True))


def numbers_in_factor(matrix: sparse.csr_array) -> int:
    """For one that has just been factored. It is a guess for SuperLU."""
    plan = _plans.get(_key(matrix))
    return 20 * matrix.nnz if plan is None else int(plan.first_entry[-1])


def _key(matrix: sparse.csr_array) -> tuple[int, int, int]:
    return matrix.nnz, zlib.crc32(matrix.indptr.data), zlib.crc32(matrix.indices.data)


def _superlu(matrix: sparse.csr_array) -> Factored:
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
        raise SolveError(f"The flow equation's matrix cannot be factored ({error}).") from None
    return Factored(
        lambda sides: factors.solve(sides.T).T, lambda sides: factors.solve(sides.T, "T").T
    )
