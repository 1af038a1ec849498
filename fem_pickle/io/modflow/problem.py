"""The `Modflow` problem presents a MODFLOW 6 simulation to the inversion."""

from collections.abc import Mapping
from functools import cache, cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.fields.kernels import Kernel
from fem_pickle.fields.prior import Prior
from fem_pickle.fields.square_root import covariance_root
from fem_pickle.io.modflow.head_file import Agreement, compare_heads
from fem_pickle.io.modflow.reader import Simulation, read_simulation
from fem_pickle.io.modflow.writer import check_writable
from fem_pickle.models.modflow.doubts import place_doubts
from fem_pickle.models.modflow.forward import Solution, solve_whole
from fem_pickle.models.modflow.model import Unknowns
from fem_pickle.models.modflow.places import Places
from fem_pickle.models.problem import Problem
from fem_pickle.numerics.ranks import on_root


class Modflow(Problem):
    """A MODFLOW 6 model as its files state it. log_k is the logarithm of NPF's K.

    Its cells are the active ones, in MODFLOW's order, and its fields are plain arrays. A point
    is x and y in world coordinates and a layer from 1. All calls are collective.

    Args:
        simulation: The path of mfsim.nam.
        uncertain: For k33, ss, sy or a package, the keys of `[modflow.uncertain]`.
        write_realisations: Whether an estimate saves a simulation for each realisation.
    """

    def __init__(
        self,
        simulation: str | PathLike[str] | Simulation,
        uncertain: Mapping[str, Any] | None = None,
        *,
        write_realisations: bool = True,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
    ) -> None:
        super().__init__(comm)
        self.simulation = (
            simulation
            if isinstance(simulation, Simulation)
            else on_root(comm, lambda: read_simulation(Path(simulation)))
        )
        inputs = self.simulation.inputs
        self.layout, self.places = inputs.layout, Places(inputs)
        self.doubts = place_doubts(inputs, uncertain or {})
        check_writable(inputs, self.doubts)
        self.units, self.base_log_k = self.simulation.units, np.log(inputs.aquifer.k)
        self.write_realisations, self._cells = write_realisations, self.places.cells(comm)

    @cached_property
    def centroids(self) -> Floats:
        """Return the cell centres in world coordinates, of shape (cells, 3)."""
        return self.layout.node_points[self.layout.nodes]

    @property
    def nodes(self) -> None:
        return None

    @property
    def log_k(self) -> Floats:
        """Return the natural logarithm of the model's own K."""
        return self.values(self.base_log_k)

    def place_columns(self, points: Floats, cells: Ints) -> dict[str, Floats]:
        """Return the table columns that locate points: coordinates, and cell indices from 1."""
        indices = np.unravel_index(self.layout.nodes[cells], self.layout.shape)
        named = zip(
            self.places.index_names, np.where(cells < 0, np.nan, np.add(indices, 1)), strict=True
        )
        return super().place_columns(points, cells) | dict(named)

    def at(self, layer: ArrayLike, *indices: ArrayLike) -> Floats:
        """Return the points at the centres of cells, of shape (..., 3).

        Give layer, row and column for a DIS grid, or layer and cell for DISV. All count from 1.
        """
        given = np.array(np.broadcast_arrays(layer, *indices), float)
        rows = given.reshape(len(given), -1).T
        labels = [f"Cell {tuple(map(float, row))}".replace(".0", "") for row in rows]
        return self.places.of_indices(rows, labels).reshape(*given.shape[1:], 3)

    def solve(self, log_k: ArrayLike | None = None) -> Solution:
        """Run the whole simulation, with its own K or with another."""
        departure = (self.log_k if log_k is None else self.values(log_k)) - self.base_log_k
        return self._solve(departure) if departure.any() else self._as_given

    def _solve(self, departure: Floats) -> Solution:
        """Run the whole simulation with `departure` added to the model's own log_k."""
        return solve_whole(Unknowns(self.simulation.inputs, self._cells), departure)

    @cached_property
    def agreement(self) -> Agreement | None:
        """Compare the computed heads with MODFLOW's own head file. Return None without one."""
        path, simulation = self.simulation.head_file, self.simulation
        if path is None or not on_root(self.comm, path.is_file):
            return None
        solution = self.solve()
        return on_root(self.comm, lambda: compare_heads(path, simulation.inputs, solution))

    def unknowns(self, prior: Prior) -> Unknowns:
        """Return the parameters to be estimated: log_k, and the uncertain multipliers and offsets.

        Multipliers that vary from cell to cell use the kernel as `prior` states it, not as fitted.
        """
        for name in ("mean", "facies"):
            if getattr(prior, name) is not None:
                raise InputError(
                    f"prior.{name}: the prior of a MODFLOW model is centred on the model's own K. "
                    "Remove this key, and change K in the model if it is wrong."
                )
        if len(lengths := prior.lengths() or (self._cells.diameter / 6,)) > 2:
            raise InputError(
                "prior.length: layers are independent. Give one value, or two in plan."
            )
        family = "exponential" if prior.kernel == "auto" else prior.kernel
        kernel = Kernel(family, 1.0, lengths, prior.angle or 0.0)

        @cache
        def root(points: bytes) -> Floats:
            return covariance_root(kernel, np.frombuffer(points).reshape(-1, 2))

        inputs = self.simulation.inputs
        return Unknowns(inputs, self._cells, self.doubts, lambda points: root(points.tobytes()))

    def describe_solver(self) -> dict[str, Any]:
        return {"method": "direct", "newton": self.simulation.inputs.is_newton}

    @cached_property
    def _as_given(self) -> Solution:
        """Return the solution for the model's own K."""
        return self._solve(np.zeros(len(self._cells)))
