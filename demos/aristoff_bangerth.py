"""The benchmark of Aristoff and Bangerth (SIAM Review 65, 2023), sampled exactly.

It solves −∇·(k ∇u) = 10 on the unit square, with u = 0 on the edge and k constant on 8 × 8 blocks.
The published prior, exp(−(ln k)² / 8), is a density in k. That makes ln k normal with the std 2 and
the mean 4, not 0.

With --data, it takes the published readings from measurements.csv (x, y, value) in that folder.
It then compares with the means of k in posterior_means.csv (posterior_mean, two_sigma_of_mean),
where x runs fastest. Without --data it draws readings of its own.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import synthetic
import ufl
from dolfinx import fem

import fem_pickle as fp

STD = 0.05


def benchmark() -> fp.Equation:
    space = fem.functionspace(synthetic.square_mesh(32, MPI.COMM_WORLD), ("Lagrange", 1))
    edge = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[:2] * (1 - x[:2]), 0).any(0))
    return fp.Equation(
        lambda u, log_k, v: (ufl.exp(log_k) * ufl.dot(ufl.grad(u), ufl.grad(v)) - 10 * v) * ufl.dx,
        space,
        [fem.dirichletbc(0.0, edge, space)],
        fields={"log_k": lambda x: np.floor(8 * x[0]) + 8 * np.floor(8 * x[1])},
    )


def estimate_from(problem: fp.Equation, points: np.ndarray, values: np.ndarray) -> fp.Estimate:
    data = fp.Observations(u=fp.Samples(points, values, std=STD), errors="given")
    return fp.invert(problem, data, prior=fp.Prior(kernel="white", mean=4, std=2))


def main() -> None:
    parser = synthetic.parser(__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the published files")
    options = parser.parse_args()
    problem = benchmark()
    if options.data:
        read, published = (
            np.genfromtxt(options.data / f"{name}.csv", delimiter=",", names=True)
            for name in ("measurements", "posterior_means")
        )
        points, values = np.c_[read["x"], read["y"]], read["value"]
        reference, title = published["posterior_mean"], "the published means, in the tight blocks"
        blocks = published["two_sigma_of_mean"] < 3e-4 * reference  # the others have heavy tails
    else:
        random, inner = np.random.default_rng(0), np.arange(1, 7)
        reference, title = np.exp(random.normal(0, 0.3, 64)), "the true k, along the edges"
        blocks = np.r_[inner, inner + 56, 8 * inner, 8 * inner + 7]  # the flux is largest there
        cells = random.choice(len(problem.centroids), 169, replace=False)
        u = problem.values(problem.solve(np.log(reference)))
        points, values = problem.centroids[cells], random.normal(u[cells], STD)

    estimate = estimate_from(problem, points, values)
    chains = (
        estimate.sample(10, 1, warmup=20, max_depth=4) if options.quick else estimate.sample(500)
    )
    log_k, std = estimate.fields["log_k"], estimate.fields_std["log_k"]
    means = {
        "NUTS": np.exp(chains.fields["log_k"]).mean(axis=(0, 1)),
        "Laplace": np.exp(log_k + std**2 / 2),
        "The estimate itself": np.exp(log_k),
    }
    if MPI.COMM_WORLD.rank == 0:
        print(chains, end="\n\n")
        rows = [
            [n, f"{np.median(np.abs(k / reference - 1)[blocks]):.3f}"] for n, k in means.items()
        ]
        header = ["Means of k", f"Median relative distance from {title}"]
        synthetic.write_table(options.out / "aristoff-bangerth.md", header, rows)


if __name__ == "__main__":
    main()
