"""This module says which residuals PICKLE minimises, and how it weighs them."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.fields.links import Link
from fem_pickle.inversion.estimators.members import ObservationMatrix, require
from fem_pickle.inversion.estimators.pickle.strong_form import strong_residual
from fem_pickle.inversion.problem import InverseProblem
from fem_pickle.models.interface import HasResidual, Residual
from fem_pickle.models.solvers.interface import Factor
from fem_pickle.numerics.simd import LANES

type Affine = tuple[Floats, Floats]
"""An affine map is a local mean and a local stack of modes."""

# Truncated expansions match a direct misfit's reading no better than this share of its scale.
_LEAST_ERROR = 0.01


def subsample(points: Floats, step: int) -> Bools:
    """Return a mask of every `step`-th point in each direction.

    Off a lattice, it keeps an evenly spread 1 in step^dim.
    """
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
    """The weighted residual is `scales` × A⁻¹ r if `inverse` factors A, and else `scales` × r."""

    problem: InverseProblem
    scales: Floats  # (states, own entries); zero leaves a residual out
    inverse: Factor | None = None

    def over(self, variances: Floats) -> "Weighting":
        """Return the weighting divided by the roots of these variances."""
        return replace(self, scales=self.scales / np.sqrt(variances))

    def solved(self, local: Floats) -> Floats:
        """Return A⁻¹ r, or r without an `inverse`, for residuals r of shape (..., own entries)."""
        return local if self.inverse is None else self._map(self.inverse.apply, local)

    def transposed(self, local: Floats) -> Floats:
        """Return the transpose of the whole weighting times `local`."""
        scaled = local * self.scales
        return scaled if self.inverse is None else self._map(self.inverse.transposed, scaled)

    def _map(self, solve: Callable[[Floats], Floats], local: Floats) -> Floats:
        rows = local.reshape(math.prod(local.shape[:-1]), local.shape[-1])
        self.problem.count_solves(len(rows))
        return self.problem.states.partition.map(solve, rows, LANES).reshape(local.shape)


def residual_of(problem: InverseProblem, states: Ints, kind: str) -> Residual:
    """Return the residual of some states, for a value of `Pickle.residual`."""
    if kind == "strong":
        return strong_residual(problem, states)
    return require(problem.model, HasResidual, "pickle").residual(states)


class DirectMisfits:
    """This holds the misfits of readings that depend directly on the parameters.

    Flows do, and so do heads beside an uncertain boundary head. They cannot condition the state's
    expansion, so their misfits count as further residuals.
    """

    def __init__(
        self, problem: InverseProblem, states: Ints, chosen: Bools, scales: Floats
    ) -> None:
        self._problem, self._states = problem, states
        self._model = require(problem.model, HasResidual, "pickle")
        self._readings = readings = problem.readings.where(chosen)
        self._blocks = np.searchsorted(states, readings.states)
        self._errors = np.hypot(readings.std, _LEAST_ERROR * scales[chosen])

    def __len__(self) -> int:
        return len(self._readings)

    def on(self, problem: InverseProblem) -> "DirectMisfits":
        """Return the same misfits for the problem on other ranks."""
        other = copy(self)
        other._problem, other._model = problem, require(problem.model, HasResidual, "pickle")
        return other

    def misfits(self, link: Link, x: Floats, latent: Affine, u: Affine) -> tuple[Floats, Floats]:
        """Return the misfits over their errors, and their Jacobian by x = (ξ, η). Collective."""
        problem, rows, (xi, eta) = self._problem, self._readings.rows, np.split(x, [len(latent[1])])
        whole = problem.partition.gather(latent[0] + xi @ latent[1])
        states = np.zeros(problem.states.shape)
        states[self._states] = problem.states.partition.gather(u[0] + np.tensordot(eta, u[1], 1))
        read = self._model.observe(states, link(whole))
        by_latent = problem.partition.own(read.by_values[rows].toarray() * link.derivative(whole))
        by_eta = ObservationMatrix(read.by_state[rows], self._blocks, len(self._states)).of_local(
            problem.states.partition, u[1]
        )
        jacobian = np.hstack([problem.partition.sum(by_latent @ latent[1].T), by_eta.T])
        misfits = read.predicted[rows] - self._readings.values
        return misfits / self._errors, jacobian / self._errors[:, None]
