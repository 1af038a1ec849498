"""Kernels, covariance operators, conditioning and expansions against dense linear algebra."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from fem_pickle import InputError
from fem_pickle.fields.ckle import expand
from fem_pickle.fields.conditioned import ConditionedField
from fem_pickle.fields.covariances.choice import covariance_builder
from fem_pickle.fields.covariances.operators import DenseCovariance
from fem_pickle.fields.fitting import load_gpy
from fem_pickle.fields.kernels import FAMILIES, Kernel
from fem_pickle.numerics.eigen.leading import eigenpairs_of_matrix
from fem_pickle.numerics.eigen.truncation import Truncation
from fem_pickle.numerics.partition import Partition
from fem_pickle.numerics.petsc import with_defaults
from fem_pickle.numerics.random_streams import member_normals


def lattice(*counts):
    axes = [(np.arange(count) + 0.5) / count for count in counts]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(counts))


def graded(count, dim):
    return np.random.default_rng(0).random((count, dim)) ** 2


def operator(kernel, points, dense=False):
    partition = Partition(MPI.COMM_SELF, points)
    return partition, covariance_builder(points, partition, kernel, dense)(kernel)


@pytest.mark.parametrize(
    ("family", "name"),
    list(zip(FAMILIES, ["Exponential", "Matern32", "Matern52", "RBF"], strict=True)),
)
def test_kernels_are_gpys(family, name):
    points = graded(30, 2)
    theirs = getattr(load_gpy().kern, name)(2, 1.7**2, [0.3, 0.1], ARD=True).K(points)
    np.testing.assert_allclose(
        Kernel(family, 1.7, (0.3, 0.1)).between(points, points), theirs, atol=1e-9
    )


@pytest.mark.parametrize("counts", [(400, 200), (60, 50, 24)])
def test_a_coarsened_lattice_is_near_the_fine_one(counts):
    points, cells = lattice(*counts), np.array([0, 777, 50_000])
    kernel = Kernel("matern32", 1.0, (0.4, 0.2, 0.3)[: len(counts)], angle=20, nugget=0.1)
    partition, fine = operator(kernel, points)
    coarse = covariance_builder(points, partition, kernel, False, coarse=True)(kernel)
    assert coarse.name == "coarsened"
    np.testing.assert_allclose(
        coarse.columns(partition, cells), fine.columns(partition, cells), atol=0.02
    )
    rows = np.random.default_rng(0).standard_normal((3, len(points)))
    np.testing.assert_allclose(coarse.project(partition, rows), coarse.apply(rows) @ rows.T)


def test_the_angle_turns_the_first_axis_anticlockwise():
    ends = np.array([[np.cos(np.pi / 6), 0.5], [-0.5, np.cos(np.pi / 6)]])
    found = Kernel("exponential", 1, (2.0, 0.5), angle=30).between(ends, np.zeros((1, 2)))
    np.testing.assert_allclose(found[:, 0], np.exp([-1 / 2, -2]))


@given(
    st.sampled_from(FAMILIES),
    st.lists(st.integers(1, 9), min_size=1, max_size=3),
    st.floats(0, 180),
    st.booleans(),
)
def test_fft_products_are_exact(family, counts, angle, holes):
    points = lattice(*counts) * 40 + 5e6
    points = np.delete(points, 1, axis=0) if holes and min(counts) > 1 < len(counts) else points
    kernel = Kernel(family, 1.3, (30.0, 8.0, 15.0)[: len(counts)], angle, nugget=0.1)
    _, covariance = operator(kernel, points)
    assert covariance.name == "fft"
    np.testing.assert_allclose(
        covariance.apply(np.eye(len(points))), DenseCovariance(kernel, points).matrix, atol=1e-8
    )


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("dim", "bound"), [(2, 0.01), (3, 0.05)])
@pytest.mark.parametrize("length", [0.05, 0.3])
def test_the_error_bound_on_unstructured_points(family, dim, bound, length):
    points, kernel = graded(3000, dim), Kernel(family, 1.0, (length * (dim - 1),))
    partition, covariance = operator(kernel, points)
    cells = np.arange(0, 3000, 15)
    exact = kernel.between(points[cells], points)
    errors = covariance.columns(partition, cells) - exact
    assert covariance.name == "vecchia"
    assert np.linalg.norm(errors) < bound * np.linalg.norm(exact)
    assert np.abs(errors).max() < 5 * bound
    np.testing.assert_allclose(
        covariance.project(partition, exact[:5]), covariance.apply(exact[:5]) @ exact[:5].T
    )


@pytest.mark.parametrize(
    ("points", "length", "dense"),
    [
        (graded(40, 2), 0.3, True),
        (lattice(7, 6), 0.15, False),
        (lattice(7, 6), 2.0, False),
        (graded(300, 2), 0.3, False),
    ],
    ids=["dense", "circulant", "lattice too small for the length", "vecchia"],
)
def test_conditioned_draws_have_the_conditioned_covariance(points, length, dense):
    kernel, cells, noise = Kernel("matern32", 1.5, (length,)), np.array([3, 17]), np.array([0, 0.2])
    partition, covariance = operator(kernel, points, dense)
    field = ConditionedField(partition, covariance, 2.0, cells, np.array([1.0, 4.0]), noise)
    prior = DenseCovariance(kernel, points).matrix
    gain = np.linalg.solve(prior[np.ix_(cells, cells)] + np.diag(noise), prior[cells])
    expected = prior - prior[:, cells] @ gain
    np.testing.assert_allclose(field.mean, 2 + np.array([-1, 2]) @ gain, atol=1e-3)
    np.testing.assert_allclose(field.variance, expected.diagonal(), atol=1e-3)
    np.testing.assert_allclose(field.apply(np.eye(len(points))), expected, atol=1e-3)
    draws = field.draw(0, "test", range(4000))
    assert np.abs(draws.T @ draws / 4000 - expected).max() < 0.1 * expected.max()
    assert np.abs(draws[:, 3]).max() < 1e-3


@given(
    st.sampled_from(FAMILIES[:3]), st.sampled_from([5, 20, 60]), st.booleans(), st.integers(0, 99)
)
def test_expansions_solve_the_volume_weighted_eigenproblem(family, count, dense, seed):
    points, random = lattice(11, 10), np.random.default_rng(seed)
    volumes, cells = random.uniform(0.1, 2, 110), random.choice(110, 6, replace=False)
    field = ConditionedField(
        *operator(Kernel(family, 1, (0.2,)), points, dense), 0, cells, np.zeros(6), np.zeros(6)
    )
    expansion, covariance = expand(field, volumes, Truncation(count)), field.apply(np.eye(110))
    expected = scipy.linalg.eigvalsh(covariance, np.diag(1 / volumes))[::-1]
    np.testing.assert_allclose(expansion.eigenvalues, expected[:count], rtol=1e-7)
    modes = expansion.modes
    np.testing.assert_allclose((modes * volumes) @ modes.T, np.diag(expected[:count]), atol=1e-8)
    np.testing.assert_allclose(
        (modes * volumes) @ covariance, expected[:count, None] * modes, atol=1e-7
    )
    assert expansion.left_out == pytest.approx(expected[count:].sum() / expected.sum(), abs=1e-8)


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("rule", [Truncation(rtol=0.02), Truncation(atol=0.02 * 400)])
def test_tolerances_keep_the_fewest_terms_that_meet_them(rule, dense):
    points, none = lattice(25, 16), np.empty(0)
    field = ConditionedField(
        *operator(Kernel("matern52", 1, (0.15,)), points, dense), 0, none.astype(int), none, none
    )
    expansion = expand(field, np.ones(400), rule)
    assert expansion.left_out <= 0.02 < expansion.left_out + expansion.eigenvalues[-1] / 400


def test_slepc_and_lapack_give_the_same_vectors_where_symmetry_repeats_eigenvalues():
    matrix = DenseCovariance(Kernel("matern52", 1, (0.2,)), lattice(14, 14)).matrix
    slepc, lapack = (eigenpairs_of_matrix(matrix, Truncation(29), 0, share) for share in (1, 0))
    assert slepc[0][1] == pytest.approx(slepc[0][2], rel=1e-10)
    np.testing.assert_allclose(slepc[1], lapack[1], atol=1e-6)


@pytest.mark.parametrize("count", [10, 14, 17, 20, 25, 30, 40])
def test_slepc_finds_every_copy_of_a_cubes_repeated_eigenvalues(count):
    matrix = DenseCovariance(Kernel("gaussian", 1, (0.2,)), lattice(7, 7, 7)).matrix
    values, vectors = eigenpairs_of_matrix(matrix, Truncation(count))
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix)[::-1][:count], rtol=1e-9)
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(count), atol=1e-9)
    np.testing.assert_allclose(vectors @ matrix, values[:, None] * vectors, atol=1e-6)


def test_lapack_takes_over_where_slepc_stalls_in_a_cluster():
    expected = 2 - np.linspace(0, 1, 300) ** 4
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((300, 300)))[0]
    matrix = (basis * expected) @ basis.T
    with with_defaults({"eps_max_it": 20}), pytest.raises(InputError, match="SLEPc found only"):
        eigenpairs_of_matrix(matrix, Truncation(5))
    values, vectors = eigenpairs_of_matrix(matrix, Truncation(5))
    np.testing.assert_allclose(values, expected[:5], rtol=1e-13)
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(5), atol=1e-12)


@given(st.integers(0, 200), st.integers(0, 100), st.integers(1, 9))
def test_a_members_numbers_depend_on_the_seed_and_its_index_alone(start, members, count):
    everything = member_normals(3, "ensemble", slice(0, 300), 9)
    some = slice(start, start + members)
    np.testing.assert_array_equal(
        member_normals(3, "ensemble", some, count), everything[some, :count]
    )
    assert len(np.unique([everything, member_normals(4, "ensemble", slice(0, 300), 9)])) == 2 * 2700
