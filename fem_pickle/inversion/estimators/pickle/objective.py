"""PICKLE's objective: ½ ‖weighted residual‖² + ½ ‖ξ‖² + ½ ‖η‖², the paper's divided by 2γ."""

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.fields.links import Link
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.estimators.pickle.residuals import LocalNetwork, Weighting
from fem_pickle.numerics.blas import add_outer_products
from fem_pickle.numerics.cores import thread_map, threads
from fem_pickle.numerics.lanes import LANES
from fem_pickle.numerics.ranks import blocks, split
from fem_pickle.numerics.tao import Curvature, Objective

# The largest change of log_k in one step, which keeps exp from overflowing.
_LONGEST_STEP = 3.0
_ROWS_AT_ONCE = 512
# Rows × terms² below which waking threads costs more than it saves.
_LEAST_SHARED = 1e8


class PickleObjective(Objective):
    """A function of x = (ξ, η). Each rank holds its own cells' residuals and Jacobian rows."""

    def __init__(
        self,
        local: LocalNetwork,
        link: Link,
        latent: tuple[Floats, Floats],
        u: tuple[Floats, Floats],
        weighting: Weighting,
    ) -> None:
        """`latent` and `u` are each a local mean and local modes."""
        self.local, self.link, self.weighting = local, link, weighting
        self.partition, self.n_xi = local.partition, len(latent[1])
        self._latent_mean, self._u_mean = local.extend(latent[0]), local.extend(u[0])
        # Sparse products want the modes in the last index.
        self._latent_modes, self._u_modes = self._by_cell(latent[1]), self._by_cell(u[1])
        self._last: tuple[Floats, Link, tuple[Floats, Floats, Floats]] | None = None
        self._blocks: tuple[Floats, Link, tuple] | None = None

    def fields(self, x: Floats) -> tuple[Floats, Floats]:
        """The latent field and u, on this rank's cells and halo."""
        latent = self._latent_mean + self._latent_modes @ x[: self.n_xi]
        return latent, self._u_mean + self._u_modes @ x[self.n_xi :]

    def value(self, x: Floats) -> float:
        return float(self.partition.sum(np.square(self._weighted_residual(x)).sum()) + x @ x) / 2

    def gradient(self, x: Floats) -> Floats:
        pulled = self.weighting.transposed(self._weighted_residual(x))
        by_latent, by_u = self._sparse_jacobians(x)
        to_latent = sum(row @ part for row, part in zip(pulled, by_latent, strict=True))
        to_u = sum((row @ by_u) @ modes for row, modes in zip(pulled, self._u_modes, strict=True))
        return x + self.partition.sum(np.concatenate([to_latent @ self._latent_modes, to_u]))

    def curvature(self, x: Floats) -> Curvature:
        hessian = self._normal_matrix(x)
        hessian.flat[:: len(x) + 1] += 1 + 1e-15 * hessian.diagonal()
        try:
            root = scipy.linalg.cholesky(hessian, lower=True, overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            raise InputError(
                "γ is lost in the round-off of PICKLE's residual. Raise pickle.gamma, lower "
                "pickle.n_xi and pickle.n_eta, or use the method 'ckle-map'."
            ) from None

        def invert(gradient: Floats) -> Floats:
            step = scipy.linalg.cho_solve((root, True), gradient, check_finite=False)
            own = np.abs(self._latent_modes @ step[: self.n_xi]).max(initial=0)
            reach = max(self.partition.comm.allgather(own))
            return step * min(1.0, _LONGEST_STEP / max(reach, 1e-300))

        return Curvature(lambda change: root @ (change @ root), invert)

    def _normal_matrix(self, x: Floats) -> Floats:
        """The lower triangle of JᵀJ, in the order that LAPACK factors fastest."""
        by_latent, by_u = self._sparse_jacobians(x)
        operator, total = self.weighting.operator, np.zeros((len(x), len(x)), order="F")
        for state, scales in enumerate(self.weighting.scales):
            parts = by_latent[state], by_u, self._u_modes[state]
            if operator is None:
                self._add_rows(total, *parts, scales)
            else:
                jacobian = self._solved_columns(operator, *parts)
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

    def _solved_columns(
        self, operator: Linearisation, by_latent: csr_array, by_u: csr_array, u_modes: Floats
    ) -> Floats:
        """The Jacobian's columns times the inverse matrix, as a local stack."""
        jacobian = np.empty((self.n_xi + u_modes.shape[1], self.local.rows))

        def fill(rows: slice) -> None:
            jacobian[: self.n_xi, rows] = (by_latent[rows] @ self._latent_modes).T
            jacobian[self.n_xi :, rows] = (by_u[rows] @ u_modes).T

        thread_map(fill, blocks(self.local.rows, 512), serial=jacobian.size < 2e6)
        for chunk in self.partition.chunks(len(jacobian), LANES):
            jacobian[chunk] = operator.solve_local(jacobian[chunk])
        return jacobian

    def _weighted_residual(self, x: Floats) -> Floats:
        """Scaled afresh, since a stage may change the scales at one x."""
        return self._evaluate(x)[2] * self.weighting.scales

    def _evaluate(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The latent field, u and the residual before it is scaled."""
        last = self._last
        if last is None or last[1] != self.link or not np.array_equal(last[0], x):
            latent, u = self.fields(x)
            residual = self.weighting.solved(self.local.residuals([u], [self.link(latent)])[0])
            self._last = last = x.copy(), self.link, (latent, u, residual)
        return last[2]

    def _sparse_jacobians(self, x: Floats) -> tuple:
        """This rank's rows, with respect to the latent field in each state, and to u."""
        last = self._blocks
        if last is None or last[1] != self.link or not np.array_equal(last[0], x):
            latent, u, _ = self._evaluate(x)
            network, log_k, slopes = (
                self.local.network,
                self.link(latent),
                self.link.derivative(latent),
            )
            *by_latent, by_u = (
                matrix if matrix.shape[0] == self.local.rows else matrix[: self.local.rows]
                for matrix in (*network.jacobians(u, log_k), network.matrix(log_k))
            )
            for matrix in by_latent:
                matrix.data *= slopes[matrix.indices]
            self._blocks = last = x.copy(), self.link, (by_latent, by_u)
        return last[2]

    def _by_cell(self, modes: Floats) -> Floats:
        extended = np.empty((*modes.shape[1:-1], len(self.local.cells), len(modes)))
        for some in blocks(len(modes), 32):
            extended[..., some] = np.moveaxis(self.local.extend(modes[some]), 0, -1)
        return extended
