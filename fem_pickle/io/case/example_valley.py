"""Define the example's synthetic valley: its mesh, its supply wells and its river."""

from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import Delaunay

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.io.results import files as results

ORIGIN = np.array([512_000.0, 5_403_000.0])
_LENGTH, _SPACING = 6000.0, 150.0


def _axis(x: Any) -> Any:
    """Return y on the valley's centre line."""
    return 350 * np.sin(2 * np.pi * x / 7000)


def _half_width(x: Any) -> Any:
    return 900 + 700 * x / _LENGTH + 120 * np.sin(2 * np.pi * x / 2600)


def triangulate() -> tuple[Floats, Ints]:
    """Return the points and the triangles of the valley, relative to ORIGIN.

    Staggered columns of points make the Delaunay triangles nearly equilateral.
    """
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


def split(points: Floats, triangles: Ints) -> tuple[Floats, Ints]:
    """Split each triangle into four. The children of triangle i are 4i to 4i + 3."""
    ends = np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]], axis=2).reshape(-1, 2)
    edges, numbers = np.unique(ends, axis=0, return_inverse=True)
    nodes = np.hstack([triangles, len(points) + numbers.reshape(-1, 3)])
    children = nodes[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]]
    return np.vstack([points, points[edges].mean(axis=1)]), children.reshape(-1, 3)


def write_mesh(path: Path, points: Floats, triangles: Ints) -> None:
    """Write the mesh in Gmsh 2.2 format, with the valley's ends named "hills" and "lake"."""
    elements = []
    for tag, x in ((1, 0.0), (2, _LENGTH)):
        side = np.flatnonzero(points[:, 0] == x) + 1
        side = side[np.argsort(points[side - 1, 1])]
        elements += [f"1 2 {tag} {tag} {a} {b}" for a, b in pairwise(side)]
    elements += [f"2 2 3 3 {a} {b} {c}" for a, b, c in triangles + 1]
    sections = {
        "PhysicalNames": ['1 1 "hills"', '1 2 "lake"', '2 3 "aquifer"'],
        "Nodes": [f"{i} {x:.12g} {y:.12g} 0" for i, (x, y) in enumerate(points + ORIGIN, 1)],
        "Elements": [f"{i} {element}" for i, element in enumerate(elements, 1)],
    }
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in sections.items():
        lines += [f"${name}", str(len(rows)), *rows, f"$End{name}"]
    path.write_text("\n".join(lines) + "\n")


def write_sources(directory: Path) -> None:
    """Write pumping.csv and river.csv."""
    wells = np.array([[1900.0, 850.0], [3400.0, -700.0], [4600.0, 450.0]]) + ORIGIN
    results.write_cells(
        directory / "pumping.csv", wells, {"rate": np.array([-0.012, -0.02, -0.015])}
    )
    x = np.arange(2200.0, _LENGTH - 100, 80)
    course = np.round(np.column_stack([x, _axis(x) + 250 * np.sin(x / 450)]), 1) + ORIGIN
    river = {"level": np.round(42 + 6e-4 * (_LENGTH - x), 2), "conductance": np.full(len(x), 4e-4)}
    results.write_cells(directory / "river.csv", course, river)
