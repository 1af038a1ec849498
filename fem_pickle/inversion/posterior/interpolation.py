"""Predict each head by kriging the other heads: the baseline that a flow model should beat.

The heads are modelled as u(x) = trend(x) + f(x) + e, with f a Matérn field and e a nugget. The
trend is a constant (ordinary kriging), or a plane where there are enough wells (universal kriging).
The kernel is chosen from a grid by restricted maximum likelihood (REML), which spares a run the
import of an optimiser. Nothing here knows of the flow equation.
"""

from itertools import product

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.fields.kernels import FAMILIES, Kernel
from fem_pickle.models.observations.data import Readings
from fem_pickle.numerics.random_streams import generator
from fem_pickle.numerics.ranks import blocks

_FEWEST_WELLS, _WELLS_FOR_A_PLANE = 3, 10
# The kernel is fitted to so many wells at most, and a well is predicted from so many neighbours.
_MOST_FITTED, _NEIGHBOURS = 100, 32
# Up to so many wells, comparing all pairs takes less time than importing a k-d tree.
_MOST_COMPARED = 1500
# Lengths are in diameters of the well field, and nuggets in variances of f.
_LENGTHS, _NUGGETS = np.geomspace(0.03, 2.5, 5), np.geomspace(1e-7, 10, 17)
# This precision of the trend's slopes keeps wells along one line from making the system singular.
_RIDGE = 1e-6


def krige_held_out(readings: Readings, components: Ints | None, outliers: Bools) -> Floats:
    """Return each reading as kriged from the other wells, or NaN where those are too few.

    Each surface is kriged apart. `outliers` serve to predict other outliers only.
    """
    kriged = np.full(len(readings), np.nan)
    for own in each_surface(readings, components):
        if (own & outliers).any():
            kriged[own] = _leave_wells_out(readings.where(own))
        if (kept := own & ~outliers).any():
            kriged[kept] = _leave_wells_out(readings.where(kept))
    return kriged


def each_surface(readings: Readings, components: Ints | None) -> list[Bools]:
    """Mark the heads, and the drawdowns, of each state and each of a vector u's `components`."""
    kinds = 2 * readings.states + readings.are_drawdowns
    if components is not None:
        kinds = kinds * (components.max(initial=0) + 1) + components
    return [kinds == kind for kind in np.unique(kinds)]


def nearest_others(points: Floats, count: int) -> Ints:
    """Return the `count` nearest others of each of some distinct points, as (points, count)."""
    if len(points) > _MOST_COMPARED:
        from scipy.spatial import KDTree

        return KDTree(points).query(points, count + 1)[1][:, 1:]
    squares = sum(np.subtract.outer(axis, axis) ** 2 for axis in points.T)
    return np.argpartition(squares + np.diag(np.full(len(points), np.inf)), count - 1)[:, :count]


def _leave_wells_out(readings: Readings) -> Floats:
    """Krige each reading from the heads of the other wells at its time, so without its series."""
    points, wells = np.unique(readings.points, axis=0, return_inverse=True)
    if len(points) < _FEWEST_WELLS:
        return np.full(len(readings), np.nan)
    points = (points - points.mean(axis=0)) / np.linalg.norm(np.ptp(points, axis=0))
    wells, times = wells.ravel(), np.nan_to_num(readings.times)
    times = (times - times.min()) / (np.ptp(times) or 1)

    # The series are laid end to end on one axis, so that one call interpolates them all in time.
    order = np.lexsort((times, wells))
    axis, values = (2 * wells + times)[order], readings.values[order]
    starts = np.searchsorted(wells[order], np.arange(len(points) + 1))
    first, last = axis[starts[:-1]], axis[starts[1:] - 1]

    def heads(of: Ints, at: Floats | float) -> Floats:
        return np.interp(np.clip(2 * of + at, first[of], last[of]), axis, values)

    has_plane = len(points) >= _WELLS_FOR_A_PLANE
    fitted = generator(0, "kriged wells").permutation(len(points))[:_MOST_FITTED]
    kernel = _fit_kernel(points[fitted], heads(fitted, float(np.median(times))), has_plane)
    neighbours = nearest_others(points, min(_NEIGHBOURS, len(points) - 1))
    weights = np.vstack(
        [
            _kriging_weights(kernel, points[neighbours[some]] - points[some, None], has_plane)
            for some in blocks(len(points), 1000)
        ]
    )
    return np.sum(weights[wells] * heads(neighbours[wells], times[:, None]), axis=1)


def _trend(points: Floats, has_plane: bool) -> Floats:
    """Return the trend's basis functions at points of shape (..., dim), the constant first."""
    ones = np.ones((*points.shape[:-1], 1))
    return np.concatenate([ones, points], axis=-1) if has_plane else ones


def _fit_kernel(points: Floats, values: Floats, has_plane: bool) -> Kernel:
    """Return the kernel of unit std with the greatest restricted likelihood.

    For m contrasts y that are free of the trend, with correlations K, it minimises
    m log(yᵀK⁻¹y) + log det K. One eigendecomposition serves all nuggets.
    """
    trend = _trend(points, has_plane)
    contrasts = np.linalg.svd(trend)[0][:, np.linalg.matrix_rank(trend) :]
    data, fits = (values - values.mean()) @ contrasts, []
    for family, length in product(FAMILIES[:3], _LENGTHS):
        correlations = Kernel(family, 1.0, (length,)).between(points, points)
        spectrum, modes = np.linalg.eigh(contrasts.T @ correlations @ contrasts)
        variances = spectrum + _NUGGETS[:, None]
        squares = np.sum((data @ modes) ** 2 / variances, axis=1)
        costs = len(data) * np.log(squares + 1e-300) + np.log(variances).sum(axis=1)
        fits.append((costs.min(), Kernel(family, 1.0, (length,), 0.0, _NUGGETS[costs.argmin()])))
    return min(fits, key=lambda fit: fit[0])[1]


def _kriging_weights(kernel: Kernel, offsets: Floats, has_plane: bool) -> Floats:
    """Solve [K F; Fᵀ 0] [w; μ] = [k; f] for each well's neighbours, and return the weights w.

    `offsets` lead from the wells to their neighbours, and have shape (wells, neighbours, dim).
    """
    count, trend, scaled = offsets.shape[1], _trend(offsets, has_plane), kernel.scaled(offsets)
    size = count + trend.shape[2]
    matrix, side = np.zeros((len(offsets), size, size)), np.zeros((len(offsets), size, 1))
    squares = sum((axis[:, :, None] - axis[:, None]) ** 2 for axis in np.moveaxis(scaled, 2, 0))
    matrix[:, :count, :count] = kernel.of_squared(np.asarray(squares))
    matrix[:, :count, count:], matrix[:, count:, :count] = trend, trend.transpose(0, 2, 1)
    matrix += np.diag(np.r_[[kernel.nugget] * count, 0, [-_RIDGE] * (size - count - 1)])
    side[:, :count, 0], side[:, count] = kernel.of_squared(np.sum(scaled**2, axis=2)), 1
    return np.linalg.solve(matrix, side)[:, :count, 0]
