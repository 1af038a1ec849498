"""Find a covariance's leading eigenpairs, by SLEPc's Krylov-Schur or, where faster, by LAPACK.

Each function returns descending eigenvalues, and their eigenvectors as rows. `truncation` says how
many, and none is at or below `floor`. The vectors' signs depend on neither solver nor ranks.
"""

from contextlib import suppress

from mpi4py import MPI

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.numerics.blas import symmetric_operator
from fem_pickle.numerics.cores import serial_blas
from fem_pickle.numerics.eigen.krylov_schur import Operator, StallError, slepc_pairs
from fem_pickle.numerics.eigen.tridiagonal import leading_pairs
from fem_pickle.numerics.eigen.truncation import SPARE, Truncation, distinct_starts
from fem_pickle.numerics.petsc import has_options, with_defaults
from fem_pickle.numerics.random_streams import generator
from fem_pickle.numerics.ranks import on_root, split

# Beyond these LAPACK is quicker. Samples in nearly every cell leave a cluster that needs more.
_FEW_RESTARTS = 20
# Rows below which the messages of each product cost more than sharing it saves.
_LEAST_SHARED = 1500


def eigenpairs_of_matrix(
    lower: Floats,
    truncation: Truncation,
    floor: float = 0.0,
    lapack_share: float = 0.25,
    among: Bools | None = None,
) -> tuple[Floats, Floats]:
    """Return the leading eigenvalues and eigenvectors (rows) of a matrix, on this rank alone.

    Args:
        lower: Holds the lower triangle, best in Fortran order, and may be overwritten.
        lapack_share: LAPACK takes over where more than this share of the pairs may be wanted.
        among: Marks the matrix's rows in a larger one that is otherwise zero, and whose vectors are
            returned.
    """
    lower, size, total = np.asfortranarray(lower), len(lower), float(np.trace(lower))
    length = size if among is None else len(among)
    if total <= floor:
        return np.empty(0), np.empty((0, length))
    wanted, has_user_options = min(truncation.count or size, size), has_options("eps_")
    pairs = None
    if wanted + 2 * SPARE < size and (wanted <= lapack_share * size or has_user_options):
        operator = Operator(symmetric_operator(lower), MPI.COMM_SELF, np.arange(size), total)
        try:
            with (
                serial_blas(),
                with_defaults({} if has_user_options else {"eps_max_it": _FEW_RESTARTS}),
            ):
                pairs = slepc_pairs(operator, truncation, floor)
        except StallError:
            if has_user_options:
                raise
    values, vectors = pairs or leading_pairs(
        lower, lambda spectrum: truncation.terms(spectrum, total, floor) + SPARE
    )
    return _truncate_and_orient(values, vectors, truncation.terms(values, total, floor), among)


def eigenpairs_of_replicated(
    comm: MPI.Intracomm,
    lower: Floats,
    truncation: Truncation,
    floor: float = 0.0,
    lapack_share: float = 0.25,
    among: Bools | None = None,
) -> tuple[Floats, Floats]:
    """Return `eigenpairs_of_matrix` for a matrix that every rank holds. Collective.

    The ranks share the products with a large matrix. The first rank solves a small one alone.
    """
    size, wanted = len(lower), truncation.count or len(lower)
    if comm.size > 1 and size >= _LEAST_SHARED and wanted <= lapack_share * size:
        own = split(size, comm.size)[comm.rank]
        rows = np.where(np.arange(size) <= np.arange(size)[own, None], lower[own], lower.T[own])
        operator = Operator(
            lambda x: rows @ np.concatenate(comm.allgather(x)),
            comm,
            np.arange(size)[own],
            comm.bcast(float(np.trace(lower))),
        )
        if operator.trace > floor:
            defaults = {} if has_options("eps_") else {"eps_max_it": _FEW_RESTARTS}
            with suppress(StallError), with_defaults(defaults):
                values, local = slepc_pairs(operator, truncation, floor)
                vectors = np.hstack(comm.allgather(local))
                return _truncate_and_orient(
                    values, vectors, truncation.terms(values, operator.trace, floor), among
                )
    return on_root(
        comm, lambda: eigenpairs_of_matrix(lower, truncation, floor, lapack_share, among)
    )


def _truncate_and_orient(
    values: Floats, vectors: Floats, kept: int, among: Bools | None
) -> tuple[Floats, Floats]:
    """Return the first `kept` pairs, with the vectors oriented and padded with zeros by `among`."""
    if among is not None:
        found, vectors = vectors, np.zeros((len(vectors), len(among)))
        vectors[:, among] = found
    return values[:kept], _orient(values, vectors, MPI.COMM_SELF, np.arange(vectors.shape[1]))[
        :kept
    ]


def eigenpairs_of_operator(
    operator: Operator, truncation: Truncation, floor: float = 0.0
) -> tuple[Floats, Floats]:
    """Return the leading eigenvalues, and this rank's entries of their vectors. Collective."""
    if operator.trace <= floor:
        return np.empty(0), np.empty((0, len(operator.rows)))
    values, vectors = slepc_pairs(operator, truncation, floor)
    kept = truncation.terms(values, operator.trace, floor)
    return values[:kept], _orient(values, vectors, operator.comm, operator.rows)[:kept]


def _orient(values: Floats, vectors: Floats, comm: MPI.Intracomm, rows: Ints) -> Floats:
    """Make eigenvectors unique, by their products with fixed random directions.

    That fixes each sign, and the basis within the eigenspace of a repeated eigenvalue.
    """
    starts = distinct_starts(values)
    counts, size = np.diff(starts, append=len(values)), comm.allreduce(len(rows))
    directions = generator(0, "probes").standard_normal((counts.max(initial=1), size))[:, rows]
    overlaps = comm.allreduce(vectors @ directions.T)
    vectors = np.ascontiguousarray(vectors)
    vectors *= np.where(np.repeat(counts == 1, counts) & (overlaps[:, 0] < 0), -1.0, 1.0)[:, None]
    for start, count in zip(starts[counts > 1], counts[counts > 1], strict=True):
        group = slice(start, start + count)
        rotation, upper = np.linalg.qr(overlaps[group, :count])
        vectors[group] = (rotation * np.copysign(1, np.diag(upper))).T @ vectors[group]
    return vectors
