"""The linear patch test measures what two-point fluxes miss on skewed cells."""

from dataclasses import dataclass

import numpy as np

from fem_pickle.grid.geometry import Grid
from fem_pickle.models.solvers.choice import LinearSolvers


@dataclass(frozen=True)
class Skew:
    """The errors for uniform k and a linear u on the whole boundary, in the worst direction.

    Attributes:
        head_error: The RMS error of u, as a share of its standard deviation.
        flow_error: The relative error of the flow, which is that of the energy. It shows even
            where u is exact, as in leaning parallelograms.
    """

    head_error: float
    flow_error: float


def measure_skew(grid: Grid, solvers: LinearSolvers) -> Skew:
    """Run the patch test for u = x, u = y and u = z. Collective."""
    inner, outer, (first, second) = grid.inner, grid.outer, grid.inner.cells.T
    couplings, to_faces = 1 / inner.resistances.sum(axis=1), 1 / outer.resistances
    conductances, cells = np.r_[couplings, to_faces], np.r_[first, outer.cells]
    drops = (grid.centres[cells] - np.r_[grid.centres[second], outer.midpoints]).T

    def net(flows: np.ndarray, sign: float) -> np.ndarray:
        arriving = np.bincount(second, flows[: len(second)], grid.n_cells)
        return np.bincount(cells, flows, grid.n_cells) + sign * arriving

    diagonal, defects = net(conductances, 1), np.array([net(conductances * d, -1) for d in drops])
    errors = np.zeros((grid.dim, grid.n_cells))
    if np.abs(defects / diagonal).max() >= 100 * np.spacing(np.abs(grid.points).max()):
        errors = solvers.symmetric(inner.cells.T, grid.centroids).factor(diagonal, couplings)(
            defects
        )
    volume, spread = grid.volumes.sum(), np.ptp(grid.points, axis=0) / np.sqrt(12)
    shares = np.linalg.eigvalsh(drops * conductances @ drops.T - errors @ defects.T) / volume
    head_error = np.max(np.sqrt(errors**2 @ grid.volumes / volume) / spread)
    return solvers.comm.bcast(Skew(float(head_error), float(np.abs(shares - 1).max())))
