"""A layered block in three dimensions, from boreholes that are sampled at several depths."""

from mpi4py import MPI

import dolfinx
import numpy as np
import synthetic

import fem_pickle as fp


def main() -> None:
    options = synthetic.parser(__doc__).parse_args()
    counts = (10, 10, 6) if options.quick else (20, 20, 10)
    corners = [np.zeros(3), np.array([100.0, 100.0, 20.0])]
    mesh = dolfinx.mesh.create_box(
        MPI.COMM_WORLD, corners, counts, dolfinx.mesh.CellType.hexahedron
    )
    test = fp.Experiment("pumping", [fp.Well([52, 52, 9], -2e-3)])
    problem = fp.Diffusion(
        mesh, [fp.Dirichlet("left", 12.0), fp.Dirichlet("right", 10.0)], experiments=[test]
    )
    log_k = -9 + synthetic.draw_field(problem, "matern52", (30, 30, 5), seed=0)

    random = np.random.default_rng(0)
    ports = np.array(
        [[*hole, z] for hole in random.uniform(5, 95, (20, 2)) for z in (2.5, 7.5, 12.5, 17.5)]
    )
    cells = np.unique(np.linalg.norm(problem.centroids - ports[:, None], axis=2).argmin(axis=1))
    cores = random.choice(cells, 20, replace=False)

    def heads(experiment: str | None) -> fp.Samples:
        u = problem.values(problem.solve(log_k, experiment))
        return fp.Samples(problem.centroids[cells], random.normal(u[cells], 0.002), 0.002)

    data = fp.Observations(
        fp.Samples(problem.centroids[cores], log_k[cores]),
        heads(None),
        {"pumping": heads("pumping")},
    )
    estimate = fp.invert(problem, data, fp.CkleMap(), reference=log_k)
    estimate.save(options.out / "layered-3d")
    if MPI.COMM_WORLD.rank == 0:
        errors, lengths = (
            estimate.summary["errors"],
            estimate.summary["settings"]["prior"]["length"],
        )
        row = [f"{each['log_k']['rmse']:.3f}" for each in (errors, errors["kriging"])]
        row.append(" × ".join(f"{length:.0f}" for length in np.atleast_1d(lengths)))
        header = ["RMSE of log_k", "Kriging", "Fitted lengths (true: 30 × 30 × 5)"]
        synthetic.write_table(options.out / "layered-3d.md", header, [row])


if __name__ == "__main__":
    main()
