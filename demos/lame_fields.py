"""Both Lamé parameters of a clamped block, from its displacements under three loads."""

from mpi4py import MPI

import dolfinx
import numpy as np
import synthetic
import ufl
from dolfinx import fem

import fem_pickle as fp

GAUGES, ERROR = np.random.default_rng(0).uniform(0.05, 1.0, (40, 2)), 1e-3


def pose(cells: int = 14) -> fp.Equation:
    """Plane strain in the unit square, clamped on the left, and pulled, sheared or squeezed."""
    mesh = synthetic.square_mesh(cells, MPI.COMM_WORLD)
    space = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    nodes = fem.functionspace(mesh, ("Lagrange", 1))
    clamped = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    right = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 1))
    ds = ufl.ds(mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 1, np.sort(right), 1))
    traction, pressure = fem.Constant(mesh, (0.0, 0.0)), fem.Constant(mesh, 0.0)

    def residual(
        u: fem.Function, log_mu: fem.Function, log_lam: fem.Function, v: ufl.Argument
    ) -> ufl.Form:
        strain = ufl.sym(ufl.grad(u))
        stress = 2 * ufl.exp(log_mu) * strain + ufl.exp(log_lam) * ufl.tr(strain) * ufl.Identity(2)
        loads = ufl.dot(traction, v) * ds(1) - pressure * ufl.dot(ufl.FacetNormal(mesh), v) * ds
        return ufl.inner(stress, ufl.grad(v)) * ufl.dx - loads

    return fp.Equation(
        residual,
        space,
        [fem.dirichletbc(np.zeros(2), clamped, space)],
        fields={"log_mu": nodes, "log_lam": nodes},
        experiments={
            "pull": {traction: (1.0, 0.0)},
            "shear": {traction: (0.0, 0.3)},
            "squeeze": {pressure: 1.0},
        },
    )


def made_up(problem: fp.Equation, seed: int) -> tuple[dict[str, np.ndarray], fp.Observations]:
    """Two drawn fields, and both displacements of each gauge under each load."""
    truth = {
        name: 0.4 * synthetic.draw_at(points, "matern52", 0.3, [seed, n])
        for n, (name, points) in enumerate(problem.field_points.items())
    }
    read = {name: fp.Samples(GAUGES, None, ERROR) for name in problem.experiments}
    return truth, problem.simulate(truth, fp.Observations(experiments=read), seed)


def main() -> None:
    options = synthetic.parser(__doc__).parse_args()
    problem = pose(10 if options.quick else 24)
    truth, data = made_up(problem, seed=0)
    estimate = fp.invert(problem, data, reference=truth)
    synthetic.show_fields(options.out / "lame-fields", problem, truth, estimate)


if __name__ == "__main__":
    main()
