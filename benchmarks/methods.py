"""The default beside cKLE-MAP and PICKLE alone, where the equation is nonlinear.

python benchmarks/methods.py [nonlinear] [unconfined]
"""

import sys
import time
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.ndimage import gaussian_filter

import fem_pickle as fp
from fem_pickle.grid.meshing import box_arrays, mesh_from_arrays

SIDE, FINER, ROUNDS = 32, 2, 2
PRIOR = fp.Prior(kernel="matern52", length=0.2, std=1.0, mean=0.0)
RUNS = {
    "default": (fp.Pickle(), fp.Prior()),
    "ckle-map": (fp.CkleMap(), fp.Prior()),
    "default, prior given": (fp.Pickle(), PRIOR),
    "ckle-map, prior given": (fp.CkleMap(), PRIOR),
    "PICKLE alone, prior given": (
        fp.Pickle(refine=False, covariance="moments", n_xi=100, n_eta=100),
        PRIOR,
    ),
}


def square(side: int) -> object:
    return mesh_from_arrays(MPI.COMM_WORLD, *box_arrays([0, 0], [1, 1], [side, side]))


def nonlinear(side: int) -> fp.Equation:
    """That of demos/nonlinear_diffusion.py: k grows with u, and the heating is uncertain."""
    mesh = square(side)
    space, heating = fem.functionspace(mesh, ("Lagrange", 2)), fem.Constant(mesh, 10.0)
    ends = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0] * (1 - x[0]), 0))

    def residual(u: fem.Function, log_k: fem.Function, v: ufl.Argument) -> ufl.Form:
        flux = ufl.exp(log_k) * (1 + u**2) * ufl.grad(u)
        return ufl.inner(flux, ufl.grad(v)) * ufl.dx - heating * v * ufl.dx

    uncertain = {"heating": fp.Uncertain(heating, factor=2)}
    return fp.Equation(residual, space, [fem.dirichletbc(0.0, ends, space)], uncertain=uncertain)


def unconfined(side: int) -> fp.Groundwater:
    """The saturated thickness falls from 3 to 1 across the square."""
    sides = [fp.Dirichlet("left", 3.0), fp.Dirichlet("right", 1.0)]
    aquifer = fp.Aquifer(bottom=0.0, top=10.0)
    return fp.Groundwater(square(side), sides, [fp.Recharge(4.0)], aquifer=aquifer)


def compare(problem_of: Callable[[int], fp.Equation | fp.Groundwater]) -> None:
    """On ground that is finer than the mesh, with 15 samples and 60 noisy readings."""
    random, side = np.random.default_rng(0), SIDE * FINER
    fine, problem = problem_of(side), problem_of(SIDE)
    waves = sum(w * gaussian_filter(random.standard_normal((side, side)), w) * w for w in (2, 4, 8))
    waves = (waves - waves.mean()) / waves.std()
    means = waves.reshape(SIDE, FINER, SIDE, FINER).mean(axis=(1, 3))
    log_k = waves[tuple((fine.centroids * side).astype(int).T)]
    truth = means[tuple((problem.centroids * SIDE).astype(int).T)]
    cells = random.choice(side**2, 60, replace=False)
    points, u = fine.centroids[cells], random.normal(fine.values(fine.solve(log_k))[cells], 0.003)
    data = fp.Observations(fp.Samples(points[:15], log_k[cells[:15]]), fp.Samples(points, u, 0.003))

    seconds, summaries = {name: [] for name in RUNS}, {}
    for _ in range(ROUNDS + 1):  # the first compiles
        for name, (method, prior) in RUNS.items():
            started = time.perf_counter()
            summaries[name] = fp.invert(problem, data, method, prior, reference=truth).summary
            seconds[name].append(time.perf_counter() - started)
    for name, summary in summaries.items():
        errors = summary["errors"]
        print(
            f"| {problem_of.__name__} | {name} | {np.median(seconds[name][1:]):.2f} s | "
            f"{summary['pde_solves']['total']} solves | RMSE {errors['log_k']['rmse']:.3f} "
            f"(kriging {errors['kriging']['log_k']['rmse']:.3f}) | "
            f"{errors['log_k']['coverage_95']:.0%} | converged {summary['converged']} |",
            flush=True,
        )


if __name__ == "__main__":
    for each in (nonlinear, unconfined):
        if each.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            compare(each)
