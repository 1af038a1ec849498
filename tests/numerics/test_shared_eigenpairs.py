"""A stored matrix whose eigenproblem the ranks share, against LAPACK."""

from mpi4py import MPI

import numpy as np
from helpers import launch

from fem_pickle.fields.kernels import Kernel
from fem_pickle.numerics.eigen.leading import eigenpairs_of_matrix, eigenpairs_of_replicated
from fem_pickle.numerics.eigen.truncation import Truncation


def test_three_ranks_find_the_pairs_of_one():
    launch(__file__, ranks=3)


if __name__ == "__main__":
    points = np.random.default_rng(0).random((1600, 2))
    matrix = Kernel("matern32", 1.0, (0.2,)).between(points, points)
    lower = np.asfortranarray(np.tril(matrix))
    shared = eigenpairs_of_replicated(MPI.COMM_WORLD, lower, Truncation(30))
    direct = eigenpairs_of_matrix(lower, Truncation(30), lapack_share=0)
    for found, expected in zip(shared, direct, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-6)
