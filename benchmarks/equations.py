"""The CPU time of a form beside that of two-point fluxes, and of 16 load cases beside one.

python benchmarks/equations.py
"""

import time
from collections.abc import Callable

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from scipy.ndimage import gaussian_filter

import fem_pickle as fp


def fastest(run: Callable[[], object]) -> float:
    """Of three, after one that compiles."""
    seconds = []
    for _ in range(4):
        start = time.process_time()
        run()
        seconds.append(time.process_time() - start)
    return min(seconds[1:])


def beside_fluxes(side: int = 64) -> None:
    mesh = dolfinx.mesh.create_unit_square(
        MPI.COMM_WORLD, side, side, dolfinx.mesh.CellType.quadrilateral
    )
    space = fem.functionspace(mesh, ("Lagrange", 1))
    ends = [
        fem.dirichletbc(
            1.0 - at, fem.locate_dofs_geometrical(space, lambda x, a=at: np.isclose(x[0], a)), space
        )
        for at in (0.0, 1.0)
    ]
    form = fp.Equation(
        lambda u, log_k, v: ufl.exp(log_k) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        space,
        ends,
    )
    flow = fp.Diffusion(mesh, [fp.Dirichlet("left", 1.0), fp.Dirichlet("right", 0.0)])

    random, points = np.random.default_rng(0), flow.centroids
    waves = gaussian_filter(random.standard_normal((side, side)), 0.1 * side)
    log_k = (waves / waves.std())[tuple((points * side).astype(int).T)]
    direct, wells = (random.choice(side**2, count, replace=False) for count in (25, 100))
    heads = flow.solve_states(log_k)[0, wells] + 2e-3 * random.standard_normal(100)
    data = fp.Observations(
        fp.Samples(points[direct], log_k[direct]),
        fp.Samples(points[wells], heads, 2e-3),
        model_error="none",
    )
    prior = fp.Prior(kernel="matern52", std=1.0, length=0.2, mean=0.0)
    by_form = fastest(lambda: fp.invert(form, data, fp.CkleMap(), prior))
    by_fluxes = fastest(lambda: fp.invert(flow, data, fp.CkleMap(), prior))
    if mesh.comm.rank == 0:
        print(f"form {by_form:.2f} s, two-point {by_fluxes:.2f} s, ratio {by_form / by_fluxes:.2f}")


def load_cases(side: int = 32, places: int = 25) -> None:
    """Whole inversions by the default, with the prior fitted, and the same points read in each."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, side, side)
    space, x = fem.functionspace(mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(mesh)
    faces = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] > -1)
    edge = fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 1, faces), space)
    random, centre = np.random.default_rng(0), fem.Constant(mesh, (0.5, 0.5))
    points, centres = random.uniform(0.05, 0.95, (places, 2)), random.uniform(0.2, 0.8, (16, 2))

    def residual(u: fem.Function, log_k: fem.Function, v: ufl.Argument) -> ufl.Form:
        source = 50 * ufl.exp(-50 * ufl.dot(x - centre, x - centre))
        return (ufl.exp(log_k) * ufl.inner(ufl.grad(u), ufl.grad(v)) - source * v) * ufl.dx

    def seconds(count: int) -> float:
        experiments = {f"source {n}": {centre: centres[n]} for n in range(count)}
        problem = fp.Equation(residual, space, [edge], experiments=experiments)
        read = fp.Observations(experiments=dict.fromkeys(experiments, fp.Samples(points, [], 1e-3)))
        data = problem.simulate(lambda x: np.sin(6 * x[0]) * np.cos(4 * x[1]) / 2, read, seed=0)
        return fastest(lambda: fp.invert(problem, data))

    one, sixteen = seconds(1), seconds(16)
    if mesh.comm.rank == 0:
        print(f"one load case {one:.2f} s, sixteen {sixteen:.2f} s, ratio {sixteen / one:.2f}")


if __name__ == "__main__":
    beside_fluxes()
    load_cases()
