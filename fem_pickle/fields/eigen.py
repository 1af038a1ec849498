"""Leading eigenpairs of a covariance, by SLEPc's Krylov-Schur or, where that is slower, LAPACK."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from fem_pickle.arrays import Bools, Floats, Ints
from fem_pickle.blas import symmetric_operator
from fem_pickle.cores import serial_blas
from fem_pickle.fields.streams import generator
from fem_pickle.fields.tridiagonal import leading_pairs
from fem_pickle.petsc import Shell, has_options, with_defaults

# Eigenvalues below this share of the largest are round-off.
_SMALLEST = 1e-12
# Eigenvalues this close count as one, as symmetry makes them.
_SAME = 1e-7
# Pairs computed beyond the cut, so that it cannot split a repeated eigenvalue unseen.
_SPARE = 3
_FIRST_TRY = 100
# Beyond these LAPACK is quicker. Samples in nearly every cell leave a cluster that needs more.
_FEW_RESTARTS = 20


@dataclass(frozen=True)
class Truncation:
    """Keep `count` terms, or enough to leave out at most `rtol` of the variance, or `atol`.

    With more than one rule, the first that is met ends the expansion.
    """

    count: int | None = None
    rtol: float | None = None
    atol: float | None = None

    def allowance(self, total: float) -> float:
        """The variance that may be left out."""
        return max(total * (self.rtol or -math.inf), self.atol or -math.inf) if total > 0 else 0

    def terms(self, eigenvalues: Floats, total: float, floor: float) -> int:
        """How many of these descending eigenvalues to keep."""
        floor = max(floor, _SMALLEST * eigenvalues[0]) if len(eigenvalues) else 0
        left_before = total - np.cumsum(eigenvalues) + eigenvalues
        wanted = (eigenvalues > floor) & (left_before > self.allowance(total))
        return min(int(wanted.sum()), self.count or len(eigenvalues))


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
    if wanted + 2 * _SPARE < size and (wanted <= lapack_share * size or is_steered):
        product, rows = symmetric_operator(lower), np.arange(size)
        try:
            with serial_blas(), with_defaults({} if is_steered else {"eps_max_it": _FEW_RESTARTS}):
                pairs = _by_slepc(product, MPI.COMM_SELF, rows, total, truncation, floor)
        except ArithmeticError:
            if is_steered:
                raise
    values, vectors = pairs or leading_pairs(
        lower, lambda spectrum: truncation.terms(spectrum, total, floor) + _SPARE
    )
    if among is not None:
        found, vectors = vectors, np.zeros((len(vectors), length))
        vectors[:, among] = found
    kept = truncation.terms(values, total, floor)
    return values[:kept], _orient(values, vectors, MPI.COMM_SELF, np.arange(length))[:kept]


def eigenpairs_of_operator(
    apply: Callable[[Floats], Floats],
    comm: MPI.Intracomm,
    rows: Ints,
    total: float,
    truncation: Truncation,
    floor: float = 0.0,
) -> tuple[Floats, Floats]:
    """Eigenvalues, and this rank's `rows` of the eigenvectors, of an operator of trace `total`."""
    if total <= floor:
        return np.empty(0), np.empty((0, len(rows)))
    values, vectors = _by_slepc(apply, comm, rows, total, truncation, floor)
    kept = truncation.terms(values, total, floor)
    return values[:kept], _orient(values, vectors, comm, rows)[:kept]


def _by_slepc(
    apply: Callable[[Floats], Floats],
    comm: MPI.Intracomm,
    rows: Ints,
    total: float,
    truncation: Truncation,
    floor: float,
) -> tuple[Floats, Floats]:
    """The pairs to keep, and the spare ones."""
    size = comm.allreduce(len(rows))
    # SLEPc sets aside room for all the pairs that it may find, so a tolerance starts with a few.
    count = truncation.count or _FIRST_TRY
    while True:
        cut = replace(truncation, count=count)
        values, vectors = _krylov_schur(apply, comm, rows, total, cut, floor)
        is_met = truncation.terms(values, total, floor) <= count
        if truncation.count or count >= size or comm.bcast(is_met):
            return values, vectors
        del vectors
        count *= 2


def _krylov_schur(
    apply: Callable[[Floats], Floats],
    comm: MPI.Intracomm,
    rows: Ints,
    total: float,
    truncation: Truncation,
    floor: float,
) -> tuple[Floats, Floats]:
    size = comm.allreduce(len(rows))
    wanted = min((truncation.count or size) + _SPARE, size)
    # SLEPc's tolerances suit an operator of about unit size.
    shell = Shell(lambda x: apply(x) / total)
    operator = PETSc.Mat().createPython(((len(rows), size),) * 2, shell, comm=comm)
    operator.setUp()
    solver = SLEPc.EPS().create(comm)
    solver.setOperators(operator)
    solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    room = min(size, wanted + max(wanted // 2, 40))
    solver.setDimensions(wanted, room, room)
    solver.setTolerances(1e-9, 1000)
    start = operator.createVecRight()
    start.array[:] = generator(0, "start").standard_normal(size)[rows]
    solver.setInitialSpace(start)
    found = [np.empty(0)]

    def record(_eps: SLEPc.EPS, _step: int, converged: int, values: list, _errors: list) -> None:
        found[0] = total * np.sort(np.real(values[:converged]))[::-1]

    def stop(_eps: SLEPc.EPS, step: int, most: int, converged: int, _wanted: int) -> int:
        known = found[0]
        if converged >= wanted or truncation.terms(known, total, floor) + _SPARE <= len(known):
            return SLEPc.EPS.ConvergedReason.CONVERGED_USER
        return SLEPc.EPS.ConvergedReason.DIVERGED_ITS if step >= most else 0

    solver.setMonitor(record)
    solver.setStoppingTest(stop)
    # Divide and conquer solves the projected problem several times faster than QR.
    with with_defaults({"ds_method": 2}):
        solver.setFromOptions()
        solver.solve()
    if solver.getConvergedReason() < 0:
        raise ArithmeticError("SLEPc did not converge. Ask for fewer terms.")
    values = total * np.array([solver.getEigenvalue(i).real for i in range(solver.getConverged())])
    kept = truncation.terms(values, total, floor)
    vectors = np.empty((min(kept + _SPARE, len(values)), len(rows)))
    for index in range(len(vectors)):
        solver.getEigenvector(index, start)
        vectors[index] = start.array_r
    for handle in (solver, operator, start):
        handle.destroy()
    return values[: len(vectors)], vectors


def _orient(values: Floats, vectors: Floats, comm: MPI.Intracomm, rows: Ints) -> Floats:
    """Fix each sign, and the basis within a repeated eigenvalue, by fixed random probes."""
    starts = np.flatnonzero(-np.diff(values, prepend=np.inf) > _SAME * values)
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
