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
from fem_pickle.models.flow.network import Network
from fem_pickle.models.flow.solvers.batched import BatchedSolver
from fem_pickle.numerics.cholesky.symbolic import analyse, label_components


def dense_solution(network, log_k):
    sides = -network.residual(np.zeros(network.inflows.shape), log_k)
    return np.linalg.solve(network.matrix(log_k).toarray(), sides.T).T


@given(st.integers(2, 90), st.floats(0.5, 12), st.integers(0, 19), st.integers(0, 2**16))
def test_batches_on_random_graphs(size, density, members, seed):
    random = np.random.default_rng(seed)
    links = random.integers(size, size=(2, int(density * size)))
    links = links[:, links[0] != links[1]]
    cells = np.ascontiguousarray(np.hstack([links, np.tile(np.arange(size), (2, 1))]))
    resistances = random.uniform(0.1, 1, (3, cells.shape[1]))
    network = Network(cells, resistances, random.normal(size=size), random.normal(size=(2, size)))
    solver, fields = (
        BatchedSolver(analyse(size, links, np.inf)),
        random.normal(size=(members, size)),
    )
    solved = solver.solve_members(network, fields)
    assert solved.shape == (members, 2, size)
    for log_k, u in zip(fields, solved, strict=True):
        np.testing.assert_allclose(u, dense_solution(network, log_k), atol=1e-11)


@pytest.mark.parametrize("kind", ["batched", "direct", "multigrid"])
@pytest.mark.parametrize("counts", [(1,), (21, 17), (8, 7, 6), (13, 12, 11)])
def test_members_and_many_sides(kind, counts):
    problem = fp.Diffusion(box(*counts), LEFT_TO_RIGHT, solver=fp.SolverSettings(kind=kind))
    network, fields = problem.network, np.random.default_rng(0).normal(size=(11, np.prod(counts)))
    assert problem.solver.name == kind
    np.testing.assert_allclose(
        problem.solver.solve_members(network, fields[:3]),
        [dense_solution(network, log_k) for log_k in fields[:3]],
        atol=1e-9,
    )
    # Two factorisations must be able to live side by side.
    solves = [problem.solver.solve_state(network, log_k)[1] for log_k in fields[:2]]
    for log_k, solve in zip(fields, solves, strict=False):
        np.testing.assert_allclose(solve(fields) @ network.matrix(log_k), fields, atol=1e-7)


@pytest.mark.parametrize("counts", [(40, 30), (12, 11, 10)])
def test_a_box_fills_in_less_than_under_superlu_s_minimum_degree(counts):
    problem = fp.Diffusion(box(*counts), LEFT_TO_RIGHT)
    matrix, order = problem.network.matrix(np.zeros(np.prod(counts))), problem.solver.plan.order
    ours = splu(matrix[order][:, order].tocsc(), "NATURAL", diag_pivot_thresh=0)
    assert ours.L.nnz < splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).L.nnz


def test_a_square_of_triangles_is_not_taken_for_a_box():
    problem = fp.Diffusion(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 40, 40), LEFT_TO_RIGHT)
    theirs = splu(problem.network.matrix(np.zeros(3200)).tocsc(), "MMD_AT_PLUS_A")
    assert problem.solver.entries < 1.4 * theirs.L.nnz


def test_an_overflow_is_an_error_and_not_a_number():
    problem = fp.Diffusion(box(4, 4), LEFT_TO_RIGHT)
    with pytest.raises(SolveError, match="between -900 and -900"):
        problem.solver.solve_members(problem.network, np.full((1, 16), -900.0))


@given(st.integers(1, 60), st.integers(0, 70), st.integers(0, 2**16))
def test_parts_are_scipys_connected_components(size, count, seed):
    links = np.random.default_rng(seed).integers(size, size=(2, count))
    _, theirs = connected_components(coo_array((np.ones(count), links), (size, size)), False)
    ours = label_components(size, links, count)
    np.testing.assert_array_equal(ours[:, None] == ours, theirs[:, None] == theirs)
