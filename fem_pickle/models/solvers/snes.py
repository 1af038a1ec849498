"""A user's equation is solved by PETSc's SNES, which the options `-equation_snes_*` control."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import SolveError
from fem_pickle.models.solvers.interface import Factor
from fem_pickle.numerics.petsc import Shell, with_defaults

_MOST_STEPS = 40
# A factorisation serves while each step cuts the residual to this share.
_CONTRACTION = 0.25


def newton_by_snes(
    residual: Callable[[Floats], Floats],
    factor: Callable[[Floats], Factor],
    guess: Floats,
    tolerance: float,
    damped: bool,
) -> Floats | None:
    """Return the root on this rank, once a step is below the share `tolerance` of it, or None.

    Args:
        factor: Factors the derivative at a point.
        damped: Search along each step, with a new derivative for every one.
    """
    inverse: list[Factor] = []
    before = [np.inf]

    def function(_snes: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array_w[:] = residual(x.array_r)

    def jacobian(snes: PETSc.SNES, x: PETSc.Vec, *_matrices: PETSc.Mat) -> None:
        norm = snes.getFunctionNorm()
        if damped or not inverse or norm > _CONTRACTION * before[0]:
            inverse[:] = [factor(x.array_r)]
        before[0] = norm

    size, snes = len(guess), PETSc.SNES().create(PETSc.COMM_SELF)
    solution = PETSc.Vec().createWithArray(guess.copy(), comm=PETSc.COMM_SELF)
    # The line search asks for the derivative times the step, which is the residual.
    matrix = PETSc.Mat().createPython(
        (size, size), Shell(lambda _step: residual(solution.array_r)), comm=PETSc.COMM_SELF
    )
    matrix.setUp()
    snes.setOptionsPrefix("equation_")
    snes.setFunction(function, solution.duplicate())
    snes.setJacobian(jacobian, matrix)
    snes.setTolerances(rtol=1e-14, atol=0, stol=tolerance, max_it=_MOST_STEPS * (1 + 2 * damped))
    snes.ksp.setType("preonly")
    snes.ksp.pc.setType("python")
    snes.ksp.pc.setPythonContext(Shell(lambda side: inverse[0].apply(side[None])[0]))
    try:
        with (
            with_defaults({"equation_snes_linesearch_type": "bt" if damped else "basic"}),
            np.errstate(all="ignore"),
        ):
            snes.setFromOptions()
            snes.solve(None, solution)
        return solution.array_r.copy() if snes.getConvergedReason() > 0 else None
    except (PETSc.Error, SolveError) as error:
        if isinstance(cause := error.__cause__ or error, SolveError | PETSc.Error):
            return None
        raise cause from None
    finally:
        for handle in (snes, matrix, solution):
            handle.destroy()
