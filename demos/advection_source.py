"""Where a pollutant is released, and how much in all, from its concentration in a current."""

from mpi4py import MPI

import numpy as np
import synthetic
import ufl
from dolfinx import fem

import fem_pickle as fp


def main() -> None:
    options = synthetic.parser(__doc__).parse_args()
    mesh = synthetic.square_mesh(14 if options.quick else 32, MPI.COMM_WORLD)
    space = fem.functionspace(mesh, ("Lagrange", 1))
    inlet = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    across = ufl.SpatialCoordinate(mesh)[1]
    current = ufl.as_vector([4 * across * (1 - across), 0])

    def residual(u: fem.Function, log_source: fem.Function, v: ufl.Argument) -> ufl.Form:
        spreading = 0.05 * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        return spreading + (ufl.dot(current, ufl.grad(u)) - ufl.exp(log_source)) * v * ufl.dx

    problem = fp.Equation(
        residual,
        space,
        [fem.dirichletbc(0.0, inlet, space)],
        functionals={"release": lambda _u, log_source: ufl.exp(log_source) * ufl.dx},
    )
    log_source = synthetic.draw_field(problem, "matern52", 0.25, seed=0)
    u = problem.values(problem.solve(log_source))

    random = np.random.default_rng(0)
    cells = random.choice(len(u), 60, replace=False)
    read = fp.Samples(problem.centroids[cells], random.normal(u[cells], 0.003), std=0.003)
    data = fp.Observations(fp.Samples(problem.centroids[cells[:8]], log_source[cells[:8]]), read)

    total = fp.Prediction("total release", flow="release")
    estimate = fp.invert(problem, data, fp.CkleMap(), reference=log_source, predictions=[total])
    path = options.out / "advection-source"
    synthetic.show_estimate(path, problem, log_source, estimate, read, "log of the source")
    synthetic.write_scores(path, estimate, {total.name: np.exp(log_source).mean()})


if __name__ == "__main__":
    main()
