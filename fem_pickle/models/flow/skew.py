"""What two-point fluxes miss where a face is not normal to the line between its cells' centres."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from fem_pickle.grid.geometry import Grid
from fem_pickle.models.flow.solvers.choice import SolverSettings, choose_solver
from fem_pickle.models.flow.solvers.interface import Solver
from fem_pickle.models.flow.terms import Term
from fem_pickle.models.flow.wiring import connect


@dataclass(frozen=True)
class Skew:
    """For uniform k, and a linear u that is given on the whole boundary, in the worst direction.

    Attributes:
        head_error: The RMS error of u, as a share of its standard deviation.
        flow_error: The relative error of the flow, which is that of the energy. It shows even
            where u is exact, as in leaning parallelograms.
    """

    head_error: float
    flow_error: float


def measure_skew(
    grid: Grid, comm: MPI.Intracomm, settings: SolverSettings, solver: Callable[[], Solver] | None
) -> Skew:
    """`solver` gives one for all inner faces, if there is one already. Collective."""
    outer, log_k, middle = grid.outer, np.zeros(grid.n_cells), grid.centroids.mean(axis=0)
    held = Term("dirichlet", "", np.arange(len(outer.cells)), outer.cells, outer.areas * 0)
    network, _ = connect(grid, [held], [])
    conductances, drops, defects = network.conductances(log_k), [], []
    for linear, levels in zip((grid.centres - middle).T, (outer.midpoints - middle).T, strict=True):
        drops.append(replace(network, levels=levels).drops(linear[None])[0])
        defects.append(replace(network, levels=levels).residual(linear[None], log_k)[0])
    energies, diagonal = (
        (drops * conductances) @ np.transpose(drops),
        network.diagonal(conductances),
    )
    errors = np.zeros((grid.dim, grid.n_cells))
    if np.abs(defects / diagonal).max() >= 100 * np.spacing(np.abs(grid.points).max()):
        chosen = solver() if solver else choose_solver(network, grid.centroids, comm, settings)
        errors = chosen.factor(diagonal, conductances[: network.n_inner])(np.array(defects))
    volume, spread = grid.volumes.sum(), np.ptp(grid.points, axis=0) / np.sqrt(12)
    shares = np.linalg.eigvalsh(energies - errors @ np.transpose(defects)) / volume
    head_error = np.max(np.sqrt(errors**2 @ grid.volumes / volume) / spread)
    return comm.bcast(Skew(float(head_error), float(np.abs(shares - 1).max())))
