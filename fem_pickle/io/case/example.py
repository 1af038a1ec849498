"""The example case of `fem-pickle init`: a made-up valley, with readings from a drawn field."""

from importlib.resources import files
from itertools import pairwise
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.spatial import Delaunay

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.fields.covariances.operators import DenseCovariance
from fem_pickle.fields.kernels import Kernel
from fem_pickle.fields.spacing import farthest_points
from fem_pickle.io.case.reader import read_case
from fem_pickle.io.results import files as results

_FILES = (
    "case.toml",
    "valley.msh",
    "pumping.csv",
    "river.csv",
    "transmissivity.csv",
    "heads.csv",
    "truth.csv",
)
_ORIGIN = np.array([512_000.0, 5_403_000.0])
_LENGTH, _SPACING = 6000.0, 150.0


def write_example(directory: Path) -> None:
    """On one rank. Refuses to overwrite."""
    for name in _FILES:
        if (directory / name).exists():
            raise InputError(f"{directory / name} exists already. Choose another folder.")
    try:
        directory.mkdir(parents=True, exist_ok=True)
        (directory / "case.toml").write_bytes((files(__package__) / "example.toml").read_bytes())
    except OSError as error:
        raise InputError(f"{directory} cannot be written ({error}). Choose another.") from None
    _write_mesh(directory / "valley.msh", *_triangulate())
    _write_sources(directory)
    _write_readings(directory)


def _axis(x: Any) -> Any:
    return 350 * np.sin(2 * np.pi * x / 7000)


def _half_width(x: Any) -> Any:
    return 900 + 700 * x / _LENGTH + 120 * np.sin(2 * np.pi * x / 2600)


def _triangulate() -> tuple[Floats, Ints]:
    """Staggered columns of points between the valley's sides."""
    columns = []
    for number, x in enumerate(np.linspace(0, _LENGTH, round(_LENGTH / (0.87 * _SPACING)) + 1)):
        count = round(2 * float(_half_width(x)) / _SPACING)
        across = np.linspace(-1, 1, count + 1)
        if number % 2:
            across = np.r_[-1, (across[1:] + across[:-1]) / 2, 1]
        columns.append(
            np.column_stack([np.full(len(across), x), _axis(x) + across * _half_width(x)])
        )
    points = np.round(np.concatenate(columns), 1)
    triangles = Delaunay(points).simplices
    x, y = points[triangles].mean(axis=1).T
    return points, triangles[np.abs(y - _axis(x)) < _half_width(x) - _SPACING / 10]


def _write_mesh(path: Path, points: Floats, triangles: Ints) -> None:
    """Gmsh 2.2, with the two open ends named."""
    elements = []
    for tag, x in ((1, 0.0), (2, _LENGTH)):
        side = np.flatnonzero(points[:, 0] == x) + 1
        elements += [f"1 2 {tag} {tag} {a} {b}" for a, b in pairwise(side)]
    elements += [f"2 2 3 3 {a} {b} {c}" for a, b, c in triangles + 1]
    sections = {
        "PhysicalNames": ['1 1 "hills"', '1 2 "lake"', '2 3 "aquifer"'],
        "Nodes": [f"{i} {x:.1f} {y:.1f} 0" for i, (x, y) in enumerate(points + _ORIGIN, 1)],
        "Elements": [f"{i} {element}" for i, element in enumerate(elements, 1)],
    }
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in sections.items():
        lines += [f"${name}", str(len(rows)), *rows, f"$End{name}"]
    path.write_text("\n".join(lines) + "\n")


def _write_sources(directory: Path) -> None:
    wells = np.array([[1900.0, 850.0], [3400.0, -700.0], [4600.0, 450.0]]) + _ORIGIN
    results.write_cells(
        directory / "pumping.csv", wells, {"rate": np.array([-0.012, -0.02, -0.015])}
    )
    x = np.arange(2200.0, _LENGTH - 100, 80)
    course = np.round(np.column_stack([x, _axis(x) + 250 * np.sin(x / 450)]), 1) + _ORIGIN
    river = {"level": np.round(42 + 6e-4 * (_LENGTH - x), 2), "conductance": np.full(len(x), 4e-4)}
    results.write_cells(directory / "river.csv", course, river)


def _write_readings(directory: Path) -> None:
    """Solve the case as written for a drawn field, and read it at some wells."""
    problem = read_case(
        directory / "case.toml", {"reference": None}, MPI.COMM_SELF, forward=True
    ).problem
    centroids, random = problem.centroids, np.random.default_rng(1)
    log_k = -5.3 + DenseCovariance(Kernel("matern32", 0.9, (900.0,)), centroids).draw([random])[0]
    u = problem.solve_states(log_k)[0]
    results.write_cells(directory / "truth.csv", centroids, {"log_k": log_k, "u": u})

    sites = random.choice(len(centroids), 150, replace=False)
    cells = sites[farthest_points(centroids[sites], 45)]
    points = np.round(centroids[cells])
    heads = np.round(u[cells] + 0.02 * random.standard_normal(len(cells)), 2)
    rows = [[f"MW-{i + 1:02}", *points[i], heads[i]] for i in range(len(cells))]
    results.write_rows(directory / "heads.csv", ["Name", "Easting", "Northing", "Head (m)"], rows)
    tested = np.exp(log_k[cells] + 0.1 * random.standard_normal(len(cells)))
    rows = [
        [*rows[i][:3], float(f"{tested[i]:.2e}"), float(f"{tested[i] / 10:.1e}")] for i in range(15)
    ]
    header = ["Name", "Easting", "Northing", "Transmissivity (m2/s)", "std"]
    results.write_rows(directory / "transmissivity.csv", header, rows)
