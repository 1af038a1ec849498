"""The time of linear diffusion as a form on 64² Q1 cells, beside that of two-point fluxes.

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
        start = time.perf_counter()
        run()
        seconds.append(time.perf_counter() - start)
    return min(seconds[1:])


def main(side: int = 64) -> None:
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
        fp.Samples(points[direct], log_k[direct]), fp.Samples(points[wells], heads, 2e-3)
    )
    prior = fp.Prior(kernel="matern52", std=1.0, length=0.2, mean=0.0)
    by_form = fastest(lambda: fp.invert(form, data, fp.CkleMap(), prior))
    by_fluxes = fastest(lambda: fp.invert(flow, data, fp.CkleMap(), prior))
    if mesh.comm.rank == 0:
        print(f"form {by_form:.2f} s, two-point {by_fluxes:.2f} s, ratio {by_form / by_fluxes:.2f}")


if __name__ == "__main__":
    main()
