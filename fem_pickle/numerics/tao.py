"""Minimise an objective by Gauss-Newton steps with an Armijo line search, using PETSc TAO.

The *predicted decrease* is what the quadratic model expects of a full step: gᵀH⁻¹g / 2, or half the
squared Newton decrement. It decides when to stop.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import SolveError
from fem_pickle.numerics.petsc import Shell, with_defaults
from fem_pickle.numerics.ranks import split

type Operator = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Curvature:
    """This holds a Gauss-Newton Hessian H as two functions: x ↦ H x, and x ↦ H⁻¹x or nearly so."""

    apply: Operator
    invert: Operator
    exact: bool = True  # otherwise `invert` preconditions conjugate gradients


class Objective(ABC):
    """An objective is a function of a vector that every rank holds. Its methods are collective."""

    # Whether to stop after a step whose decrease is the predicted one, within the tolerance.
    trusts_quadratic_model = False

    @abstractmethod
    def value(self, x: Floats) -> float:
        """Return the objective at x. A `SolveError` makes the line search shorten its step."""

    @abstractmethod
    def gradient(self, x: Floats) -> Floats:
        """Return the gradient at x."""

    @abstractmethod
    def curvature(self, x: Floats) -> Curvature:
        """Return a positive definite approximation of the Hessian at x."""


@dataclass(frozen=True)
class Minimum:
    """A minimisation ended at `x`. `history` has the objective at its start and after each step."""

    x: Floats
    converged: bool
    history: list[float]


def minimise(
    objective: Objective,
    start: Floats,
    comm: MPI.Intracomm,
    *,
    tolerance: float,
    most_steps: int,
    relative: float = 0.0,
    allows_slow_progress: bool = True,
    after_step: Callable[[Floats, list[float]], object] | None = None,
) -> Minimum:
    """Step until the predicted decrease is below `tolerance` + `relative` × the objective.

    This is collective. TAO's vectors are distributed, so that all ranks take its decisions
    together.

    Args:
        allows_slow_progress: If false, also stop near the minimum once three steps together gain
            less than `tolerance`.
        after_step: Is called with x and the history after every step but the last.
    """
    if len(start) == 0:
        return Minimum(start, True, [objective.value(start)])
    shares = split(len(start), comm.size)
    own, counts = shares[comm.rank], [share.stop - share.start for share in shares]
    sizes = counts[comm.rank], len(start)
    history: list[float] = []
    curvature: list[Curvature] = []
    predicted = [math.inf]

    def whole(local: Floats) -> Floats:
        """Return the whole vector, from each rank's part of a TAO vector."""
        gathered = np.empty(len(start))
        comm.Allgatherv(local, (gathered, counts))
        return gathered

    def value(_tao: PETSc.TAO, x: PETSc.Vec) -> float:
        try:
            with np.errstate(all="ignore"):
                result = objective.value(whole(x.array_r))
        except SolveError:
            if not history:
                raise
            result = math.inf  # the line search then shortens the step
        return comm.bcast(result if math.isfinite(result) else 1e300)

    def gradient(_tao: PETSc.TAO, x: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array_w[:] = objective.gradient(whole(x.array_r))[own]

    def hessian(tao: PETSc.TAO, x: PETSc.Vec, matrix: PETSc.Mat, _same: PETSc.Mat) -> None:
        curvature.clear()  # the old one may be large
        curvature.append(objective.curvature(whole(x.array_r)))
        predicted[0] = math.inf
        if tao.getKSP() and not PETSc.Options().hasName("tao_nls_ksp_type"):
            tao.getKSP().setType("preonly" if curvature[0].exact else "cg")

    def invert(local: Floats) -> Floats:
        """Apply H⁻¹ as TAO's preconditioner, and note the predicted decrease on the way."""
        rhs = whole(local)
        step = curvature[0].invert(rhs)
        if predicted[0] == math.inf:  # the first right-hand side is the gradient
            predicted[0] = comm.bcast(abs(float(rhs @ step)) / 2)
        return step[own]

    def near_enough(slack: float = 1.0) -> bool:
        return predicted[0] <= slack * (tolerance + relative * history[-1])

    def test_convergence(tao: PETSc.TAO) -> None:
        """Record the objective after a step, and tell TAO whether to stop."""
        step, current, slope = tao.getSolutionStatus()[:3]
        is_new = step >= len(history)
        if is_new:
            history.append(current)
        # A solver that the user chose may use no Hessian; then it stops when it stalls.
        decrease = history[-2] - current if step and not curvature else math.inf
        prediction_error = abs(history[-2] - current - predicted[0]) if step else math.inf
        is_slow = len(history) > 3 and history[-4] - current < tolerance and near_enough(100)
        is_as_predicted = objective.trusts_quadratic_model and prediction_error <= tolerance / 2
        if (
            near_enough()
            or is_as_predicted
            or (is_slow and not allows_slow_progress)
            or slope == 0
            or decrease <= 1e-3 * (tolerance + relative * current)
        ):
            tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)
        if step >= tao.getMaximumIterations() and tao.getConvergedReason() == 0:
            tao.setConvergedReason(PETSc.TAO.Reason.DIVERGED_MAXITS)
        if after_step and is_new and step and tao.getConvergedReason() == 0:
            after_step(whole(solution.array_r), history)

    solution = PETSc.Vec().createMPI(sizes, comm=comm)
    solution.array[:] = start[own]
    shell = Shell(lambda local: curvature[0].apply(whole(local))[own])
    matrix = PETSc.Mat().createPython((sizes, sizes), shell, comm=comm)
    matrix.setUp()
    tao = PETSc.TAO().create(comm)
    tao.setType("nls")
    tao.setObjective(value)
    tao.setGradient(gradient)
    tao.setHessian(hessian, matrix)
    tao.setMaximumIterations(most_steps)
    # TAO's own test runs before this one, and a large objective would pass it.
    tao.setTolerances(gatol=0, grtol=0, gttol=0)
    tao.setConvergenceTest(test_convergence)
    ksp = tao.getKSP()
    ksp.setType("preonly")
    ksp.setTolerances(rtol=1e-3, max_it=50)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(Shell(invert))
    try:
        with with_defaults({"tao_ls_type": "armijo", "tao_ls_max_funcs": 25}):
            tao.setFromOptions()
            tao.solve(solution)
        reason = tao.getConvergedReason()
        # A search that finds nothing lower, where little was predicted, has met round-off.
        stalled = reason == PETSc.TAO.Reason.DIVERGED_LS_FAILURE and near_enough(slack=100)
        return Minimum(whole(solution.array_r), reason > 0 or stalled, history)
    except PETSc.Error as error:
        raise (error.__cause__ or error) from None
    finally:
        for handle in (tao, matrix, solution):
            handle.destroy()
