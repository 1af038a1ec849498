"""Which residuals PICKLE minimises, and how it weighs them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.inversion.problem import InverseProblem
from fem_pickle.models.interface import Inverse
from fem_pickle.numerics.lanes import LANES
from fem_pickle.numerics.partition import Partition


def subsample(points: Floats, step: int) -> Bools:
    """Every `step`-th point in each direction; off a lattice, an evenly spread 1 in step^dim."""
    if step == 1:
        return np.ones(len(points), dtype=bool)
    from fem_pickle.fields.covariances.lattice import Lattice

    if lattice := Lattice.under(points):
        nodes = np.arange(len(points)) if lattice.nodes is None else lattice.nodes
        return (np.array(np.unravel_index(nodes, lattice.shape)) % step == 0).all(axis=0)
    # Halving the cells again and again gives compact groups that follow the mesh's grading.
    kept, size = np.zeros(len(points), dtype=bool), step ** points.shape[1]
    groups = [np.arange(len(points))]
    while groups:
        cells = groups.pop()
        offsets = points[cells] - points[cells].mean(axis=0)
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
    """The weighted residual is `scales` × the residual, first solved for if `inverse` is given."""

    problem: InverseProblem
    scales: Floats  # (states, own entries); zero leaves a residual out
    inverse: Inverse | None = None

    def over(self, variances: Floats) -> "Weighting":
        """For residuals of these variances."""
        return replace(self, scales=self.scales / np.sqrt(variances))

    def solved(self, local: Floats) -> Floats:
        """For residuals of shape (..., own entries)."""
        return local if self.inverse is None else self._map(self.inverse.apply, local)

    def transposed(self, local: Floats) -> Floats:
        scaled = local * self.scales
        return scaled if self.inverse is None else self._map(self.inverse.transposed, scaled)

    def _map(self, solve: Callable[[Floats], Floats], local: Floats) -> Floats:
        rows = local.reshape(math.prod(local.shape[:-1]), local.shape[-1])
        self.problem.count_solves(len(rows))
        return self.problem.states.partition.map(solve, rows, LANES).reshape(local.shape)


def with_halo(partition: Partition, local: Floats, entries: Ints) -> Floats:
    """The entries of a local stack that a `Residual` asks for. Collective."""
    return local if partition.comm.size == 1 else partition.take(local, entries)
