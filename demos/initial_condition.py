"""Where a tracer started, from its later concentrations in a current that carries and spreads it.

This is the way to invert a tracer test. To estimate the medium too, add it to `fields`.
"""

from mpi4py import MPI

import numpy as np
import synthetic
import ufl
from dolfinx import fem

import fem_pickle as fp

DIFFUSIVITY, ERROR = 0.01, 0.01
SENSORS, TIMES = np.random.default_rng(0).uniform(0.05, 0.95, (25, 2)), [0.2, 0.4, 0.6, 0.8, 1.0]


def pose(cells: int = 16) -> fp.Equation:
    """An eddy in the closed unit square, for 20 steps in time."""
    mesh = synthetic.square_mesh(cells, MPI.COMM_WORLD)
    space, x = fem.functionspace(mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(mesh)
    current = ufl.curl(2 * x[0] * (1 - x[0]) * x[1] * (1 - x[1]))

    def residual(c: fem.Function, _start: fem.Function, v: ufl.Argument) -> ufl.Form:
        spreading = DIFFUSIVITY * ufl.inner(ufl.grad(c), ufl.grad(v))
        return (spreading + ufl.dot(current, ufl.grad(c)) * v) * ufl.dx

    return fp.Equation(
        residual,
        space,
        fields={"start": space},
        mass=lambda c, v: c * v * ufl.dx,
        times=np.linspace(0, 1, 21),
        initial="start",
    )


def made_up(problem: fp.Equation, seed: int) -> tuple[dict[str, np.ndarray], fp.Observations]:
    """A drawn start, and each sensor's readings at five later times."""
    drawn = synthetic.draw_at(problem.field_points["start"], "matern52", 0.2, seed)
    truth = {"start": 2 + 0.5 * drawn}
    points, times = np.repeat(SENSORS, len(TIMES), axis=0), np.tile(TIMES, len(SENSORS))
    read = fp.Samples(points, None, ERROR, times=times)
    return truth, problem.simulate(truth, fp.Observations(u=read), seed)


def main() -> None:
    options = synthetic.parser(__doc__).parse_args()
    problem = pose(12 if options.quick else 32)
    truth, data = made_up(problem, seed=0)
    estimate = fp.invert(problem, data, reference=truth)
    synthetic.show_fields(options.out / "initial-condition", problem, truth, estimate)


if __name__ == "__main__":
    main()
