"""PICKLE minimises ½ ‖weighted residual‖² + ½ ‖ξ‖² + ½ ‖η‖², the paper's objective over 2γ."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.fields.links import Link
from fem_pickle.inversion.estimators.pickle.residuals import Affine, DirectMisfits, Weighting
from fem_pickle.inversion.problem import InverseProblem
from fem_pickle.models.interface import Residual
from fem_pickle.numerics.blas import add_outer_products
from fem_pickle.numerics.cores import thread_map, threads
from fem_pickle.numerics.ranks import blocks, split
from fem_pickle.numerics.simd import LANES
from fem_pickle.numerics.tao import Curvature, Objective

# The largest change of log_k in one step, which keeps exp from overflowing.
_LONGEST_STEP = 3.0
_ROWS_AT_ONCE = 512
# Rows × terms² below which waking threads costs more than it saves.
_LEAST_SHARED = 1e8


class Expansions:
    """The expansions give latent = mean + Ψ ξ and u = mean + Φ η, as functions of x = (ξ, η).

    They cover what this rank's part of the residual takes, such as its entries and their halo.
    """

    def __init__(
        self,
        problem: InverseProblem,
        residual: Residual,
        latent: Affine,
        u: Affine,
        direct: DirectMisfits,
    ) -> None:
        self._direct, self._local = direct, (latent, u)
        self.residual = residual
        self.partition = problem.states.partition
        self.n_xi = len(latent[1])
        self._latent_mean, self.latent_modes = _extended(residual.take_parameters, *latent)
        self._u_mean, self.u_modes = _extended(residual.take_states, *u)

    def at(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the Gaussian parameters and the states at x."""
        latent = self._latent_mean + self.latent_modes @ x[: self.n_xi]
        return latent, self._u_mean + self.u_modes @ x[self.n_xi :]

    def direct_misfits(self, link: Link, x: Floats) -> tuple[Floats, Floats]:
        """Return the direct misfits and their Jacobian: see `DirectMisfits.misfits`."""
        if len(self._direct) == 0:
            return np.empty(0), np.empty((0, len(x)))
        return self._direct.misfits(link, x, *self._local)


def _extended(
    take: Callable[[Floats], Floats], mean: Floats, modes: Floats
) -> tuple[Floats, Floats]:
    """Return what the residual takes of the mean and of the modes.

    The modes move to the last index, where sparse products want them.
    """
    taken = take(mean)
    by_entry = np.empty((*taken.shape, len(modes)))
    for some in blocks(len(modes), 32):
        by_entry[..., some] = np.moveaxis(take(modes[some]), 0, -1)
    return taken, by_entry


@dataclass(frozen=True)
class Noise:
    """Randomised PICKLE takes this standard normal noise off each part of the objective."""

    residual: Floats | float = 0.0  # (states, own entries), and zero where one is left out
    direct: Floats | float = 0.0
    coefficients: Floats | float = 0.0


class _Point:
    """A point holds the weighted residual at one x, and this rank's rows of its Jacobians."""

    def __init__(self, objective: "PickleObjective", x: Floats) -> None:
        self.x, self._link, self._residual = x.copy(), objective.link, objective.expansions.residual
        direct, self.direct_by_x = objective.expansions.direct_misfits(self._link, x)
        self._latent, self._u = objective.expansions.at(x)
        weighting, noise = objective.weighting, objective.noise
        solved = weighting.solved(self._residual.value(self._u, self._link(self._latent)))
        self.residual = solved * weighting.scales - noise.residual
        self.direct, self.departure = direct - noise.direct, x - noise.coefficients

    @cached_property
    def jacobians(self) -> list[tuple[csr_array, csr_array]]:
        """Return each state's sparse derivatives by the Gaussian parameters and by that state."""
        found = self._residual.jacobians(self._u, self._link(self._latent))
        slopes = self._link.derivative(self._latent)
        for by_values, _ in found:
            by_values.data *= slopes[by_values.indices]
        return found


