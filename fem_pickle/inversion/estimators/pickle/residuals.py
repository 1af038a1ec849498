"""Which residuals PICKLE minimises, and how it weighs them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.grid.geometry import Grid
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.problem import Task


def subsample(grid: Grid, step: int) -> Bools:
    """Every `step`-th cell in each direction; off a lattice, an evenly spread 1 in step^dim."""
    if step == 1:
        return np.ones(grid.n_cells, dtype=bool)
    from fem_pickle.fields.covariances.lattice import Lattice

    if lattice := Lattice.under(grid.centroids):
        nodes = np.arange(grid.n_cells) if lattice.nodes is None else lattice.nodes
        return (np.array(np.unravel_index(nodes, lattice.shape)) % step == 0).all(axis=0)
    # Halving the cells again and again gives compact groups that follow the mesh's grading.
    kept, size = np.zeros(grid.n_cells, dtype=bool), step**grid.dim
    groups = [np.arange(grid.n_cells)]
    while groups:
        cells = groups.pop()
        offsets = grid.centroids[cells] - grid.centroids[cells].mean(axis=0)
        # Rounding breaks ties the same way in any units.
        offsets = np.round(offsets / max(np.abs(offsets).max(), 1e-300), 5)
        if len(cells) <= size:
            kept[cells[np.square(offsets).sum(axis=1).argmin()]] = True
        else:
            order = np.argsort(offsets[:, np.ptp(offsets, axis=0).argmax()], kind="stable")
            groups += np.split(cells[order], [max(1, len(cells) // size // 2) * size])
    return kept


@dataclass(frozen=True)
class Weighting:
    """The weighted residual is `scales` × the residual, first solved for if `operator` is given."""

    scales: Floats  # (states, own cells); zero leaves a residual out
    operator: Linearisation | None = None

    def over(self, variances: Floats) -> "Weighting":
        """For residuals of these variances."""
        return Weighting(self.scales / np.sqrt(variances), self.operator)

    def transposed(self, local: Floats) -> Floats:
        return self.solved(local * self.scales)

    def solved(self, local: Floats) -> Floats:
        """For residuals of shape (..., states, own cells)."""
        if self.operator is None:
            return local
        return self.operator.solve_local(
            local.reshape(math.prod(local.shape[:-1]), local.shape[-1])
        ).reshape(local.shape)


class LocalNetwork:
    """This rank's rows of the scheme, which need fields on its cells and a halo."""

    def __init__(self, task: Task, states: Ints) -> None:
        self.partition, self.rows = task.partition, len(task.partition.cells)
        whole = task.problem.network.with_states(states)
        self.network, self.cells = whole, task.partition.cells
        if task.problem.comm.size > 1:
            self.network, self.cells = whole.around(task.partition.cells)

    def extend(self, local: Floats) -> Floats:
        """Local fields with their halo. Collective."""
        if self.partition.comm.size == 1:
            return local
        return np.concatenate([local, self.partition.take(local, self.cells[self.rows :])], axis=-1)

    def residuals(self, u: Sequence[Floats] | Floats, log_k: Sequence[Floats] | Floats) -> Floats:
        """Of shape (members, states, own cells), for members' fields with their halo."""
        pairs = zip(u, log_k, strict=True)
        return np.array([self.network.residual(*pair)[:, : self.rows] for pair in pairs])
