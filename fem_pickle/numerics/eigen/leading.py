"""Leading eigenpairs of a covariance, by SLEPc's Krylov-Schur or, where that is slower, LAPACK."""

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
    """Eigenvalues and eigenvectors (rows) of a stored matrix, on this rank alone.

    Args:
        lower: Holds the lower triangle, best in Fortran order, and may be overwritten.
        lapack_share: LAPACK takes over where more than this share of the pairs may be wanted.
        among: Its rows in a larger matrix that is otherwise zero, whose vectors are wanted.
    """
    lower, size, total = np.asfortranarray(lower), len(lower), float(np.trace(lower))
    length = size if among is None else len(among)
    if total <= floor:
        return np.empty(0), np.empty((0, length))
    wanted, is_steered = min(truncation.count or size, size), has_options("eps_")
    pairs = None
    if wanted + 2 * SPARE < size and (wanted <= lapack_share * size or is_steered):
        operator = Operator(symmetric_operator(lower), MPI.COMM_SELF, np.arange(size), total)
        try:
            with serial_blas(), with_defaults({} if is_steered else {"eps_max_it": _FEW_RESTARTS}):
                pairs = slepc_pairs(operator, truncation, floor)
        except StallError:
            if is_steered:
                raise
    values, vectors = pairs or leading_pairs(
        lower, lambda spectrum: truncation.terms(spectrum, total, floor) + SPARE
    )
    return _finished(values, vectors, truncation.terms(values, total, floor), among)


def eigenpairs_of_replicated(
    comm: MPI.Intracomm,
    lower: Floats,
    truncation: Truncation,
    floor: float = 0.0,
    lapack_share: float = 0.25,
    among: Bools | None = None,
) -> tuple[Floats, Floats]:
    """Likewise for a matrix that every rank holds. They share the rows of a large one."""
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
            steered = {} if has_options("eps_") else {"eps_max_it": _FEW_RESTARTS}
            with suppress(StallError), with_defaults(steered):
                values, local = slepc_pairs(operator, truncation, floor)
                vectors = np.hstack(comm.allgather(local))
                return _finished(
                    values, vectors, truncation.terms(values, operator.trace, floor), among
                )
    return on_root(
        comm, lambda: eigenpairs_of_matrix(lower, truncation, floor, lapack_share, among)
    )


def _finished(
    values: Floats, vectors: Floats, kept: int, among: Bools | None
) -> tuple[Floats, Floats]:
    if among is not None:
        found, vectors = vectors, np.zeros((len(vectors), len(among)))
        vectors[:, among] = found
    return values[:kept], _orient(values, vectors, MPI.COMM_SELF, np.arange(vectors.shape[1]))[
        :kept
    ]


def eigenpairs_of_operator(
    operator: Operator, truncation: Truncation, floor: float = 0.0
) -> tuple[Floats, Floats]:
    """Eigenvalues, and this rank's rows of the eigenvectors."""
    if operator.trace <= floor:
        return np.empty(0), np.empty((0, len(operator.rows)))
    values, vectors = slepc_pairs(operator, truncation, floor)
    kept = truncation.terms(values, operator.trace, floor)
    return values[:kept], _orient(values, vectors, operator.comm, operator.rows)[:kept]


def _orient(values: Floats, vectors: Floats, comm: MPI.Intracomm, rows: Ints) -> Floats:
    """Fix each sign, and the basis within a repeated eigenvalue, by fixed random probes."""
    starts = distinct_starts(values)
    counts, size = np.diff(starts, append=len(values)), comm.allreduce(len(rows))
    probes = generator(0, "probes").standard_normal((counts.max(initial=1), size))[:, rows]
    overlaps = comm.allreduce(vectors @ probes.T)
    vectors = np.ascontiguousarray(vectors)
    vectors *= np.where(np.repeat(counts == 1, counts) & (overlaps[:, 0] < 0), -1.0, 1.0)[:, None]
    for start, count in zip(starts[counts > 1], counts[counts > 1], strict=True):
        group = slice(start, start + count)
        turn, upper = np.linalg.qr(overlaps[group, :count])
        vectors[group] = (turn * np.copysign(1, np.diag(upper))).T @ vectors[group]
    return vectors
