"""Equations as a user would write them."""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from helpers import KERNEL, draw_field

import fem_pickle as fp
from fem_pickle.models.binding.observations import bind


def held(space, value, marker):
    return fem.dirichletbc(value, fem.locate_dofs_geometrical(space, marker), space)


def ends(x):
    return np.isclose(x[0] * (1 - x[0]), 0)


def left(x):
    return np.isclose(x[0], 0)


def tagged_sides(mesh):
    """The measure of the boundary, with the tag 1 on the right."""
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 1))
    return ufl.ds(domain=mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 1, np.sort(facets), 1))


def nonlinear(side=6, uncertain=False, growth=1):
    """Nonlinear diffusion with a drift, on P2, with a tagged measure and a coefficient."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, side, side)
    space, ds = fem.functionspace(mesh, ("Lagrange", 2)), tagged_sides(mesh)
    source, level = fem.Constant(mesh, 5.0), fem.Constant(mesh, 0.2)
    drift = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (2,))))
    drift.interpolate(lambda x: np.array([1 + x[1], 0.5 + 0 * x[0]]))

    def residual(u, log_k, v):
        diffusion = ufl.exp(log_k) * (1 + growth * u**2) * ufl.inner(ufl.grad(u), ufl.grad(v))
        return (diffusion + (ufl.dot(drift, ufl.grad(u)) - source) * v) * ufl.dx + 8 * u * v * ds(1)

    numbers = {"source": fp.Uncertain(source, factor=1.5), "level": fp.Uncertain(level, std=0.1)}
    return fp.Equation(
        residual,
        space,
        [held(space, level, left)],
        uncertain=numbers if uncertain else None,
        functionals={"stored": lambda u, log_k: source * ufl.exp(log_k) * u**2 * ufl.dx},
    )


def plate(side=6):
    """Plane elasticity: clamped on the left, and pulled and sheared on the right."""
    mesh = dolfinx.mesh.create_unit_square(
        MPI.COMM_WORLD, side, side, dolfinx.mesh.CellType.quadrilateral
    )
    space, ds = fem.functionspace(mesh, ("Lagrange", 1, (2,))), tagged_sides(mesh)

    def residual(u, log_k, v):
        strain = ufl.sym(ufl.grad(u))
        stress = ufl.exp(log_k) * (2 * strain + ufl.tr(strain) * ufl.Identity(2))
        return ufl.inner(stress, ufl.grad(v)) * ufl.dx - (v[0] + 0.2 * v[1]) * ds(1)

    return fp.Equation(residual, space, [held(space, np.zeros(2), left)])


def measured(problem, places=25, samples=10, noise=2e-3, seed=0, std=1.0):
    """A drawn field, and its data: u at random points by DOLFINx's own evaluation."""
    random = np.random.default_rng(seed)
    log_k = std * draw_field(problem.centroids, KERNEL, seed)
    cells, points = (
        random.choice(len(log_k), samples, replace=False),
        random.uniform(0.02, 0.98, (places, 2)),
    )
    values = evaluated(problem.solve(log_k), points)
    values += noise * random.standard_normal(values.shape)
    return log_k, fp.Observations(
        fp.Samples(problem.centroids[cells], log_k[cells]), fp.Samples(points, values, noise)
    )


def evaluated(function, points):
    mesh, padded = function.function_space.mesh, np.pad(points, ((0, 0), (0, 1)))
    near = dolfinx.geometry.compute_collisions_points(dolfinx.geometry.bb_tree(mesh, 2), padded)
    cells = dolfinx.geometry.compute_colliding_cells(mesh, near, padded)
    mine = np.flatnonzero(np.diff(cells.offsets))
    values = np.full((len(points), function.function_space.dofmap.bs), -np.inf)
    values[mine] = function.eval(padded[mine], cells.array[cells.offsets[mine]]).reshape(
        len(mine), values.shape[1]
    )
    mesh.comm.Allreduce(MPI.IN_PLACE, values, op=MPI.MAX)
    return values[:, 0] if values.shape[1] == 1 else values


def bound(problem, flows=()):
    data = measured(problem, places=6, samples=2)[1]
    found = bind(problem, fp.Observations(data.log_k, data.u, flows=flows))
    return found.model, found.readings.states
