"""Factors of matrices that share a sparsity: Cholesky's where they allow it, and else LU."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import SolveError
from fem_pickle.models.flow.solvers.batched import BatchedSolver
from fem_pickle.models.nodal.system import Factored
from fem_pickle.numerics.cholesky.symbolic import analyse


class Factoring:
    """The ordering and the analysis are done once."""

    def __init__(self, pattern: sparse.csr_array) -> None:
        """The pattern is symmetric, with its diagonal and with sorted columns."""
        self.name, size = "lu", pattern.shape[0]
        rows = np.repeat(np.arange(size), np.diff(pattern.indptr))
        numbered = sparse.csr_array(
            (np.arange(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape
        )
        self._upper, self._diagonal = (
            np.flatnonzero(rows < pattern.indices),
            np.flatnonzero(rows == pattern.indices),
        )
        self._lower = numbered.T.tocsr().data[self._upper]
        plan = analyse(size, np.array([rows[self._upper], pattern.indices[self._upper]]), math.inf)
        assert plan is not None
        self._cholesky = BatchedSolver(plan)
        # LU fills as little in the order that was found for Cholesky.
        self._position, self._order = plan.position, np.argsort(plan.position)
        self._ordered = sparse.csc_array(
            (numbered.data + 1, (self._position[rows], self._position[pattern.indices])),
            pattern.shape,
        )

    def factor(self, data: Floats) -> Factored:
        """Of the matrix with these entries."""
        diagonal, upper = data[self._diagonal], data[self._upper]
        if np.abs(upper - data[self._lower]).max(initial=0) <= 1e-13 * np.abs(upper).max(initial=0):
            solve = self._cholesky.factor(diagonal, -upper)
            if np.isfinite(solve(diagonal[None]).sum()):  # it is positive definite
                self.name = "batched"
                return Factored(solve, solve)
        from scipy.sparse.linalg import splu  # slow to load, and most runs never need it

        self.name, ordered = "lu", self._ordered
        matrix = sparse.csc_array(
            (data[ordered.data - 1], ordered.indices, ordered.indptr), ordered.shape
        )
        try:
            factors = splu(
                matrix, "NATURAL", diag_pivot_thresh=0.01, options={"SymmetricMode": True}
            )
        except RuntimeError as error:
            raise SolveError(
                f"The equation's derivative by u cannot be factored ({error})."
            ) from None

        def solving(transposed: str) -> Callable[[Floats], Floats]:
            return lambda sides: factors.solve(sides.T[self._order], transposed)[self._position].T

        return Factored(solving("N"), solving("T"))
