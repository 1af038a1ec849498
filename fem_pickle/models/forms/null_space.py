"""An equation may leave u open by a constant or a rigid motion, which is then found and fixed.

Let the columns of N span the null space of A = ∂R/∂u and of its transpose. A solution exists if
NᵀR = 0, and the one with Gᵀu = 0 is taken, where G holds the integrals of N times the basis. The
term s E Gᵀu is added to the residual, where E picks as many entries as N has columns. That leaves
such a solution as it is, and makes the matrix regular.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.solvers.interface import Factor, Solve
from fem_pickle.models.solvers.lu import equilibration

# A matrix with entries near one takes a unit vector of its null space to less than this.
NULL = 1e-10


@dataclass(frozen=True)
class NullSpace:
    """The null space has the basis N and the weights G, scaled so that EᵀN = GᵀN = I."""

    basis: Floats  # (entries, vectors)
    weights: Floats
    pins: Ints  # the entries that E picks
    scales: Floats  # s, for each

    @classmethod
    def of(cls, basis: Floats, weights: Floats, matrix: sparse.csr_array) -> "NullSpace":
        pins = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
        basis = basis @ np.linalg.inv(basis[pins])
        return cls(basis, weights @ np.linalg.inv(basis.T @ weights), pins, _sizes(matrix, pins))

    def term(self, u: Floats) -> Floats:
        """Return s E Gᵀu."""
        return np.bincount(self.pins, self.scales * (u @ self.weights), len(u)).astype(float)

    def matrix(self) -> sparse.csr_array:
        """Return that term's derivative."""
        picks = sparse.eye_array(len(self.basis), format="csr")[:, self.pins]
        return picks @ sparse.csr_array((self.scales * self.weights).T)

    def factor(
        self, matrix: sparse.csr_array, factor: Callable[[sparse.csr_array], Factor]
    ) -> Factor:
        """Factor A + s E Gᵀ, by way of A + E Eᵀ, which keeps A's pattern and any symmetry."""
        pinned, picks = matrix.copy(), np.zeros(self.basis.shape)
        pinned[self.pins, self.pins] += _sizes(matrix, self.pins)
        picks[self.pins, np.arange(len(self.pins))] = 1
        inverse = factor(pinned)

        def regular(solve: Solve, left: Floats, right: Floats) -> Solve:
            def solved(sides: Floats) -> Floats:
                excess = sides @ self.basis
                found = solve(sides - excess @ left.T)
                return found + (excess / self.scales - found @ right) @ self.basis.T

            return solved

        forward = regular(inverse.apply, picks, self.weights)
        return Factor(forward, regular(inverse.transposed, self.weights, picks), inverse.size)


def find_null_vectors(matrix: sparse.csr_array, points: Floats, components: Ints) -> Floats:
    """Return the null vectors of a matrix and its transpose that are linear in the coordinates.

    Entry i is the value of `components[i]` at `points[i]`, or of none if that is -1.
    """
    marks = components[:, None] == np.unique(components[components >= 0])
    if marks.shape[1] == 0:
        return np.empty((len(points), 0))
    offsets = (points - points.mean(axis=0)) / np.ptp(points, axis=0).max().clip(1e-300)
    linear = marks[:, :, None] * np.c_[np.ones(len(points)), offsets][:, None]
    scales = equilibration(matrix)[:, None]
    trials = linear.reshape(len(points), -1) / scales
    trials = scipy.linalg.orth(trials / np.linalg.norm(trials, axis=0).clip(1e-300), 1e-9)
    images = np.vstack([scales * (each @ (scales * trials)) for each in (matrix, matrix.T)])
    _, values, mixes = np.linalg.svd(images, full_matrices=False)
    found = trials @ mixes[values < NULL].T
    return scales * np.where(np.abs(found) > 1e-12 * np.abs(found).max(initial=0), found, 0)


def _sizes(matrix: sparse.csr_array, rows: Ints) -> Floats:
    """Return the largest entry of some rows, with the sign of their diagonal."""
    return np.copysign(np.abs(matrix[rows].toarray()).max(axis=1), matrix.diagonal()[rows])
