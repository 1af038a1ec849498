"""The equation holds only up to a residual r: an inflow that the user's model does not explain.

    r = patchy recharge + a leak through the closed sides + one missing well

The first two are smooth Gaussian fields, and the well lies anywhere. The size of each is a share of
the water that flows through the model, with the prior `_ODDS`. In the model linearised at a first
estimate, the marginal likelihood of every combination of sizes and places is summed exactly. The
second moments that result give r a Gaussian prior, under which all is then estimated again.
Everything here is collective.
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from fem_pickle.base.arrays import Floats
from fem_pickle.inversion.posterior.laplace import Laplace
from fem_pickle.models.inflows import InflowPart
from fem_pickle.models.interface import ForwardModel, HasInflows
from fem_pickle.models.smooth_fields import smooth_modes
from fem_pickle.models.spaces import Cells
from fem_pickle.numerics.farthest_points import spread_centres
from fem_pickle.numerics.partition import Partition

# The sizes that each part of r may have, as shares of the throughput, and their prior odds.
_SHARES = np.array([0.0, 0.03, 0.1, 0.3])
_ODDS = np.array([0.75, 0.18, 0.06, 0.01])
# r is uniform within each of so many patches of cells, and of the closed sides.
_PATCHES, _SIDE_PATCHES = 200, 32
# A part is named if it is so likely to be a tenth of the throughput or more.
_LIKELY = 0.9


@dataclass(frozen=True)
class ModelError:
    """The residual's inflow to the cells is spread @ root @ z, for standard normal z.

    Attributes:
        spread: Each cell's share of each patch's inflow, of shape (cells, patches).
        shares: The RMS size of each part, over the throughput.
        probabilities: For each part, that it is a tenth of the throughput or more.
        findings: A sentence for each likely part, with its place.
    """

    spread: sparse.csr_array
    root: Floats
    throughput: float
    shares: dict[str, float]
    probabilities: dict[str, float]
    findings: list[str]

    def inflows(self, values: Floats) -> Floats:
        """Return the inflow to each cell, for parameters that end with z."""
        return self.spread @ (self.root @ values[-self.root.shape[1] :])

    def summary(self) -> dict[str, Any]:
        names = "throughput", "shares", "probabilities", "findings"
        return {name: getattr(self, name) for name in names}


def fit_model_error(model: ForwardModel, laplace: Laplace) -> ModelError | None:
    """Return r's prior, or None if the model takes no inflows.

    `model` has no residual. The posterior is its own, or that of the model with an earlier one.
    """
    problem, values = laplace.problem, laplace.point.latent[: len(model.parameters)]
    if not isinstance(model, HasInflows) or not (throughput := model.throughput(values)) > 0:
        return None
    cells = problem.cells
    inside = _Patches.of(cells, model.source_weights(), _PATCHES)
    tops = (inside.spread != 0).T @ model.recharge_areas()
    recharged = replace(inside, sizes=tops / tops.sum())
    sides = _Patches.of(cells, model.closed_sides(), _SIDE_PATCHES)
    spread = sparse.hstack([inside.spread, sides.spread], format="csr")
    count, total = len(inside.points), spread.shape[1]
    roots = [
        np.pad(recharged.smooth_root(cells), ((0, total - count), (0, 0))),
        np.pad(sides.smooth_root(cells), ((count, 0), (0, 0))),
    ]
    curvature, slope = _likelihood(
        laplace, model.with_inflows(spread, throughput * np.eye(total)), values
    )
    weights, means = problem.comm.bcast(_posterior(curvature, slope, roots, inside.sizes))

    # The axes of `weights` are the sizes of the recharge, the leak and the well, and its patch.
    of_sizes = [np.einsum(f"rlwp->{axis}", weights) for axis in "rlw"]
    of_sizes[1] *= total > count  # there may be no closed side
    names = "recharge", "sides", "well"
    shares = {n: float(np.sqrt(p @ _SHARES**2)) for n, p in zip(names, of_sizes, strict=True)}
    likely = {n: float(p[_SHARES >= 0.1].sum()) for n, p in zip(names, of_sizes, strict=True)}
    wells = np.eye(total, count) * np.sqrt(np.einsum("rlwp,w->p", weights, _SHARES**2))
    root = np.hstack([shares["recharge"] * roots[0], shares["sides"] * roots[1], wells])
    found = ModelError(spread, throughput * root, throughput, shares, likely, [])
    inflows = throughput * means
    parts = _findings(likely, inflows, weights, inside, sides)
    findings = [model.describe_inflow(part, size, cells.in_words(at)) for part, size, at in parts]
    return replace(found, findings=findings)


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


def _likelihood(
    laplace: Laplace, with_inflows: ForwardModel, values: Floats
) -> tuple[Floats, Floats]:
    """Return H and b of the log likelihood bᵀr − ½ rᵀHr, with all else integrated out."""
    problem, covariance = laplace.problem, copy(laplace.covariance)
    assert covariance is not None

    def by_residual(rows: Floats, partition: Partition) -> Floats:
        whole, is_own = (
            np.zeros((len(rows), partition.size - len(values))),
            partition.cells >= len(values),
        )
        whole[:, partition.cells[is_own] - len(values)] = rows[:, is_own]
        return partition.sum(whole)

    earlier = by_residual(covariance.rows, laplace.partition)
    covariance.among = covariance.among - earlier @ earlier.T
    whiten = partial(solve_triangular, covariance.root(laplace.variances), lower=True)
    there = with_inflows.linearise(np.pad(values, (0, len(with_inflows.parameters) - len(values))))
    rows = there.jacobian(problem.readings.rows)
    problem.count_solves(problem.states.count + len(rows))
    seen = whiten(covariance.combined(by_residual(rows, with_inflows.parameters.partition)))
    data = whiten(covariance.innovation(problem.readings.values))
    mean = whiten(laplace.partition.sum(covariance.rows @ laplace.mean_shift.T))
    weighted = seen - mean @ (mean.T @ seen) / (1 + np.sum(mean**2))
    return seen.T @ weighted, data @ weighted


def _posterior(
    curvature: Floats, slope: Floats, roots: list[Floats], places: Floats
) -> tuple[Floats, Floats]:
    """Return the probability of each combination, and each part's mean inflow to the patches.

    The shapes are (sizes, sizes, sizes, patches of cells) and (3, all patches). `places` has the
    prior probability that the well lies in each patch.
    """
    count, sizes = len(places), len(_SHARES)
    logs = np.empty((sizes, sizes, sizes, count))
    smooth, wells = np.empty((sizes, sizes, 2, len(slope))), np.empty(logs.shape)
    by_well = np.empty((*smooth.shape, count))  # what a unit well takes off the smooth means
    for index in product(range(sizes), repeat=2):
        parts = [share * each for share, each in zip(_SHARES[[*index]], roots, strict=True)]
        root = np.hstack(parts)
        lower = np.linalg.cholesky(np.eye(root.shape[1]) + root.T @ curvature @ root)
        whitened = np.linalg.solve(lower, root.T)
        data, cross = whitened @ slope, whitened @ curvature[:, :count]
        z = np.split(np.linalg.solve(lower.T, np.c_[data, cross]), [parts[0].shape[1]])
        means = np.array([part @ each for part, each in zip(parts, z, strict=True)])
        smooth[index], by_well[index] = means[..., 0], means[..., 1:]
        # With the smooth parts integrated out too, each place of the well is a scalar problem.
        left, score = (
            curvature.diagonal()[:count] - np.sum(cross**2, axis=0),
            slope[:count] - data @ cross,
        )
        variances = _SHARES[:, None] ** 2
        growth = 1 + variances * np.maximum(left, 0)
        wells[index] = variances * score / growth
        logs[index] = (score * wells[index] - np.log(growth) + data @ data) / 2
        logs[index] -= np.log(lower.diagonal()).sum()
    weights = np.exp(logs - logs.max()) * np.einsum("r,l,w,p->rlwp", _ODDS, _ODDS, _ODDS, places)
    weights /= weights.sum()
    rates = np.einsum("rlwp,rlwp->rlp", weights, wells)
    of_smooth = np.einsum("rlwp,rlkq->kq", weights, smooth) - np.einsum(
        "rlp,rlkqp->kq", rates, by_well
    )
    return weights, np.vstack([of_smooth, np.pad(rates.sum(axis=(0, 1)), (0, len(slope) - count))])


def _findings(
    likely: dict[str, float], inflows: Floats, weights: Floats, inside: _Patches, sides: _Patches
) -> list[tuple[InflowPart, float, Floats]]:
    """Return each part of r that the data call for, with its inflow and its place."""
    count, found = len(inside.points), list[tuple[InflowPart, float, Floats]]()
    if likely["well"] > _LIKELY:
        most = weights[:, :, 1:].sum(axis=(0, 1, 2)).argmax()
        found.append(("well", inflows[2].sum(), inside.points[most]))
    if likely["sides"] > _LIKELY:
        leaks = inflows[1, count:]
        most = np.abs(leaks / sides.sizes).argmax()
        found.append(("sides", leaks[leaks * leaks[most] > 0].sum(), sides.points[most]))
    if likely["recharge"] > _LIKELY:
        rates = inflows[0, :count] / inside.sizes
        most = np.abs(rates).argmax()
        found.append(("recharge", rates[most], inside.points[most]))
    return found
