"""Time, memory and error against the number of heads, with the prior fitted.

python benchmarks/readings.py [--side 64] [--heads 400 4000] [--noise 0.002] [--finer 2]
"""

import argparse
import resource
import time

from mpi4py import MPI

import numpy as np
from scipy.ndimage import gaussian_filter

import fem_pickle as fp
from fem_pickle.grid.meshing import box_arrays, mesh_from_arrays


def square(side: int) -> fp.Diffusion:
    mesh = mesh_from_arrays(MPI.COMM_WORLD, *box_arrays([0, 0], [1, 1], [side, side]))
    return fp.Diffusion(mesh, [fp.Dirichlet("left", 1.0), fp.Dirichlet("right", 0.0)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=64)
    parser.add_argument("--heads", type=int, nargs="+", default=[400, 4000])
    parser.add_argument("--noise", type=float, default=0.002, help="which the run is not told")
    parser.add_argument("--finer", type=int, default=2, help="the truth's cells along one cell")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    side, finer, random = options.side, options.finer, np.random.default_rng(options.seed)
    shape, widths = (side * finer,) * 2, side * finer * np.array([0.01, 0.025, 0.06, 0.12])
    waves = [gaussian_filter(random.standard_normal(shape), width) for width in widths]
    truth = sum(w**0.7 * each / each.std() for w, each in zip(widths, waves, strict=True))
    truth, fine = (truth / truth.std()).ravel(), square(side * finer)
    points, u = fine.centroids, fine.solve_states(truth)[0]
    means = truth.reshape(side, finer, side, finer).mean(axis=(1, 3)).ravel()
    cells, problem = random.permutation(len(truth)), square(side)
    heads = u[cells] + options.noise * random.standard_normal(len(cells))
    samples = fp.Samples(points[cells[:50]], truth[cells[:50]])
    del fine
    fp.invert(problem, fp.Observations(samples), fp.Kriging(), uncertainty=False)  # the imports

    first = None
    for count in options.heads:
        data = fp.Observations(samples, fp.Samples(points[cells[:count]], heads[:count]))
        started = time.perf_counter()
        summary = fp.invert(problem, data, reference=means).summary
        seconds, errors = time.perf_counter() - started, summary["errors"]["log_k"]
        first, peak = first or seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            f"{count} heads: {seconds:.1f} s ({seconds / first:.2f}×), RMSE {errors['rmse']:.3f}, "
            f"coverage {errors['coverage_95']:.0%}, peak {peak:.2f} GB, "
            f"converged {summary['converged']}, {len(summary['warnings'])} warnings",
            flush=True,
        )


if __name__ == "__main__":
    main()
