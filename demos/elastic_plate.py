"""The stiffness of a plate, clamped on the left and pulled on the right, from displacements."""

from mpi4py import MPI

import dolfinx
import numpy as np
import synthetic
import ufl
from dolfinx import fem

import fem_pickle as fp

POISSON = 0.3


def main() -> None:
    options = synthetic.parser(__doc__).parse_args()
    mesh = synthetic.square_mesh(14 if options.quick else 32, MPI.COMM_WORLD)
    space = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    clamped = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    right = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 1))
    tags = dolfinx.mesh.meshtags(mesh, 1, np.sort(right), 1)
    pulled = ufl.Measure("ds", mesh, subdomain_data=tags)(1)
    traction = fem.Constant(mesh, (0.01, 0.0))

    def residual(u: fem.Function, log_e: fem.Function, v: ufl.Argument) -> ufl.Form:
        strain = ufl.sym(ufl.grad(u))
        shape = (1 - POISSON) * strain + POISSON * ufl.tr(strain) * ufl.Identity(2)
        stress = ufl.exp(log_e) / (1 - POISSON**2) * shape  # plane stress
        return ufl.inner(stress, ufl.grad(v)) * ufl.dx - ufl.dot(traction, v) * pulled

    problem = fp.Equation(residual, space, [fem.dirichletbc(np.zeros(2), clamped, space)])
    log_e = 0.5 * synthetic.draw_field(problem, "matern52", 0.25, seed=0)
    u = problem.values(problem.solve(log_e))

    random = np.random.default_rng(0)
    cells = random.choice(len(log_e), 60, replace=False)
    moved = random.normal(u[cells], 2e-5)
    moved[::3, 1] = np.nan  # every third gauge reads along x alone
    read = fp.Samples(problem.centroids[cells], moved, std=2e-5)
    data = fp.Observations(fp.Samples(problem.centroids[cells[:8]], log_e[cells[:8]]), read)

    corner = fp.Prediction("stretch at the corner", u=problem.centroids.max(axis=0), component=0)
    estimate = fp.invert(problem, data, fp.Pickle(), reference=log_e, predictions=[corner])
    path = options.out / "elastic-plate"
    synthetic.show_estimate(path, problem, log_e, estimate, read, "log of Young's modulus")
    truth = u[problem.centroids.sum(axis=1).argmax(), 0]
    synthetic.write_scores(path, estimate, {corner.name: truth})


if __name__ == "__main__":
    main()
