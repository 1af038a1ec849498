"""The direct calls of BLAS and LAPACK, and the eigensolver built on them, against NumPy."""

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_pickle.numerics import blas
from fem_pickle.numerics.cores import using_cores
from fem_pickle.numerics.eigen.tridiagonal import leading_pairs

SPECTRA = {
    "power law": lambda ranks: ranks**-2.0,
    "down to round-off": lambda ranks: np.exp(-ranks),
    "in equal pairs": lambda ranks: 1 / np.ceil(ranks / 2),
    "in close pairs": lambda ranks: 1 / np.ceil(ranks / 2) - 2e-7 * ranks,
    "of rank two": lambda ranks: np.maximum(3 - ranks, 0),
}


def lower_only(matrix):
    return np.asfortranarray(np.where(np.tri(len(matrix), dtype=bool), matrix, np.nan))


@pytest.mark.parametrize("spectrum", SPECTRA)
@settings(max_examples=40)
@given(
    size=st.sampled_from([1, 2, 3, 9, 60, 300]),
    share=st.sampled_from([0.1, 0.4, 1.0]),
    unit=st.sampled_from([1e-30, 1.0, 1e30]),
    mixed=st.sampled_from([0.0, 0.5, 1.0]),
)
def test_leading_pairs(spectrum, size, share, unit, mixed):
    """Unmixed rows split the tridiagonal form, and make its shifts exactly singular."""
    random, count, turned = np.random.default_rng(size), 1 + int(share * size), int(mixed * size)
    expected, basis = SPECTRA[spectrum](np.arange(1.0, size + 1)), np.eye(size)
    basis[:turned, :turned] = np.linalg.qr(random.standard_normal((turned, turned)))[0]
    matrix = (basis * random.permutation(expected)) @ basis.T
    with using_cores(MPI.COMM_SELF):
        values, vectors = leading_pairs(lower_only(unit * matrix), lambda _: count)
    np.testing.assert_allclose(values / unit, expected[:count], atol=1e-13)
    np.testing.assert_allclose(vectors @ matrix, expected[:count, None] * vectors, atol=1e-13)
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(len(values)), atol=1e-8)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(("count", "size"), [(0, 4), (1, 4), (3, 1), (7, 5)])
def test_outer_products_change_the_lower_triangle_of_a_view_alone(order, count, size):
    rows = np.random.default_rng(0).standard_normal((count, size)).copy(order)
    whole = np.ones((size + 3, size), order="F")
    blas.add_outer_products(whole[:size], rows, -2)
    np.testing.assert_allclose(whole[:size], 1 - 2 * np.tril(rows.T @ rows))
    assert (whole[size:] == 1).all()


def test_matrices_that_blas_would_misread_are_refused():
    for lower in np.zeros((3, 3)), np.zeros((3, 3), np.float32, "F"), np.zeros((2, 2), order="F"):
        with pytest.raises(TypeError):
            blas.add_outer_products(lower, np.ones((2, 3)))


def test_a_root_and_a_product_read_the_lower_triangle_alone():
    rows, vector = np.split(np.random.default_rng(0).standard_normal((4, 5)), [3])
    matrix = rows.T @ rows
    expected = np.linalg.cholesky(matrix + 0.5 * np.eye(5))
    np.testing.assert_allclose(blas.lower_root(lower_only(matrix), 0.5), expected)
    product = blas.symmetric_operator(lower_only(matrix))
    np.testing.assert_allclose(product(vector[0]), matrix @ vector[0])
    with pytest.raises(np.linalg.LinAlgError, match="dpotrf"):
        blas.lower_root(lower_only(matrix), -0.5)
