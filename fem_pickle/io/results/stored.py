"""Read a folder of results back into an `Outcome`, without the problem that it came from."""

import csv
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.base.units import Units
from fem_pickle.grid.frame import Frame
from fem_pickle.grid.geometry import Grid
from fem_pickle.grid.meshing import mesh_from_arrays
from fem_pickle.inversion.posterior.validation import WellFit
from fem_pickle.io.meshes.reader import read_mesh
from fem_pickle.io.results.files import column_of
from fem_pickle.io.results.outcome import Outcome
from fem_pickle.io.results.summary import SUMMARY_FORMAT
from fem_pickle.io.results.verdict import field_names
from fem_pickle.io.tables.reader import spreadsheet_safe
from fem_pickle.models.observations.data import Readings
from fem_pickle.models.observations.operator import ObservationOperator
from fem_pickle.models.problem import Problem
from fem_pickle.models.words import GROUNDWATER

NEEDS_MODEL = (
    "needs the model, which a folder of results does not hold. Run the case again: "
    "fp.invert(problem, data), or fp.load_case(path).run()."
)
_COMPONENT = re.compile(r"u_(std_)?\d+")


class StoredResults:
    """The tables of a results folder are read on this rank, each when it is first needed."""

    def __init__(self, folder: Path) -> None:
        if not (folder / "cells.csv").is_file():
            raise InputError(
                f"{folder} has no cells.csv. Give the folder that `save` or `fem-pickle run --out` "
                "wrote. If that run was interrupted, finish it with --resume."
            )
        self.folder, self.summary = folder, _read_summary(folder / "summary.json")
        self.cells, self.names = read_columns(folder / "cells.csv"), field_names(self.summary)
        self.axes = [axis for axis in "xyz" if axis in self.cells]
        with _reading(folder / "cells.csv"):
            self._in_cells = np.concatenate(self._of([column_of(name) for name in self.names]))
            self.u, self.centroids = self.cells["u"], np.column_stack(self._of(self.axes))
        others = {*self.axes, "node", "u", "u_std", *map(column_of, self.names)}
        others |= {f"{name}_std" for name in self.names}
        columns = {name: each for name, each in self.cells.items() if name not in others}
        self.components = {n: each for n, each in columns.items() if _COMPONENT.fullmatch(n)}
        self.more_fields = {n: each for n, each in columns.items() if n not in self.components}
        self.own_values = self._own_values()

    def table(self, name: str) -> dict[str, Floats]:
        """Return the columns of a table of cells, or none if the run did not write it."""
        return read_columns(self.folder / name) if (self.folder / name).exists() else {}

    @cached_property
    def outcome(self) -> Outcome:
        """Return as much of the outcome as the maps of the estimate need."""
        problem, stds = _StoredProblem(self), [f"{name}_std" for name in self.names]
        has_stds = {*stds, "u_std"} <= set(self.cells)
        wells, components = self._wells(problem)
        further = self.table("experiments.csv").items()
        return Outcome(
            problem,
            self._in_cells,
            np.array([self.u, *(each for name, each in further if name.startswith("u:"))]),
            {"settings": {}} | self.summary,
            np.concatenate(self._of(stds)) if has_stds else None,
            self.cells["u_std"][None] if has_stds else None,
            wells=wells,
            components=self.components,
            read_components=components,
            more_fields=self.more_fields,
        )

    def _of(self, names: list[str]) -> list[Floats]:
        return [self.cells[name] for name in names]

    def _own_values(self) -> dict[str, dict[str, Floats]]:
        """Return the columns of field-values.csv for each field, or else those of its cells."""
        path, found = self.folder / "field-values.csv", {}
        rows = _read_rows(path)
        for name in self.names if rows else ():
            own = [row for row in rows if row.get("field") == spreadsheet_safe(name)]
            with _reading(path):
                keys = [*self.axes, "value", *["std"] * ("std" in own[0])]
                found[name] = {key: _numbers(own, key) for key in keys}
        for name in (*self.names, *self.more_fields):
            titles = {"value": name, "std": f"{name}_std"}
            columns = {k: self.cells[c] for k, c in titles.items() if c in self.cells}
            found.setdefault(name, {axis: self.cells[axis] for axis in self.axes} | columns)
        return found

    def _wells(self, problem: "_StoredProblem") -> tuple[dict[str, WellFit] | None, Ints | None]:
        """Return the samples of each field and of u in the first state, and the components read."""
        path, wells = self.folder / "well-fit.csv", {}
        if not (rows := [row for row in _read_rows(path) if not row.get("experiment")]):
            return None, None
        for name in (*self.names, "u"):
            own = [row for row in rows if row.get("quantity") == spreadsheet_safe(name)]
            with _reading(path):
                columns = {axis: _numbers(own, axis) for axis in problem.axes}
                points = problem.frame.from_columns(columns, str(path))
                values, simulated, flagged = (
                    _numbers(own, key) for key in ("observed", "simulated", "flagged")
                )
                names = np.array([row["name"] for row in own], object)
                layers = _numbers(own, "layer") - 1 if "layer" in rows[0] else None
            cells, zeros = problem.nearest(points, layers), np.zeros(len(own), int)
            samples = Readings(cells, zeros, points, values, 0 * values, names, zeros)
            wells[name] = WellFit(samples, simulated, flagged == 1)
        return wells, _numbers(own, "component").astype(int) if "component" in rows[0] else None


