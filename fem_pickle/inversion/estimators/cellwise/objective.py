"""The cell-wise MAP objective has adjoint gradients and Gauss-Newton Hessian products."""

import numpy as np
import scipy.linalg
from scipy import sparse

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.fields.links import Identity
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.problem import InverseProblem
from fem_pickle.models.spaces import Parameters
from fem_pickle.numerics.simd import LANES
from fem_pickle.numerics.tao import Curvature, Objective

# A ridge penalty about the typical log_k, too weak to matter unless nothing else sets the mean.
_RIDGE = 1e-9


class Roughness:
    """The roughness R is a sum over the faces between cells, made unitless by the domain's size.

    For H1 it is jump² × area / distance, the discrete ∫|∇log_k|², which is the paper's on square
    cells. For total variation it is area × √(jump² + smoothing²).
    """

    def __init__(self, parameters: Parameters, regularization: str) -> None:
        cells, self.is_tv = parameters.cells, regularization == "tv"
        if cells.neighbours is None:
            raise InputError("map needs cells that share faces. Use 'ckle-map'.")
        self.neighbours, pairs = cells.neighbours, cells.neighbours.pairs
        size = cells.volumes.sum() ** (1 / cells.dim)
        self._weights = cells.neighbours.areas / size ** (cells.dim - 1)
        if not self.is_tv:
            distances = np.linalg.norm(np.diff(cells.centroids[pairs], axis=1)[:, 0], axis=1)
            self._weights = self._weights * size / distances
        self.jumps = sparse.csr_array(
            (np.tile([1.0, -1.0], len(pairs)), pairs.ravel(), 2 * np.arange(len(pairs) + 1)),
            shape=(len(pairs), len(parameters)),
        )

    def value(self, x: Floats, smoothing: float) -> float:
        jumps = self.jumps @ x
        return float(self._weights @ (np.hypot(jumps, smoothing) if self.is_tv else jumps**2))

    def diffusivity(self, x: Floats, smoothing: float) -> Floats:
        """Return each face's weight w in the quadratic model Σ w jump² of R at x.

        For total variation this is the lagged diffusivity, which bounds the Hessian from above.
        """
        if not self.is_tv:
            return self._weights
        return self._weights / (2 * np.hypot(self.jumps @ x, smoothing))


class Misfits:
    """This holds the misfits of the readings, and the `direct` ones of the parameters themselves.

    The direct ones are of the samples of log_k, and of the standardised scalar parameters from 0.
    """

    def __init__(self, problem: InverseProblem, log_k_weights: Floats, weights: Floats) -> None:
        self.problem, self.weights, count = problem, weights, len(problem.parameters.scalars)
        self.direct = np.r_[problem.log_k.places, len(problem.cells) + np.arange(count)]
        self.direct_weights = np.r_[log_k_weights, np.ones(count)]
        self._direct_values = np.r_[problem.log_k.values, np.zeros(count)]
        self._last: Linearisation | None = None

    def point(self, x: Floats) -> Linearisation:
        """Return the model linearised at x, which is kept until x changes."""
        if self._last is None or not np.array_equal(self._last.latent, x):
            self._last = None  # frees a factorisation for the next
            self._last = Linearisation(self.problem, Identity(), x.copy())
        return self._last

    def at(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the direct misfits and those of the readings."""
        direct = x[self.direct] - self._direct_values
        return direct, self.point(x).predicted - self.problem.readings.values

    def squares(self, x: Floats) -> float:
        """Return the weighted sum of all squared misfits."""
        direct, readings = self.at(x)
        return float(self.direct_weights @ direct**2 + self.weights @ readings**2)


class CellwiseObjective(Objective):
    """The objective is (Σ weight × misfit² + γ R(log_k)) / 2γ."""

    def __init__(
        self, misfits: Misfits, roughness: Roughness, gamma: float, smoothing: float
    ) -> None:
        self.misfits = misfits
        self.roughness = roughness
        self.gamma = gamma
        self.smoothing = smoothing
        self.problem, volumes = misfits.problem, misfits.problem.cells.volumes
        self._levels = self.problem.parameters.join(self.problem.levels)
        self._ridge = self.problem.parameters.join(_RIDGE * volumes / volumes.sum())

    def value(self, x: Floats) -> float:
        roughness = self.roughness.value(x, self.smoothing)
        ridge = self._ridge @ (x - self._levels) ** 2
        return float(self.misfits.squares(x) / self.gamma + roughness + ridge) / 2

    def gradient(self, x: Floats) -> Floats:
        misfits, jumps = self.misfits, self.roughness.jumps
        direct, readings = misfits.at(x)
        gradient = misfits.point(x).vjp(misfits.weights * readings / self.gamma)
        np.add.at(gradient, misfits.direct, misfits.direct_weights * direct / self.gamma)
        gradient += (self.roughness.diffusivity(x, self.smoothing) * (jumps @ x)) @ jumps
        return gradient + self._ridge * (x - self._levels)

    def curvature(self, x: Floats) -> Curvature:
        """Return the Gauss-Newton Hessian's product, and a preconditioner for Newton-CG."""
        misfits, jumps, partition = self.misfits, self.roughness.jumps, self.problem.partition
        point, split = misfits.point(x), self.problem.parameters.split
        diffusivity, diagonal = self.roughness.diffusivity(x, self.smoothing), self._ridge.copy()
        np.add.at(diagonal, misfits.direct, misfits.direct_weights / self.gamma)

        def apply(change: Floats) -> Floats:
            smooth = (diffusivity * (jumps @ change)) @ jumps
            return (
                smooth
                + diagonal * change
                + point.vjp(misfits.weights * point.jvp(change) / self.gamma)
            )

        # The readings add a low rank to a sparse matrix: Woodbury's identity inverts the sum.
        neighbours = self.roughness.neighbours
        degrees = np.bincount(neighbours.pairs.ravel(), np.repeat(diffusivity, 2), len(x))
        in_cells, of_scalars = split(diagonal + degrees)
        solve_cells = neighbours.invert(in_cells, diffusivity)

        def solve(sides: Floats) -> Floats:
            cells, scalars = split(sides)
            return np.hstack([solve_cells(cells), scalars / of_scalars])

        crosses = partition.map(solve, point.sensitivities, LANES)
        among = partition.sum(crosses @ point.sensitivities.T) + np.diag(
            self.gamma / misfits.weights
        )
        factor = scipy.linalg.lu_factor(among, check_finite=False)

        def invert(side: Floats) -> Floats:
            seen = partition.sum(crosses @ partition.own(side))
            weights = scipy.linalg.lu_solve(factor, seen, check_finite=False)
            return solve(side[None])[0] - partition.gather(weights @ crosses)

        return Curvature(apply, invert, exact=False)
