"""Newton's method with a line search, by PETSc TAO, for every objective in the package."""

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
    """A Gauss-Newton Hessian, and its inverse or an approximation of it."""

    apply: Operator
    invert: Operator
    exact: bool = True  # otherwise `invert` preconditions conjugate gradients


class Objective(ABC):
    """A function of a vector that all ranks hold whole. Its methods are collective."""

    # Whether a step that brings what was promised, within the tolerance, is the last.
    trusts_quadratic_model = False

    @abstractmethod
    def value(self, x: Floats) -> float: ...

    @abstractmethod
    def gradient(self, x: Floats) -> Floats: ...

    @abstractmethod
    def curvature(self, x: Floats) -> Curvature: ...


@dataclass(frozen=True)
class Minimum:
    """Where a minimisation ended, and the objective at its start and after each step."""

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
    """Step until Newton's model promises less than `tolerance` + `relative` × the objective.

    Unless it `allows_slow_progress`, it also ends once three steps together gain less than that.
    `after_step` sees every step but the last. TAO's vectors are distributed,
    so that all ranks take its decisions together.
    """
    if len(start) == 0:
        return Minimum(start, True, [objective.value(start)])
    shares = split(len(start), comm.size)
    own, counts = shares[comm.rank], [share.stop - share.start for share in shares]
    sizes = counts[comm.rank], len(start)
    history: list[float] = []
    curvature: list[Curvature] = []
    promised = [math.inf]

    def whole(local: Floats) -> Floats:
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
        promised[0] = math.inf
        if tao.getKSP() and not PETSc.Options().hasName("tao_nls_ksp_type"):
            tao.getKSP().setType("preonly" if curvature[0].exact else "cg")

    def invert(local: Floats) -> Floats:
        side = whole(local)
        step = curvature[0].invert(side)
        if promised[0] == math.inf:  # the first side of a Newton solve is the gradient
            promised[0] = comm.bcast(abs(float(side @ step)) / 2)
        return step[own]

    def near_enough(slack: float = 1.0) -> bool:
        return promised[0] <= slack * (tolerance + relative * history[-1])

    def judge(tao: PETSc.TAO) -> None:
        step, current, slope = tao.getSolutionStatus()[:3]
        is_new = step >= len(history)
        if is_new:
            history.append(current)
        # A solver that the user chose may make no promises; then it stops when it stalls.
        fall = history[-2] - current if step and not curvature else math.inf
        surprise = abs(history[-2] - current - promised[0]) if step else math.inf
        crawls = len(history) > 3 and history[-4] - current < tolerance and near_enough(100)
        is_kept = objective.trusts_quadratic_model and surprise <= tolerance / 2
        if (
            near_enough()
            or is_kept
            or (crawls and not allows_slow_progress)
            or slope == 0
            or fall <= 1e-3 * (tolerance + relative * current)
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
    tao.setConvergenceTest(judge)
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
        # A search that finds nothing lower, where little was promised, has met round-off.
        stalled = reason == PETSc.TAO.Reason.DIVERGED_LS_FAILURE and near_enough(slack=100)
        return Minimum(whole(solution.array_r), reason > 0 or stalled, history)
    except PETSc.Error as error:
        raise (error.__cause__ or error) from None
    finally:
        for handle in (tao, matrix, solution):
            handle.destroy()
