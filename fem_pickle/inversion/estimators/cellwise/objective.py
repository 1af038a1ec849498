"""The objective of the cell-wise MAP estimate, with adjoint gradients and Hessian actions."""

import numpy as np
import scipy.linalg
from scipy import sparse

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.links import Identity
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.problem import Task
from fem_pickle.numerics.lanes import LANES
from fem_pickle.numerics.tao import Curvature, Objective

# A pull towards the level, far too weak to matter unless nothing else sets that level.
_RIDGE = 1e-9


class CellwiseObjective(Objective):
    """(Σ weight × misfit² + γ R(log_k)) / 2γ.

    R sums over inner faces. For H1 it is jump² × area / distance, the discrete ∫|∇log_k|², which is
    the paper's on square cells. For total variation it is area × √(jump² + smoothing²). Both are
    made free of units by the domain's size.
    """

    def __init__(
        self, task: Task, regularization: str, weights: tuple[Floats, Floats], level: float
    ) -> None:
        """`weights` are those of the samples of log_k, then of u."""
        self.task, self.level, self.is_tv = task, level, regularization == "tv"
        self.log_k_weights, self.u_weights = weights
        self.gamma, self.smoothing = 1.0, 1.0
        grid = task.problem.grid
        size, faces = grid.volumes.sum() ** (1 / grid.dim), grid.inner
        self._face_weights = faces.areas / size ** (grid.dim - 1)
        if not self.is_tv:
            distances = np.linalg.norm(np.diff(grid.centroids[faces.cells], axis=1)[:, 0], axis=1)
            self._face_weights = self._face_weights * size / distances
        self._jumps = sparse.csr_array(
            (
                np.tile([1.0, -1.0], len(faces.cells)),
                faces.cells.ravel(),
                2 * np.arange(len(faces.cells) + 1),
            ),
            shape=(len(faces.cells), grid.n_cells),
        )
        self._ridge = _RIDGE * grid.volumes / grid.volumes.sum()
        self._last: Linearisation | None = None

    def point(self, log_k: Floats) -> Linearisation:
        if self._last is None or not np.array_equal(self._last.latent, log_k):
            self._last = None  # frees a factorisation for the next
            self._last = Linearisation(self.task, Identity(), log_k.copy())
        return self._last

    def misfits(self, log_k: Floats) -> tuple[Floats, Floats]:
        """Of the samples of log_k, then of u."""
        samples = self.task.log_k
        return log_k[samples.cells] - samples.values, self.point(
            log_k
        ).predicted - self.task.u.values

    def value(self, x: Floats) -> float:
        direct, heads = self.misfits(x)
        jumps = self._jumps @ x
        roughness = self._face_weights @ (
            np.hypot(jumps, self.smoothing) if self.is_tv else jumps**2
        )
        misfit = self.log_k_weights @ direct**2 + self.u_weights @ heads**2
        return float(misfit / self.gamma + roughness + self._ridge @ (x - self.level) ** 2) / 2

    def gradient(self, x: Floats) -> Floats:
        direct, heads = self.misfits(x)
        gradient = self.point(x).pull_back(self.u_weights * heads / self.gamma)
        gradient[self.task.log_k.cells] += self.log_k_weights * direct / self.gamma
        gradient += (self._diffusivity(x) * (self._jumps @ x)) @ self._jumps
        return gradient + self._ridge * (x - self.level)

    def curvature(self, x: Floats) -> Curvature:
        """Total variation takes its lagged diffusivity, which bounds its Hessian from above."""
        task, point, partition = self.task, self.point(x), self.task.partition
        diffusivity, diagonal = self._diffusivity(x), self._ridge.copy()
        diagonal[task.log_k.cells] += self.log_k_weights / self.gamma

        def apply(change: Floats) -> Floats:
            heads = task.at_wells(point.push_forward(change))
            smooth = (diffusivity * (self._jumps @ change)) @ self._jumps
            return smooth + diagonal * change + point.pull_back(self.u_weights * heads / self.gamma)

        # The sparse part has the flow matrix's pattern (but for faces of fixed cells, which CG
        # makes up for), and the heads add a low rank to it: Woodbury's identity inverts the sum.
        ends = task.problem.grid.inner.cells
        degrees = np.bincount(ends.ravel(), np.repeat(diffusivity, 2), len(x))
        is_link = ~task.problem.fixed[ends].any(axis=1)
        solve = task.problem.solver.factor(diagonal + degrees, diffusivity[is_link])
        crosses = partition.map(solve, point.sensitivities, LANES)
        among = partition.sum(crosses @ point.sensitivities.T) + np.diag(
            self.gamma / self.u_weights
        )
        factor = scipy.linalg.lu_factor(among, check_finite=False)

        def invert(side: Floats) -> Floats:
            seen = partition.sum(crosses @ partition.own(side))
            weights = scipy.linalg.lu_solve(factor, seen, check_finite=False)
            return solve(side[None])[0] - partition.gather(weights @ crosses)

        return Curvature(apply, invert, exact=False)

    def _diffusivity(self, x: Floats) -> Floats:
        if not self.is_tv:
            return self._face_weights
        return self._face_weights / (2 * np.hypot(self._jumps @ x, self.smoothing))
