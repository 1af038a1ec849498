"""The viscosity in a lid-driven cavity, from velocities and a few pressures, on Taylor-Hood.

The flow is enclosed, so the pressure has no level of its own. It is given a mean of zero.
"""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import synthetic
import ufl
from dolfinx import fem

import fem_pickle as fp

PROBES = np.random.default_rng(0).uniform(0.05, 0.95, (60, 2))


def pose(cells: int = 10) -> fp.Equation:
    """The unit square, whose lid moves to the right, fastest in its middle."""
    mesh = synthetic.square_mesh(cells, MPI.COMM_WORLD)
    velocity = basix.ufl.element("Lagrange", mesh.basix_cell(), 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", mesh.basix_cell(), 1)
    space = fem.functionspace(mesh, basix.ufl.mixed_element([velocity, pressure]))

    lid = fem.Function(space.sub(0).collapse()[0])
    lid.interpolate(lambda x: np.array([4 * x[0] * (1 - x[0]) * np.isclose(x[1], 1), 0 * x[0]]))
    walls = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] > -1)
    held = fem.locate_dofs_topological((space.sub(0), lid.function_space), 1, walls)

    def residual(w: fem.Function, log_mu: fem.Function, test: ufl.Argument) -> ufl.Form:
        (u, p), (v, q) = ufl.split(w), ufl.split(test)
        viscous = 2 * ufl.exp(log_mu) * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v))
        return (viscous - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx(degree=5)

    fields = {"log_mu": fem.functionspace(mesh, pressure)}
    return fp.Equation(residual, space, [fem.dirichletbc(lid, held, space.sub(0))], fields=fields)


def made_up(problem: fp.Equation, seed: int) -> tuple[dict[str, np.ndarray], fp.Observations]:
    """A drawn viscosity, and its readings. The velocities alone would not show its level."""
    drawn = synthetic.draw_at(problem.field_points["log_mu"], "matern52", 0.3, seed)
    truth = {"log_mu": 0.5 * drawn}
    velocities = fp.Samples(PROBES, None, 5e-4, of=lambda w, _: ufl.split(w)[0])
    pressures = fp.Samples(PROBES[:15], None, 0.02, of=lambda w, _: ufl.split(w)[1])
    return truth, problem.simulate(truth, fp.Observations(u=[velocities, pressures]), seed)


def main() -> None:
    options = synthetic.parser(__doc__).parse_args()
    problem = pose(8 if options.quick else 20)
    truth, data = made_up(problem, seed=0)
    estimate = fp.invert(problem, data, reference=truth)
    synthetic.show_fields(options.out / "stokes", problem, truth, estimate)


if __name__ == "__main__":
    main()
