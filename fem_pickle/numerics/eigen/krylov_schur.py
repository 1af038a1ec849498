"""Find the leading eigenpairs of a distributed symmetric operator, by SLEPc's Krylov-Schur."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count as counting

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.numerics.eigen.truncation import SAME, SPARE, Truncation, distinct_starts
from fem_pickle.numerics.petsc import Callbacks, Shell, with_defaults
from fem_pickle.numerics.random_streams import generator

_FIRST_TRY = 100


class StallError(InputError):
    """SLEPc ran out of restarts before it had found the eigenpairs."""


@dataclass(frozen=True)
class Operator:
    """This is a positive semi-definite operator, with its vectors distributed by rows.

    Attributes:
        apply: Maps this rank's entries of x to those of A x. It is collective.
        rows: The indices of those entries.
        trace: The sum of all eigenvalues.
    """

    apply: Callable[[Floats], Floats]
    comm: MPI.Intracomm
    rows: Ints
    trace: float

    def deflated(self, vectors: Floats) -> "Operator":
        """Return the operator with these eigenvectors projected out. It keeps its `trace`."""

        def project(x: Floats) -> Floats:
            return x - self.comm.allreduce(vectors @ x) @ vectors

        return replace(self, apply=lambda x: project(self.apply(project(x))))


def slepc_pairs(operator: Operator, truncation: Truncation, floor: float) -> tuple[Floats, Floats]:
    """Return descending eigenvalues, and this rank's entries of their vectors as rows. Collective.

    They are those that `truncation` keeps above `floor`, and a few spare ones. Copies of a repeated
    eigenvalue that Krylov-Schur missed are found by deflation.
    """
    comm, total = operator.comm, operator.trace
    values, vectors = _enough_pairs(operator, truncation, floor)
    # A Krylov space gains the further copies of a repeated eigenvalue only through round-off.
    one = Truncation(1, accuracy=truncation.accuracy)
    for attempt in counting(1):
        kept = values[: truncation.terms(values, total, floor)]
        has_repeats = len(distinct_starts(kept)) < len(kept)
        if not comm.bcast(has_repeats and total - values.sum() > kept[-1]):
            break
        more, their_vectors = _solve(operator.deflated(vectors), one, floor, attempt)
        missed = comm.bcast(more > kept[-1] * (1 + SAME))
        if not missed.any():
            break
        values = np.r_[values, more[missed]]
        order = comm.bcast(np.argsort(-values, kind="stable"))
        values, vectors = values[order], np.vstack([vectors, their_vectors[missed]])[order]
    return values, vectors


def _enough_pairs(
    operator: Operator, truncation: Truncation, floor: float
) -> tuple[Floats, Floats]:
    """Run Krylov-Schur for twice as many pairs each time, until they satisfy the truncation."""
    size = operator.comm.allreduce(len(operator.rows))
    # SLEPc sets aside room for all the pairs that it may find, so a tolerance starts with a few.
    count = truncation.count or _FIRST_TRY
    while True:
        values, vectors = _solve(operator, replace(truncation, count=count), floor)
        is_met = truncation.terms(values, operator.trace, floor) <= count
        if truncation.count or count >= size or operator.comm.bcast(is_met):
            return values, vectors
        del vectors
        count *= 2


def _solve(
    operator: Operator, truncation: Truncation, floor: float, attempt: int = 0
) -> tuple[Floats, Floats]:
    """Run Krylov-Schur once, from a random vector that differs with the `attempt`."""
    comm, rows, total = operator.comm, operator.rows, operator.trace
    size = comm.allreduce(len(rows))
    wanted = min((truncation.count or size) + SPARE, size)
    callbacks = Callbacks()
    # SLEPc's tolerances suit an operator of about unit size.
    shell = Shell(callbacks.watched(lambda x: operator.apply(x) / total))
    matrix = PETSc.Mat().createPython(((len(rows), size),) * 2, shell, comm=comm)
    matrix.setUp()
    solver = SLEPc.EPS().create(comm)
    solver.setOperators(matrix)
    solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    basis_size = min(size, wanted + max(wanted // 2, 40))
    solver.setDimensions(wanted, basis_size, basis_size)
    solver.setTolerances(truncation.accuracy, 1000)
    start = matrix.createVecRight()
    start.array[:] = generator(0, "start", attempt).standard_normal(size)[rows]
    solver.setInitialSpace(start)
    found = [np.empty(0)]

    def record(_eps: SLEPc.EPS, _step: int, converged: int, values: list, _errors: list) -> None:
        """Keep the eigenvalues that have converged so far, in descending order."""
        found[0] = total * np.sort(np.real(values[:converged]))[::-1]

    def stop(_eps: SLEPc.EPS, step: int, most: int, converged: int, _wanted: int) -> int:
        """Stop SLEPc once the converged eigenvalues satisfy the truncation, with some to spare."""
        known = found[0]
        if converged >= wanted or truncation.terms(known, total, floor) + SPARE <= len(known):
            return SLEPc.EPS.ConvergedReason.CONVERGED_USER
        return SLEPc.EPS.ConvergedReason.DIVERGED_ITS if step >= most else 0

    solver.setMonitor(callbacks.watched(record))
    solver.setStoppingTest(callbacks.watched(stop))
    # Divide and conquer solves the projected problem several times faster than QR.
    with with_defaults({"ds_method": 2}), callbacks.raising():
        solver.setFromOptions()
        try:
            solver.solve()
        except BaseException:
            # Cut short, the small projected problem is locked, and destroying it is an error.
            solver.getDS().incRef()
            raise
    if solver.getConvergedReason() < 0:
        raise StallError(
            f"SLEPc found only {len(found[0])} of {wanted} eigenpairs. Ask for fewer terms "
            "(pickle.n_xi, pickle.n_eta), or drop any -eps_ option."
        )
    values = total * np.array([solver.getEigenvalue(i).real for i in range(solver.getConverged())])
    kept = truncation.terms(values, total, floor)
    vectors = np.empty((min(kept + SPARE, len(values)), len(rows)))
    for index in range(len(vectors)):
        solver.getEigenvector(index, start)
        vectors[index] = start.array_r
    for handle in (solver, matrix, start):
        handle.destroy()
    return values[: len(vectors)], vectors
