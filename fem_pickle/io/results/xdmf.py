"""The fields of a result as one XDMF grid, for ParaView, meshio and DOLFINx.

DOLFINx's writer is not used: it makes a grid of each field, joined by XIncludes that VTK's reader
crashes on and meshio refuses. The paths within the HDF5 file are still the ones that it gives.
"""

from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.grid.geometry import Grid
from fem_pickle.io.meshes.elements import SHAPES
from fem_pickle.io.meshes.hdf import load_h5py
from fem_pickle.io.results.files import tables_of
from fem_pickle.io.results.outcome import Outcome


def write_fields(outcome: Outcome, grid: Grid, path: Path) -> None:
    """The XDMF file and the HDF5 file beside it, from one rank."""
    units = outcome.summary.get("units") or {}
    shape = next(each for each in SHAPES.values() if each.name == grid.cell_type)
    points = grid.frame.to_space(grid.points)[:, : max(grid.dim, 2) if grid.frame.is_plain else 3]
    root = Element("Xdmf", Version="3.0")
    mesh = SubElement(SubElement(root, "Domain"), "Grid", Name="mesh", GridType="Uniform")
    heavy = path.with_suffix(".h5")
    with load_h5py().File(heavy, "w") as file:

        def add(tag: str, name: str, values: np.ndarray, unit: str | None, **keys: Any) -> None:
            dataset = file.create_dataset(name, data=values)
            if unit:  # An Information element would be the usual place, but meshio refuses it.
                dataset.attrs["units"] = keys["Units"] = unit
            SubElement(
                SubElement(mesh, tag, keys),
                "DataItem",
                Dimensions=" ".join(map(str, values.shape)),
                NumberType="Float" if values.dtype.kind == "f" else "Int",
                Precision=str(values.itemsize),
                Format="HDF",
            ).text = f"{heavy.name}:{name}"

        add(
            "Topology",
            "/Mesh/mesh/topology",
            grid.vertices[:, np.argsort(shape.order)].astype(np.int64),
            None,
            TopologyType="Polyline" if grid.dim == 1 else shape.name.capitalize(),
            NumberOfElements=str(grid.n_cells),
            NodesPerElement=str(len(shape.order)),
        )
        layout = "XYZ"[: points.shape[1]]
        add("Geometry", "/Mesh/mesh/geometry", points, units.get("length"), GeometryType=layout)
        for name, values in _fields(outcome).items():
            keys = {"Name": name, "AttributeType": "Scalar", "Center": "Cell"}
            add("Attribute", f"/Function/{name}/0", values[:, None], _unit(name, units), **keys)
    indent(root)
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
    if outcome.course is not None:
        _write_course(outcome, mesh, heavy, path.with_stem("states"))


def _write_course(outcome: Outcome, mesh: Element, heavy: Path, path: Path) -> None:
    """A grid for each moment, on the same mesh and in the same HDF5 file."""
    course, root = outcome.course, Element("Xdmf", Version="3.0")
    keys = {"Name": "states", "GridType": "Collection", "CollectionType": "Temporal"}
    moments = SubElement(SubElement(root, "Domain"), "Grid", keys)
    names = [
        "u",
        *(_safe(f"u:{n}:{name}") for n, name in enumerate(outcome.problem.experiments, 1)),
    ]
    template = mesh.find("Attribute")
    with load_h5py().File(heavy, "a") as file:
        for step, moment in enumerate(course.moments if course else ()):
            grid = SubElement(moments, "Grid", Name="mesh", GridType="Uniform")
            grid.extend(each for each in mesh if each.tag != "Attribute")
            SubElement(grid, "Time", Value=f"{moment:.15g}")
            for name, u in zip(names, course.u[:, step], strict=True):  # type: ignore[union-attr]
                field: Any = deepcopy(template)
                grid.append(field)
                field.attrib = {"Name": name, "AttributeType": "Scalar", "Center": "Cell"}
                field[0].text = f"{heavy.name}:/States/{name}/{step}"
                file.create_dataset(f"/States/{name}/{step}", data=u[:, None])
    indent(root)
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _safe(name: str) -> str:
    """For a path within the HDF5 file."""
    return "".join(c if c.isalnum() or c == "-" else "_" for c in name)


def _fields(outcome: Outcome) -> dict[str, Floats]:
    tables = tables_of(outcome)
    fields = tables["cells.csv"] | tables.get("facies.csv", {})
    for name, values in tables.get("experiments.csv", {}).items():
        safe = _safe(name)
        fields[f"{safe}_{len(fields)}" if safe in fields else safe] = values
    return fields


def _unit(name: str, units: Mapping[str, str]) -> str | None:
    """The std of a logarithm has none, nor has a probability."""
    if name == "log_k" and units.get("k"):
        return f"ln({units['k']})"
    return units.get("u") if name.split("_")[0] == "u" else None