class _StoredProblem(Problem):
    """This stands in for the problem in figures. It has the cells, and any mesh that was saved."""

    def __init__(self, results: StoredResults) -> None:
        super().__init__(MPI.COMM_SELF)
        self._names, self.axes, summary = results.names, results.axes, results.summary
        if summary.get("mesh", {}).get("scheme") != "form":
            self.words = GROUNDWATER
        if units := summary.get("units"):
            self.units = Units.model_construct(length=units["length"], time=units["time"])
        if "node" in results.cells:  # of a MODFLOW model, whose layers are drawn in plan
            shape = summary.get("mesh", {}).get("shape", [1, np.inf])
            self.cell_layers = ((results.cells["node"] - 1) // np.prod(shape[1:])).astype(int)
            self.axes = ["x", "y"]
        self._centroids = np.column_stack([results.cells[axis] for axis in self.axes])
        self._frame = Frame(
            tuple(self.axes), np.eye(3)[["xyz".index(a) for a in self.axes]], np.zeros(3)
        )
        if (path := results.folder / "fields.xdmf").exists():
            file = read_mesh(path)
            self.grid = Grid(
                mesh_from_arrays(self.comm, file.points, file.cells), str(path), file.frame
            )
            if self.grid.n_cells != len(self._centroids):
                raise InputError(f"{path} is not the mesh of cells.csv. Save the results again.")
            self._centroids, self._frame = self.grid.centroids, file.frame

    @property
    def centroids(self) -> Floats:
        return self._centroids

    @property
    def frame(self) -> Frame:
        return self._frame

    def model(self, operator: ObservationOperator, like: Any = None) -> Any:
        raise InputError(f"That {NEEDS_MODEL}")

    def fields_in_cells(self, values: Floats) -> dict[str, Floats]:
        return dict(zip(self._names, values.reshape(len(self._names), -1), strict=True))

    def nearest(self, points: Floats, layers: Floats | None) -> Ints:
        """Return the cell with the nearest centroid to each point, within any layer of it."""
        from scipy.spatial import KDTree

        centroids = self.centroids
        if layers is not None and self.cell_layers is not None:
            apart = 10 * np.ptp(centroids) + 1
            centroids, points = (
                np.c_[centroids, apart * self.cell_layers],
                np.c_[points, apart * layers],
            )
        return np.asarray(KDTree(centroids).query(points)[1], int)


def read_columns(path: Path) -> dict[str, Floats]:
    """Read a table that `write_columns` wrote. An empty cell is NaN."""
    with _reading(path), path.open(newline="", encoding="utf-8-sig") as file:
        header = next(csv.reader(file))
        lines = [re.sub(r"(?<=,)(?=,|$)", "nan", line.rstrip()) for line in file]
        if not lines:
            raise ValueError("it has no rows")
        return dict(zip(header, np.loadtxt(lines, delimiter=",", ndmin=2).T.copy(), strict=True))


def _read_rows(path: Path) -> list[dict[str, str]]:
    """Read a table that `write_rows` wrote, or no rows if there is none."""
    if not path.exists():
        return []
    with _reading(path), path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def _numbers(rows: list[dict[str, str]], key: str) -> Floats:
    return np.array([float(row[key] or "nan") for row in rows])


def _read_summary(path: Path) -> dict[str, Any]:
    """Return the content of summary.json, or nothing if the folder has none."""
    if not path.exists():
        return {}
    with _reading(path):
        summary = json.loads(path.read_text(encoding="utf-8"))
        is_newer = summary["format"] > SUMMARY_FORMAT
    if is_newer:
        raise InputError(f"{path} has format {summary['format']}. Upgrade fem-pickle to read it.")
    return dict(summary)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn what goes wrong with a damaged file into an error that names it."""
    try:
        yield
    except (OSError, ValueError, LookupError, TypeError, StopIteration, csv.Error) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error) or "it is empty"
        raise InputError(
            f"{path} is not as fem-pickle wrote it: {reason}. Save the results again."
        ) from None
