"""What the residual costs where the model is right, and gains where it lacks a sink.

    python benchmarks/model_error.py equation [--seeds 20]
    python benchmarks/model_error.py modflow SIMULATION [--seeds 20]

Each seed draws a field, 40 places at which u is read, and the cell of the sink, which takes a fifth
of the throughput. The readings state no std, and the only setting is `model_error`.
"""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

import fem_pickle as fp
from fem_pickle.fields.kernels import Kernel
from fem_pickle.fields.square_root import covariance_root
from fem_pickle.inversion.posterior.validation import rms
from fem_pickle.models.binding.predictions import predictor
from fem_pickle.models.observations.operator import ObservationOperator


def diffusion() -> fp.Equation:
    """The manual's nonlinear diffusion."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 12, 12)
    space = fem.functionspace(mesh, ("Lagrange", 1))
    ends = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0] * (1 - x[0]), 0))

    def residual(u: fem.Function, log_k: fem.Function, v: ufl.Argument) -> ufl.Form:
        k = ufl.exp(log_k) * (1 + u**2)
        return k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx - 8 * v * ufl.dx

    return fp.Equation(residual, space, [fem.dirichletbc(0.0, ends, space)])


def scores(problem: fp.Equation | fp.Modflow, share: float, seed: int) -> list[list[float]]:
    """For "none" and "auto": log_k's RMSE, mean std and coverage, u's coverage, and CPU time."""
    random, is_modflow = np.random.default_rng(seed), isinstance(problem, fp.Modflow)
    model, cells = problem.model(ObservationOperator.empty(problem.dim)), problem.cells
    root = covariance_root(Kernel("matern32", 0.7, (cells.diameter / 6,)), cells.centroids)
    log_k = problem.base_log_k + root @ random.standard_normal(root.shape[1])
    weights = model.source_weights()
    sink = share * model.throughput(log_k - problem.base_log_k) * np.eye(len(cells))
    true = problem.with_unexplained(-random.choice(sink, p=weights / weights.sum()))
    solved = true.solve(log_k)
    u = solved.heads[0] if is_modflow else problem.values(solved)
    points = problem.layers.centres if is_modflow else problem.centroids
    is_read = (weights > 0) & ~np.isnan(u)  # not fixed, and not dry
    read, noise = random.choice(np.flatnonzero(is_read), 40, False), 0.002 * np.ptp(u[is_read])
    places, when = points[read], solved.times[0] if is_modflow else None
    places[:, :2] += random.uniform(-0.15, 0.15, (40, 2)) * np.sqrt(cells.volumes[read, None])
    asked = [fp.Prediction(str(n), u=at, time=when) for n, at in enumerate(places)]
    exact = predictor(true, true.model(model.operator), asked).simulate(log_k - true.base_log_k)
    times = None if when is None else np.full(40, when)
    readings = fp.Samples(places, random.normal(exact.predicted, noise), times=times)
    found = []
    for choice in ("none", "auto"):
        cores = fp.Samples(points[read[:10]], log_k[read[:10]])
        data, started = fp.Observations(cores, readings, model_error=choice), time.process_time()
        estimate = fp.invert(problem, data)
        fields = estimate.log_k, estimate.log_k_std, estimate.u, estimate.u_std
        y, y_std, own_u, u_std = fields if is_modflow else map(problem.values, fields)
        held = (
            np.abs(y - log_k) <= 1.96 * y_std + 1e-6,
            (np.abs(own_u - u) <= 1.96 * u_std)[is_read],
        )
        seconds = time.process_time() - started
        found.append([rms(y - log_k), y_std.mean(), *map(np.mean, held), seconds])
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["equation", "modflow"])
    parser.add_argument("simulation", type=Path, nargs="?")
    parser.add_argument("--seeds", type=int, default=20)
    options = parser.parse_args()
    problem = diffusion() if options.part == "equation" else fp.Modflow(options.simulation)
    line = "{}, {}: log_k RMSE {:.3f}, std {:.3f}, held {:.0%}; u held {:.0%}; {:.2f} s"
    for name, share in (("right", 0.0), ("lacks a sink", 0.2)):
        means = np.mean([scores(problem, share, seed) for seed in range(options.seeds)], axis=0)
        for choice, row in zip(("none", "auto"), means, strict=True):
            print(line.format(name, choice, *row), flush=True)


if __name__ == "__main__":
    main()
