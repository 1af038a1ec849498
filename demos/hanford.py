"""The Hanford Site aquifer, from the public data set of Yeung, Barajas-Solano and Tartakovsky.

    git clone https://github.com/yeungyh/hanford_data
    python demos/hanford.py hanford_data

The data are CC0; see doi:10.1029/2021WR031023. The heads are computed from the published field.
"""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import h5py
import numpy as np
import synthetic
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

import fem_pickle as fp


def find(folder: Path, name: str) -> Path:
    for path in sorted(folder.rglob(name)):
        return path
    raise SystemExit(f"There is no {name} under {folder}. Give the folder of the data set.")


def read(folder: Path, name: str, *keys: str) -> list[np.ndarray]:
    """Arrays of a MATLAB 7.3 file, which stores them transposed and counts from 1."""
    with h5py.File(find(folder, name)) as file:
        return [np.squeeze(file[key]).T for key in keys]


def build(folder: Path) -> tuple[fp.Diffusion, np.ndarray]:
    """The problem, and each cell's corners in order around it."""
    keys = "nodes/coords", "cells/nodes", "faces/centroids", "faces/areas"
    points, rings, midpoints, areas = read(folder, "geom_1x.mat", *keys)
    rings, mine = rings.astype(np.int64) - 1, slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,))
    cells = np.ascontiguousarray(rings[mine][:, [0, 1, 3, 2]])
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_WORLD, cells, element, points[mine].copy())

    faces, kinds, values = read(folder, "bc_1x.mat", "index", "kind", "value")
    faces, river = faces.astype(int) - 1, kinds == ord("D")
    boundaries = [
        fp.Dirichlet(midpoints[faces[river]], values[river]),
        # A published flux is the total through its face.
        fp.Flux(midpoints[faces[~river]], values[~river] / areas[faces[~river]]),
    ]
    return fp.Diffusion(mesh, boundaries), points[rings]


def draw(
    corners: np.ndarray, fields: dict[str, np.ndarray], std: np.ndarray, data: fp.Observations
) -> Figure:
    figure, truth = Figure((13, 4.4), layout="constrained"), fields["Reference"]
    panels = figure.subplots(1, 4)
    for axes, (title, field) in zip(
        panels, [*fields.items(), ("Standard deviation", std)], strict=True
    ):
        colours = {"cmap": "magma_r"} if field is std else {"clim": (truth.min(), truth.max())}
        axes.add_collection(
            PolyCollection(corners, array=field, edgecolors="face", linewidths=0.3, **colours)
        )
        error = (
            ""
            if field is truth or field is std
            else f": RMSE {np.sqrt(np.mean((field - truth) ** 2)):.2f}"
        )
        axes.set(title=title + error, aspect="equal")
        axes.autoscale_view()
        axes.set_axis_off()
    for axes, samples, name, marker in (
        (panels[1], data.log_k, "log_k", "o"),
        (panels[2], data.u, "head", "."),
    ):
        style = {
            "s": 10,
            "marker": marker,
            "c": "white" if marker == "o" else "black",
            "linewidths": 0.4,
        }
        axes.scatter(
            *np.transpose(samples.points),
            edgecolors="black",
            label=f"{len(samples.values)} samples of {name}",
            **style,
        )
        axes.legend(
            loc="lower left", frameon=False, borderpad=0, handletextpad=0, bbox_to_anchor=(0, -0.06)
        )
    for shown, label in ((panels[:3], "log transmissivity"), (panels[3:], "of log transmissivity")):
        figure.colorbar(shown[0].collections[0], ax=shown, label=label, shrink=0.7)
    return figure


def main() -> None:
    parser = synthetic.parser(__doc__)
    parser.add_argument("data", type=Path, help="a clone of the data set")
    options = parser.parse_args()
    problem, corners = build(options.data)
    (log_k,) = read(options.data, "conduct_log_1x.mat", "conduct_log")
    wells = read(options.data, "well_cells_1x.mat", "well_cells")[0] - 1
    sampled, heads = (
        np.load(find(options.data, "yobs_100_1x.npy"))[0],
        problem.values(problem.solve(log_k)),
    )
    data = fp.Observations(
        log_k=fp.Samples(problem.centroids[sampled], log_k[sampled]),
        u=fp.Samples(problem.centroids[wells], heads[wells]),
    )
    settings = (fp.CkleMap(), fp.Prior(kernel="exponential")) if options.quick else ()
    estimate = fp.invert(problem, data, *settings, reference=log_k)
    estimate.save(options.out / "hanford", report=not options.quick)

    kriged = fp.invert(problem, data, fp.Kriging())
    fields = {
        "Reference": log_k,
        "Kriging": problem.values(kriged.log_k),
        "fem-pickle": problem.values(estimate.log_k),
    }
    std = problem.values(estimate.log_k_std)
    if MPI.COMM_WORLD.rank == 0:
        draw(corners, fields, std, data).savefig(options.out / "hanford.png", dpi=100)
        row = [
            f"{np.sqrt(np.mean((fields[name] - log_k) ** 2)):.3f}"
            for name in ("fem-pickle", "Kriging")
        ]
        synthetic.write_table(options.out / "hanford.md", ["RMSE of log_k", "Kriging"], [row])


if __name__ == "__main__":
    main()
