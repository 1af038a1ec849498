"""The equation holds only up to a residual r: an inflow that the user's model does not explain.

    r = patchy recharge + a leak through the closed sides + one missing well

The first two are smooth Gaussian fields, and the well lies anywhere. The size of each is a share of
the water that flows through the model, with the prior `_ODDS`. In the linearised model, the
marginal likelihood of every combination of sizes and places is summed exactly. The second moments
that result give r a Gaussian prior. Everything here is collective.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any, cast

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from fem_pickle.base.arrays import Floats
from fem_pickle.inversion.problem import InverseProblem
from fem_pickle.models.inflows import InflowPart
from fem_pickle.models.interface import ForwardModel, HasInflows
from fem_pickle.models.smooth_fields import smooth_modes
from fem_pickle.models.spaces import Cells
from fem_pickle.numerics.farthest_points import spread_centres

# The sizes that each part of r may have, as shares of the throughput, and their prior odds: for
# the recharge, which is seldom as even as a model has it, for the leak, and for the well.
_SHARES = np.array([0.0, 0.03, 0.1, 0.3])
_ODDS = np.array([[0.55, 0.15, 0.17, 0.13], [0.75, 0.18, 0.06, 0.01], [0.75, 0.18, 0.06, 0.01]])
# r is uniform within each of so many patches of cells, and of the closed sides.
_PATCHES, _SIDE_PATCHES = 200, 32
# A part is named if it is so likely to be a tenth of the throughput or more.
_LIKELY = 0.9
# The fit divides the responses to the modes by their sizes, so none is below this share.
_LEAST = 1e-6
# The residual's derivatives take some 500 bytes for each cell.
_MOST_CELLS = 250_000


@dataclass(frozen=True)
class ModelError:
    """The residual's inflow to the cells is spread @ root @ z, for standard normal z.

    Attributes:
        spread: Each cell's share of each patch's inflow, of shape (cells, patches).
        modes: The patches' inflows for each z, but for its size.
        sizes: The std of each mode's coefficient, as a flow.
        summary: The "throughput"; each part's RMS "shares" of that, and its "probabilities" of
            being a tenth or more; "findings", a sentence for each likely part; and the
            "log_evidence" of the data, with r integrated out.
    """

    spread: sparse.csr_array
    modes: Floats
    sizes: Floats
    summary: dict[str, Any]

    @property
    def root(self) -> Floats:
        return self.modes * self.sizes

    def inflows(self, values: Floats) -> Floats:
        """Return the inflow to each cell, for parameters that end with z."""
        return self.spread @ (self.root @ values[-len(self.sizes) :])

    def negligible(self) -> "ModelError":
        """Return a residual too small to matter, whose derivatives the model still gives."""
        return replace(self, sizes=0 * self.sizes + _LEAST * self.summary["throughput"])

    def added_to(self, problem: InverseProblem) -> InverseProblem:
        """Return the problem with z as further scalar parameters."""
        model = cast(HasInflows, problem.model).with_inflows(self.spread, self.root)
        return replace(problem, model=model)


def takes_residual(problem: InverseProblem) -> bool:
    """Say whether a residual is allowed. Drawdowns alone would not see one."""
    return (
        problem.fits_model_error
        and problem.fits_errors
        and isinstance(problem.model, HasInflows)
        and not problem.prior.facies
        and not problem.readings.are_drawdowns.all()
        and len(problem.cells) <= _MOST_CELLS
    )


class ResidualModes:
    """The modes of r are those of the recharge, those of the leak, and a well in each patch."""

    def __init__(self, model: ForwardModel) -> None:
        self._model, self._cells = cast(HasInflows, model), model.parameters.cells
        self._inside = inside = _Patches.of(self._cells, self._model.source_weights(), _PATCHES)
        self._sides = sides = _Patches.of(self._cells, self._model.closed_sides(), _SIDE_PATCHES)
        self.spread = sparse.hstack([inside.spread, sides.spread], format="csr")
        tops = (inside.spread != 0).T @ self._model.recharge_areas()
        recharged = replace(inside, sizes=tops / tops.sum())
        smooth = [each.smooth_root(self._cells) for each in (recharged, sides)]
        wells = np.eye(self.spread.shape[1], len(inside.points))
        self.modes = np.hstack([block_diag(*smooth), wells])
        self._part = np.repeat([0, 1, 2], [each.shape[1] for each in (*smooth, wells)])

    def prior(self, values: Floats) -> ModelError | None:
        """Return r's prior before any data, or None if nothing flows at these parameters."""
        return self.fit(values, np.empty((0, len(self._part))), np.empty(0), 0.0)

    def fit(
        self, values: Floats, responses: Floats, data: Floats, log_evidence: float
    ) -> ModelError | None:
        """Return r's prior for whitened data = responses @ the modes' coefficients + N(0, I).

        `log_evidence` is that of the data without r.
        """
        if not (throughput := self._model.throughput(values)) > 0:
            return None
        weights, means, gain = self._cells.comm.bcast(self._posterior(throughput * responses, data))
        # The axes of `weights` are the sizes of the recharge, the leak and the well, and its patch.
        of_sizes = np.array([np.einsum(f"rlwp->{axis}", weights) for axis in "rlw"])
        of_sizes[1] *= len(self._sides.points) > 0
        shares, likely = np.sqrt(of_sizes @ _SHARES**2), of_sizes @ (_SHARES >= 0.1)
        sizes = shares[self._part]
        sizes[self._part == 2] = np.sqrt(np.einsum("rlwp,w->p", weights, _SHARES**2))
        inflows = np.array(
            [self.modes @ (throughput * means * (self._part == n)) for n in range(3)]
        )
        names = "recharge", "sides", "well"
        summary = {
            "throughput": throughput,
            "shares": dict(zip(names, shares.tolist(), strict=True)),
            "probabilities": dict(zip(names, likely.tolist(), strict=True)),
            "log_evidence": log_evidence + gain,
            "findings": self._findings(likely > _LIKELY, inflows, weights),
        }
        return ModelError(self.spread, self.modes, throughput * sizes.clip(_LEAST), summary)

    def _posterior(self, responses: Floats, data: Floats) -> tuple[Floats, Floats, float]:
        """Return the probability of each combination, and the modes' mean coefficients.

        The shapes are (sizes, sizes, sizes, patches of cells) and (modes,). The third result is the
        log Bayes factor for a residual.
        """
        is_smooth, places, count = self._part < 2, self._inside.sizes, len(_SHARES)
        smooth, wells = responses[:, is_smooth], responses[:, ~is_smooth]
        among, onto = smooth.T @ smooth, smooth.T @ np.c_[data, wells]
        logs, rates = np.empty((2, count, count, count, len(places)))
        means = np.empty((count, count, *onto.shape))  # for the data, and for a unit well anywhere
        for index in product(range(count), repeat=2):
            stds = _SHARES[[*index]][self._part[is_smooth], None]
            precision = np.eye(len(stds)) + stds * among * stds.T
            means[index] = mean = stds * np.linalg.solve(precision, stds * onto)
            # With the smooth parts integrated out too, each place of the well is a scalar problem.
            information = np.sum(wells**2, axis=0) - np.sum(onto[:, 1:] * mean[:, 1:], axis=0)
            score = data @ wells - mean[:, 0] @ onto[:, 1:]
            growth = 1 + _SHARES[:, None] ** 2 * np.maximum(information, 0)
            rates[index] = _SHARES[:, None] ** 2 * score / growth
            of_smooth = onto[:, 0] @ mean[:, 0] - np.linalg.slogdet(precision)[1]
            logs[index] = (of_smooth + score * rates[index] - np.log(growth)) / 2
        weights = np.exp(logs - logs.max()) * np.einsum("r,l,w,p->rlwp", *_ODDS, places)
        gain = float(logs.max() + np.log(weights.sum()))
        weights /= weights.sum()
        rates = np.sum(weights * rates, axis=2)
        of_data = np.einsum("rlwp,rlm->m", weights, means[..., 0])
        of_wells = np.einsum("rlp,rlmp->m", rates, means[..., 1:])
        return weights, np.r_[of_data - of_wells, rates.sum(axis=(0, 1))], gain

    def _findings(self, is_likely: Floats, inflows: Floats, weights: Floats) -> list[str]:
        """Return a sentence for each part of r that the data call for."""
        inside, sides, count = self._inside, self._sides, len(self._inside.points)
        found: list[tuple[InflowPart, float, Floats]] = []
        if is_likely[2]:
            most = weights[:, :, 1:].sum(axis=(0, 1, 2)).argmax()
            found.append(("well", inflows[2].sum(), inside.points[most]))
        if is_likely[1]:
            leaks = inflows[1, count:]
            most = np.abs(leaks / sides.sizes).argmax()
            found.append(("sides", leaks[leaks * leaks[most] > 0].sum(), sides.points[most]))
        if is_likely[0]:
            rates = inflows[0, :count] / inside.sizes
            most = np.abs(rates).argmax()
            found.append(("recharge", rates[most], inside.points[most]))
        describe, in_words = self._model.describe_inflow, self._cells.in_words
        return [describe(part, inflow, in_words(place)) for part, inflow, place in found]


@dataclass(frozen=True)
class _Patches:
    """Patches are groups of neighbouring cells, each with a share of the size of all."""

    spread: sparse.csr_array
    points: Floats
    sizes: Floats

    @classmethod
    def of(cls, cells: Cells, sizes: Floats, most: int) -> "_Patches":
        """Group the cells that have a size around well-spread centres."""
        own = np.flatnonzero(sizes > 0)
        if len(own) == 0:
            return cls(sparse.csr_array((len(cells), 0)), np.empty((0, cells.dim)), np.empty(0))
        patch = spread_centres(cells.centroids[own], most)[1]
        totals = np.bincount(patch, sizes[own])
        shape = len(cells), len(totals)
        spread = sparse.csr_array((sizes[own] / totals[patch], (own, patch)), shape)
        return cls(spread, spread.T @ cells.centroids, totals / totals.sum())

    def smooth_root(self, cells: Cells) -> Floats:
        """Return the patches' inflows for a smooth rate, whose stds add up to 1."""
        if len(self.points) == 0:
            return np.empty((0, 0))
        return cells.comm.bcast(self.sizes[:, None] * smooth_modes(self.points, cells, None))
