"""A conductivity that grows with u, estimated together with the strength of the heating."""

from mpi4py import MPI

import numpy as np
import synthetic
import ufl
from dolfinx import fem

import fem_pickle as fp


def main() -> None:
    options = synthetic.parser(__doc__).parse_args()
    mesh = synthetic.square_mesh(14 if options.quick else 32, MPI.COMM_WORLD)
    space = fem.functionspace(mesh, ("Lagrange", 1 if options.quick else 2))
    ends = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    heating = fem.Constant(mesh, 10.0)

    def residual(u: fem.Function, log_k: fem.Function, v: ufl.Argument) -> ufl.Form:
        flux = ufl.exp(log_k) * (1 + u**2) * ufl.grad(u)
        return ufl.inner(flux, ufl.grad(v)) * ufl.dx - heating * v * ufl.dx

    problem = fp.Equation(
        residual,
        space,
        [fem.dirichletbc(0.0, ends, space)],
        uncertain={"heating": fp.Uncertain(heating, factor=2)},
    )
    log_k = synthetic.draw_field(problem, "matern52", 0.25, seed=0)
    u = problem.values(problem.solve(log_k))

    random = np.random.default_rng(0)
    cells = random.choice(len(log_k), 60, replace=False)
    read = fp.Samples(problem.centroids[cells], random.normal(u[cells], 0.003), std=0.003)
    data = fp.Observations(fp.Samples(problem.centroids[cells[:15]], log_k[cells[:15]]), read)

    heating.value = 6.0  # a poor guess, which the readings must correct
    estimate = fp.invert(problem, data, fp.Pickle(), reference=log_k)
    path = options.out / "nonlinear-diffusion"
    synthetic.show_estimate(path, problem, log_k, estimate, read, "log k")
    synthetic.write_scores(path, estimate, {"heating": 10.0})


if __name__ == "__main__":
    main()
