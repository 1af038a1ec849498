"""The `Modflow` problem reads a MODFLOW 6 simulation, and writes it back when calibrated."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError, describe_range
from fem_pickle.grid.geometry import describe_point
from fem_pickle.io.modflow.head_file import Agreement, compare_heads
from fem_pickle.io.modflow.inflow_package import package_name
from fem_pickle.io.modflow.reader import Simulation, read_simulation
from fem_pickle.io.modflow.writer import check_writable, levels_below_bottoms, write_simulation
from fem_pickle.models.modflow.forward import Solution
from fem_pickle.models.modflow.problem import ModflowProblem
from fem_pickle.models.problem import ForwardRun
from fem_pickle.models.solvers.choice import SolverSettings
from fem_pickle.numerics.ranks import on_root

# The results hold the calibrated simulation, and one for each realisation, in these folders.
_FOLDER, _REALISATIONS = "modflow", "modflow-realisations"


class Modflow(ModflowProblem):
    """A MODFLOW 6 model as its files state it. log_k is the logarithm of NPF's K.

    Its cells are the active ones, in MODFLOW's order, and its fields are plain arrays. A point
    is x and y in world coordinates and a layer from 1. All calls are collective.

    Args:
        simulation: The path of mfsim.nam.
        uncertain: For k33, ss, sy or a package, the keys of `[modflow.uncertain]`.
        write_realisations: Whether an estimate saves a simulation for each realisation.
        solver: Overrides the choice of linear solver.
    """

    def __init__(
        self,
        simulation: str | PathLike[str] | Simulation,
        uncertain: Mapping[str, Any] | None = None,
        *,
        write_realisations: bool = True,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
        solver: SolverSettings | None = None,
    ) -> None:
        self.simulation = (
            simulation
            if isinstance(simulation, Simulation)
            else on_root(comm, lambda: read_simulation(Path(simulation)))
        )
        super().__init__(self.simulation.inputs, uncertain or {}, solver, comm)
        check_writable(self.inputs, self.priors)
        self.units, self.write_realisations = self.simulation.units, write_realisations

    @property
    def log_k(self) -> Floats:
        """Return the natural logarithm of the model's own K."""
        return self.values(self.base_log_k)

    def place_columns(self, points: Floats, cells: Ints) -> dict[str, Floats]:
        """Return the table columns that locate points: coordinates, and cell indices from 1."""
        indices = np.unravel_index(self.layout.nodes[cells], self.layout.shape)
        named = zip(
            self.layers.index_names, np.where(cells < 0, np.nan, np.add(indices, 1)), strict=True
        )
        return super().place_columns(points, cells) | dict(named)

    def at(self, layer: ArrayLike, *indices: ArrayLike) -> Floats:
        """Return the points at the centres of cells, of shape (..., 3).

        Give layer, row and column for a DIS grid, or layer and cell for DISV. All count from 1.
        """
        given = np.array(np.broadcast_arrays(layer, *indices), float)
        rows = given.reshape(len(given), -1).T
        labels = [f"Cell {tuple(map(float, row))}".replace(".0", "") for row in rows]
        return self.layers.of_indices(rows, labels).reshape(*given.shape[1:], 3)

    def solve(self, log_k: ArrayLike | None = None) -> Solution:
        """Run the whole simulation, with its own K or with another."""
        return Solution.of(self.forward_run(self.log_k if log_k is None else self.values(log_k)))

    def forward_run(self, log_k: Floats, predictions: Any = ()) -> ForwardRun:
        is_as_given = self._unexplained is None and (log_k == self.base_log_k).all()
        return self._as_given if is_as_given else super().forward_run(log_k)

    def with_unexplained(self, inflows: Floats) -> Self:
        other = super().with_unexplained(inflows)
        other.agreement = self.agreement  # the head file is that of the model without them
        return other

    def calibrated_run(self, model: Any, values: Floats) -> ForwardRun:
        run = super().calibrated_run(model, values)
        return replace(run, warnings=levels_below_bottoms(model.multipliers, values))

    @cached_property
    def agreement(self) -> Agreement | None:
        """Compare the computed heads with MODFLOW's own head file. Return None without one."""
        path, simulation = self.simulation.head_file, self.simulation
        if path is None or not on_root(self.comm, path.is_file):
            return None
        solution = self.solve()
        return on_root(self.comm, lambda: compare_heads(path, simulation.inputs, solution))

    def cell_table(self, columns: dict[str, Floats], is_states: bool) -> dict[str, Floats]:
        """Return the columns by node. The table of states has all nodes, as a head file does."""
        layout = self.layout
        nodes = np.arange(len(layout.domain)) if is_states else layout.nodes
        cells, points = layout.cell_of_node[nodes], layout.node_points[nodes]
        places: dict[str, Any] = {"node": nodes + 1} | dict(zip("xyz", points.T, strict=True))
        return places | {key: np.where(cells < 0, np.nan, v[cells]) for key, v in columns.items()}

    def check_output(self, directory: Path) -> None:
        folder, out = self.simulation.folder.resolve(), directory.resolve()
        if any(folder.is_relative_to(out / name) for name in (_FOLDER, _REALISATIONS)):
            raise InputError(
                f"The results in {directory} would replace the simulation in {folder} itself. "
                "Choose another folder for output."
            )

    def output_files(self, is_forward: bool, realisations: int) -> list[str]:
        names = ["states.csv", "budget.csv"]
        if is_forward:
            return names
        names += ["parameters.csv"] * bool(self.priors)
        files = [*self.simulation.files, f"{package_name(self.simulation)}.wel"]
        return names + [f"{each}/{name}" for each in self._folders(realisations) for name in files]

    def write_model(self, directory: Path, model: Any, values: Floats, drawn: Any) -> None:
        vectors = [values, *(() if drawn is None else drawn)]
        for folder, vector in zip(self._folders(len(vectors) - 1), vectors, strict=False):
            write_simulation(self.simulation, model.multipliers, vector, directory / folder)

    def describe(self) -> list[str]:
        inputs, timing, mesh = self.inputs, self.inputs.timing, self.describe_mesh()
        lines = [
            f"MODFLOW 6 model: {mesh['cell_type']} {' × '.join(map(str, mesh['shape']))}, with "
            f"{mesh['cells']:,} active cells, from {describe_point(mesh['lower'])} to "
            f"{describe_point(mesh['upper'])}",
            f"Time: 0 to {timing.ends[-1]:g} in {mesh['periods']} period(s), of which "
            f"{timing.is_steady.sum()} steady, and {mesh['steps']} step(s)",
            f"K: {describe_range(inputs.aquifer.k, 3)}, with "
            f"{inputs.aquifer.is_convertible.sum():,} "
            f"convertible cells, {'with' if inputs.is_newton else 'without'} NEWTON",
            "Packages:",
        ]
        for each in inputs.packages:
            most = max((len(entries.cells) for entries in each.periods if entries), default=0)
            lines.append(f"  {each.name} ('{each.own_name}'): up to {most:,} entries")
        for key, prior in self.priors.values():
            stated = (f"{name} = {v}" for name, v in prior.model_dump(mode="json").items() if v)
            lines.append(f"Uncertain: {key}, {', '.join(stated)}")
        absent = "none was found. Run MODFLOW with SAVE HEAD once, to have the two compared."
        found = self.agreement.sentence if self.agreement else absent
        return [*lines, f"MODFLOW's own heads: {found}"]

    def describe_mesh(self) -> dict[str, Any]:
        layout, timing, outline = self.layout, self.inputs.timing, self.layers.outline
        return {
            "cells": len(layout.nodes),
            "cell_type": "DIS" if len(layout.shape) == 3 else "DISV",
            "lower": [*outline.min(axis=0).tolist(), float(layout.bottom.min())],
            "upper": [*outline.max(axis=0).tolist(), float(layout.tops[layout.nodes].max())],
            "scheme": "modflow",
            "shape": list(layout.shape),
            "periods": len(timing.is_steady),
            "steps": len(timing.ends),
            "head_file": self.agreement and asdict(self.agreement),
        }

    def describe_solver(self) -> dict[str, Any]:
        kind = self.solvers.settings.kind
        return {
            "method": kind if kind == "multigrid" else "direct",
            "newton": self.inputs.is_newton,
        }

    def warnings(self) -> list[str]:
        found = self.agreement
        return [*self.notes, *([found.sentence] if found and not found.agrees else [])]

    @cached_property
    def _as_given(self) -> ForwardRun:
        return super().forward_run(self.log_k)

    def _folders(self, realisations: int) -> list[str]:
        drawn = range(1, realisations * self.write_realisations + 1)
        return [_FOLDER, *(f"{_REALISATIONS}/{n}" for n in drawn)]
