"""Electrical impedance tomography: a conductivity from the voltages of 16 electrodes on its edge.

Each of 16 load cases drives a current from one electrode to another, and all share one matrix.
Nothing is earthed, so the potential is fixed by its mean over the boundary.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import synthetic
import ufl
from dolfinx import fem

import fem_pickle as fp

ELECTRODES, WIDTH, ERROR = 16, 1 / 8, 1e-3


def pose(cells: int = 16) -> fp.Equation:
    """The unit square, with four electrodes on each side. `cells` is a multiple of 16."""
    mesh = synthetic.square_mesh(cells, MPI.COMM_WORLD)
    space, x = fem.functionspace(mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(mesh)
    along = (np.arange(4) + 0.5) / 4
    centres = np.c_[
        np.r_[along, [1] * 4, 1 - along, [0] * 4], np.r_[[0] * 4, along, [1] * 4, 1 - along]
    ]

    def mean_over(centre: fem.Constant, value: ufl.core.expr.Expr) -> ufl.Form:
        is_under = ufl.lt(ufl.dot(x - centre, x - centre), (WIDTH / 2) ** 2)
        return ufl.conditional(is_under, 1 / WIDTH, 0) * value * ufl.ds

    current = fem.Constant(mesh, 0.0)
    source, sink = fem.Constant(mesh, centres[0]), fem.Constant(mesh, centres[0])

    def residual(u: fem.Function, log_sigma: fem.Function, v: ufl.Argument) -> ufl.Form:
        conduction = ufl.exp(log_sigma) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        return conduction - mean_over(source, current * v) + mean_over(sink, current * v)

    def voltage(centre: np.ndarray) -> Callable[..., ufl.Form]:
        return lambda u, _: mean_over(fem.Constant(mesh, centre), u)

    return fp.Equation(
        residual,
        space,
        fields={"log_sigma": space},
        experiments={
            f"drive {n}": {current: 1.0, source: centres[n], sink: centres[(n + 5) % ELECTRODES]}
            for n in range(ELECTRODES)
        },
        functionals={f"electrode {n}": voltage(each) for n, each in enumerate(centres)},
        zero_mean=ufl.ds,
    )


def made_up(problem: fp.Equation, seed: int) -> tuple[dict[str, np.ndarray], fp.Observations]:
    """A drawn conductivity, and the voltage of each electrode in each load case."""
    drawn = synthetic.draw_at(problem.field_points["log_sigma"], "matern52", 0.25, seed)
    truth = {"log_sigma": 0.5 * drawn}
    voltages = [
        fp.Flow(electrode, np.nan, ERROR, experiment=drive)
        for drive in problem.experiments
        for electrode in problem.functionals
    ]
    return truth, problem.simulate(truth, fp.Observations(flows=voltages), seed)


def main() -> None:
    options = synthetic.parser(__doc__).parse_args()
    problem = pose(16 if options.quick else 32)
    truth, data = made_up(problem, seed=0)
    estimate = fp.invert(problem, data, reference=truth)
    synthetic.show_fields(options.out / "eit", problem, truth, estimate)


if __name__ == "__main__":
    main()
