"""Write the fields of a result as one XDMF grid, for ParaView, meshio and DOLFINx.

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
    """Write the cell fields to an XDMF file and an HDF5 file beside it, on one rank.

    A transient result also gets states.xdmf.
    """
    units = outcome.summary.get("units") or {}
    shape = next(each for each in SHAPES.values() if each.name == grid.cell_type)
    points = grid.frame.to_space(grid.points)[:, : max(grid.dim, 2) if grid.frame.is_plain else 3]
    root = Element("Xdmf", Version="3.0")
    mesh = SubElement(SubElement(root, "Domain"), "Grid", Name="mesh", GridType="Uniform")
    hdf_path = path.with_suffix(".h5")
    with load_h5py().File(hdf_path, "w") as file:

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
            ).text = f"{hdf_path.name}:{name}"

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
    if outcome.transient is not None:
        _write_transient(outcome, mesh, hdf_path, path.with_stem("states"))


def _write_transient(outcome: Outcome, mesh: Element, hdf_path: Path, path: Path) -> None:
    """Write an XDMF time series of u, which shares the fields' mesh and HDF5 file."""
    transient, root = outcome.transient, Element("Xdmf", Version="3.0")
    assert transient is not None
    keys = {"Name": "states", "GridType": "Collection", "CollectionType": "Temporal"}
    collection = SubElement(SubElement(root, "Domain"), "Grid", keys)
    ends = ["", *(f":{n}:{name}" for n, name in enumerate(outcome.problem.experiments, 1))]
    series = {
        _safe(name + end): states[state]
        for state, end in enumerate(ends)
        for name, states in transient.by_name.items()
    }
    template = mesh.find("Attribute")
    with load_h5py().File(hdf_path, "a") as file:
        for step, time in enumerate(transient.times):
            grid = SubElement(collection, "Grid", Name="mesh", GridType="Uniform")
            grid.extend(each for each in mesh if each.tag != "Attribute")
            SubElement(grid, "Time", Value=f"{time:.15g}")
            for name, u in series.items():
                field: Any = deepcopy(template)
                grid.append(field)
                field.attrib = {"Name": name, "AttributeType": "Scalar", "Center": "Cell"}
                field[0].text = f"{hdf_path.name}:/States/{name}/{step}"
                file.create_dataset(f"/States/{name}/{step}", data=u[step, :, None])
    indent(root)
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _safe(name: str) -> str:
    """Replace the characters that a path within an HDF5 file should not have."""
    return "".join(c if c.isalnum() or c == "-" else "_" for c in name)


def _fields(outcome: Outcome) -> dict[str, Floats]:
    """Return the cell fields to be written, under distinct names that are safe in HDF5."""
    tables = tables_of(outcome)
    fields = dict[str, Floats]()
    columns = tables["cells.csv"] | tables.get("facies.csv", {}) | tables.get("experiments.csv", {})
    for name, values in columns.items():
        safe = name if name in outcome.more_fields else _safe(name)
        fields[f"{safe}_{len(fields)}" if safe in fields else safe] = values
    return fields


def _unit(name: str, units: Mapping[str, str]) -> str | None:
    """Return the unit of a field, or None for one without, such as the std of log_k."""
    if name == "log_k" and units.get("k"):
        return f"ln({units['k']})"
    return units.get("u") if name.split("_")[0] == "u" else None
