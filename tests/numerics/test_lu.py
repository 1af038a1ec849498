"""The multifrontal LU against dense solves."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy import sparse

from fem_pickle.models.solvers import choice, lu


def factor(matrix):
    return choice.LinearSolvers(None, MPI.COMM_SELF).factor(matrix)


def lopsided(sides=(11, 9, 7)):
    """Upstream weights on a box with connections that run one way, beside some lone unknowns."""
    random, size = np.random.default_rng(0), np.prod(sides)
    steps = [1, sides[0], sides[0] * sides[1]]
    offsets = [*steps, *(-step for step in steps), 40]
    links = sparse.diags_array([random.random(size - abs(n)) for n in offsets], offsets=offsets)
    matrix = sparse.diags_array(links.sum(axis=0) + 1e-3) - links
    return sparse.csr_array(sparse.block_diag([matrix, sparse.eye_array(3)]))


@pytest.mark.parametrize("count", [0, 1, 5])
def test_solves_match_dense_ones(monkeypatch, count):
    monkeypatch.delattr(choice, "superlu")
    monkeypatch.delattr(lu, "superlu")
    matrix = lopsided()
    inverse, sides = factor(matrix), np.random.default_rng(1).random((count, 696))
    dense = np.linalg.inv(matrix.toarray())
    np.testing.assert_allclose(inverse.apply(sides), sides @ dense.T, rtol=1e-9)
    np.testing.assert_allclose(inverse.transposed(sides), sides @ dense, rtol=1e-9)


@pytest.mark.parametrize("diagonal", [0.0, 1e-13])
def test_a_matrix_that_needs_pivots_is_still_solved(diagonal):
    swap = sparse.csr_array([[diagonal, 1.0], [1.0, diagonal]])
    matrix, side = sparse.csr_array(sparse.block_diag([lopsided(), swap])), np.arange(698.0)
    np.testing.assert_allclose(matrix @ factor(matrix).apply(side[None])[0], side, atol=1e-7)