class PickleObjective(Objective):
    """The objective is a function of x = (ξ, η). Each rank holds its own entries' residuals."""

    def __init__(
        self, expansions: Expansions, link: Link, weighting: Weighting, noise: Noise | None = None
    ) -> None:
        self.noise = noise or Noise()
        self.expansions, self.link, self.weighting = expansions, link, weighting
        self.partition, self.n_xi = expansions.partition, expansions.n_xi
        self._latent_modes, self._u_modes = expansions.latent_modes, expansions.u_modes
        self._last: _Point | None = None

    def _point(self, x: Floats) -> _Point:
        if self._last is None or not np.array_equal(self._last.x, x):
            self._last = _Point(self, x)
        return self._last

    def value(self, x: Floats) -> float:
        point = self._point(x)
        squares = self.partition.sum(np.square(point.residual).sum())
        return float(squares + point.departure @ point.departure + point.direct @ point.direct) / 2

    def gradient(self, x: Floats) -> Floats:
        weighted = self.weighting.transposed(self._point(x).residual)
        by_latent, by_u = zip(*self._point(x).jacobians, strict=True)
        to_latent = sum(row @ part for row, part in zip(weighted, by_latent, strict=True))
        to_u = sum(
            (row @ part) @ modes
            for row, part, modes in zip(weighted, by_u, self._u_modes, strict=True)
        )
        return (
            self._point(x).departure
            + self._point(x).direct @ self._point(x).direct_by_x
            + self.partition.sum(np.concatenate([to_latent @ self._latent_modes, to_u]))
        )

    def hessian_root(self, x: Floats) -> Floats:
        """Return the lower Cholesky factor of the Gauss-Newton Hessian I + JᵀJ."""
        hessian = self._normal_matrix(x)
        if len(rows := self._point(x).direct_by_x):
            hessian += rows.T @ rows
        hessian.flat[:: len(x) + 1] += 1 + 1e-15 * hessian.diagonal()
        try:
            return scipy.linalg.cholesky(hessian, lower=True, overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            raise InputError(
                "γ is lost in the round-off of PICKLE's residual. Raise pickle.gamma, lower "
                "pickle.n_xi and pickle.n_eta, or use the method 'ckle-map'."
            ) from None

    def curvature(self, x: Floats) -> Curvature:
        """Return the Gauss-Newton Hessian, and a solve that bounds the step's length."""
        root = self.hessian_root(x)

        def invert(gradient: Floats) -> Floats:
            step = scipy.linalg.cho_solve((root, True), gradient, check_finite=False)
            own = np.abs(self._latent_modes @ step[: self.n_xi]).max(initial=0)
            reach = max(self.partition.comm.allgather(own))
            return step * min(1.0, _LONGEST_STEP / max(reach, 1e-300))

        return Curvature(lambda change: root @ (change @ root), invert)

    def _normal_matrix(self, x: Floats) -> Floats:
        """Return the lower triangle of JᵀJ, in the order that LAPACK factors fastest."""
        total = np.zeros((len(x), len(x)), order="F")
        for state, scales in enumerate(self.weighting.scales):
            parts = *self._point(x).jacobians[state], self._u_modes[state]
            if self.weighting.inverse is None:
                self._add_rows(total, *parts, scales)
            else:
                jacobian = self._solved_columns(*parts)
                jacobian *= scales
                add_outer_products(total, jacobian.T)
        return self.partition.sum(total.T).T

    def _add_rows(
        self, total: Floats, by_latent: csr_array, by_u: csr_array, u_modes: Floats, scales: Floats
    ) -> None:
        """Add the outer products of the Jacobian's scaled rows, a share of them on each thread."""
        kept = np.flatnonzero(scales)
        starts = np.arange(len(kept) + 1)
        pick = csr_array((scales[kept], kept, starts), (len(kept), len(scales)))
        by_latent, by_u = pick @ by_latent, pick @ by_u

        def add(share: slice) -> Floats:
            summed = np.zeros_like(total) if share.start else total
            # A few rows at a time keep the Jacobian small.
            for start in range(share.start, share.stop, _ROWS_AT_ONCE):
                rows = slice(start, min(start + _ROWS_AT_ONCE, share.stop))
                pieces = by_latent[rows] @ self._latent_modes, by_u[rows] @ u_modes
                add_outer_products(summed, np.hstack(pieces))
            return summed

        # Each thread has a sum of its own, which must be worth its memory.
        worthwhile = len(kept) * total.size > _LEAST_SHARED
        parts = min(threads(), 1 + len(kept) // len(total)) if worthwhile else 1
        for other in thread_map(add, split(len(kept), parts))[1:]:
            total += other

    def _solved_columns(self, by_latent: csr_array, by_u: csr_array, u_modes: Floats) -> Floats:
        """Return the Jacobian's columns times the inverse of the PDE's matrix, as a local stack."""
        jacobian = np.empty((self.n_xi + u_modes.shape[1], len(self.partition.cells)))

        def fill(rows: slice) -> None:
            jacobian[: self.n_xi, rows] = (by_latent[rows] @ self._latent_modes).T
            jacobian[self.n_xi :, rows] = (by_u[rows] @ u_modes).T

        thread_map(fill, blocks(len(self.partition.cells), 512), serial=jacobian.size < 2e6)
        for chunk in self.partition.chunks(len(jacobian), LANES):
            jacobian[chunk] = self.weighting.solved(jacobian[chunk])
        return jacobian
