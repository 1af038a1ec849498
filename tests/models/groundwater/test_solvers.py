"""Every linear solver against dense linear algebra."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from helpers import LEFT_TO_RIGHT, box
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

import fem_pickle as fp
from fem_pickle.base.errors import SolveError
from fem_pickle.models.solvers.cholesky import BatchedCholesky
from fem_pickle.numerics.cholesky.symbolic import analyse, label_components


def steady(mesh, kind="auto"):
    problem = fp.Groundwater(mesh, LEFT_TO_RIGHT, solver=fp.SolverSettings(kind=kind))
    return problem.forward(problem.values(0.0))[0]


def matrix_of(model, log_k):
    return model.equations(log_k).by_state(0 * log_k)


def dense_solution(model, log_k):
    side = -model.equations(log_k).residual(0 * log_k, 0)
    return np.linalg.solve(matrix_of(model, log_k).toarray(), side)[None]


@given(st.integers(2, 90), st.floats(0.5, 12), st.integers(0, 19), st.integers(0, 2**16))
def test_batches_on_random_graphs(size, density, members, seed):
    random = np.random.default_rng(seed)
    links = random.integers(size, size=(2, int(density * size)))
    links = links[:, links[0] != links[1]]
    couplings, sides = random.random((members, links.shape[1])), random.random((members, 2, size))
    lower = [coo_array((each, links), (size, size)).toarray() for each in couplings]
    matrices = [np.diag((a + a.T).sum(axis=0) + 0.3) - a - a.T for a in lower]
    diagonals, solved = np.reshape([*map(np.diag, matrices)], (-1, size)), np.empty_like(sides)
    BatchedCholesky(analyse(size, links, np.inf), links.shape[1]).solve_members(
        np.arange(members), lambda rows: (diagonals[rows], couplings[rows], sides[rows]), solved
    )
    for matrix, side, u in zip(matrices, sides, solved, strict=True):
        np.testing.assert_allclose(u @ matrix, side, atol=1e-11)


@pytest.mark.parametrize("kind", ["batched", "direct", "multigrid"])
@pytest.mark.parametrize("counts", [(1,), (21, 17), (8, 7, 6), (13, 12, 11)])
def test_members_and_many_sides(kind, counts):
    model = steady(box(*counts), kind)
    fields = np.random.default_rng(0).normal(size=(11, np.prod(counts)))
    assert model.members.linear.solver.name == kind
    np.testing.assert_allclose(
        model.ensemble(fields[:3], np.arange(1)),
        [dense_solution(model, log_k) for log_k in fields[:3]],
        atol=1e-9,
    )
    # Two factorisations must be able to live side by side.
    solves = [model.inverse(log_k).apply for log_k in fields[:2]]
    for log_k, solve in zip(fields, solves, strict=False):
        np.testing.assert_allclose(solve(fields) @ matrix_of(model, log_k), fields, atol=1e-7)


@pytest.mark.parametrize("counts", [(40, 30), (12, 11, 10)])
def test_a_box_fills_in_less_than_under_superlu_s_minimum_degree(counts):
    model = steady(box(*counts))
    matrix, order = (
        matrix_of(model, np.zeros(np.prod(counts))),
        model.members.linear.solver.plan.order,
    )
    ours = splu(matrix[order][:, order].tocsc(), "NATURAL", diag_pivot_thresh=0)
    assert ours.L.nnz < splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).L.nnz


def test_a_square_of_triangles_is_not_taken_for_a_box():
    model = steady(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 40, 40))
    theirs = splu(matrix_of(model, np.zeros(3200)).tocsc(), "MMD_AT_PLUS_A")
    assert model.members.linear.solver.entries < 1.4 * theirs.L.nnz


def test_an_overflow_is_an_error_and_not_a_number():
    with pytest.raises(SolveError, match="between -900 and -900"):
        steady(box(4, 4)).ensemble(np.full((1, 16), -900.0), np.arange(1))


@given(st.integers(1, 60), st.integers(0, 70), st.integers(0, 2**16))
def test_parts_are_scipys_connected_components(size, count, seed):
    links = np.random.default_rng(seed).integers(size, size=(2, count))
    _, theirs = connected_components(coo_array((np.ones(count), links), (size, size)), False)
    ours = label_components(size, links, count)
    np.testing.assert_array_equal(ours[:, None] == ours, theirs[:, None] == theirs)
