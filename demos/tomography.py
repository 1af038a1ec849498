"""Hydraulic tomography: one pumping test against four, read at the same sixteen wells."""

from itertools import product

import numpy as np
import synthetic

import fem_pickle as fp

PUMPS = [(0.31, 0.31), (0.69, 0.69), (0.31, 0.69), (0.69, 0.31)]
WELLS = np.array(list(product((0.14, 0.39, 0.61, 0.86), repeat=2)))
NOISE = 0.001


def main() -> None:
    options = synthetic.parser(__doc__).parse_args()
    mesh, rows = synthetic.square_mesh(20 if options.quick else 40, synthetic.WORLD), []
    sides = [fp.Dirichlet(side, 0.0) for side in ("left", "right", "bottom", "top")]
    tests = [fp.Experiment(f"pump-{i}", [fp.Well(at, -1.0)]) for i, at in enumerate(PUMPS, 1)]
    problem, random = fp.Diffusion(mesh, sides, experiments=tests), np.random.default_rng(0)

    log_k = synthetic.draw_field(problem, "matern52", 0.15, seed=0)
    cells = np.linalg.norm(problem.centroids - WELLS[:, None], axis=2).argmin(axis=1)
    points, readings = problem.centroids[cells], {}
    for test in tests:
        heads = problem.values(problem.solve(log_k, test.name))[cells]
        readings[test.name] = fp.Samples(points, random.normal(heads, NOISE), NOISE)

    for count in (1, 4):
        data = fp.Observations(
            fp.Samples(points, log_k[cells]), experiments=dict(list(readings.items())[:count])
        )
        estimate = fp.invert(
            problem, data, fp.Pickle(ensemble=500 if options.quick else None), reference=log_k
        )
        errors = estimate.summary["errors"]
        rows.append(
            [str(count), *(f"{each['log_k']['rmse']:.3f}" for each in (errors, errors["kriging"]))]
        )
    estimate.save(options.out / "tomography")
    if synthetic.WORLD.rank == 0:
        synthetic.write_table(
            options.out / "tomography.md", ["Pumping tests", "RMSE of log_k", "Kriging"], rows
        )


if __name__ == "__main__":
    main()
