"""A few hundred of many readings choose the prior, and the errors are then extended to all."""

from dataclasses import replace

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.inversion.descent.data_covariance import MANY, has_many
from fem_pickle.inversion.descent.gaussian_map import EXACT, Search, error_variances, find_map
from fem_pickle.inversion.descent.shared_errors import slow_errors
from fem_pickle.inversion.descent.tempering import tempering
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.prior.errors.outliers import outlier_threshold, smallest_outlier
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.models.observations.data import Readings
from fem_pickle.numerics.random_streams import generator

_FEW = 400
# So many readings of a series show how its errors go together.
_OF_A_SERIES = 4
# The ratio of signal to noise, in variance, that the first mode to be cut may have. Conjugate
# gradients take a few times its root.
_UNRESOLVED = 200.0
_ROUNDS = 3


def representatives(readings: Readings) -> Ints:
    """Return the indices of the readings that choose the prior: all, unless they are many.

    Of many, it takes a random subset that keeps flows and spans each series.
    """
    if len(readings) <= MANY:
        return np.arange(len(readings))
    turns = generator(0, "representatives").random(len(readings))
    for own in readings.each_series():
        # Multiples of the golden ratio spread evenly, however few are taken.
        order = np.argsort(np.argsort(np.arange(len(own)) * 0.6180339887 % 1))[::-1]
        turns[own[order]] = turns[own[0]] + np.arange(len(own)) // _OF_A_SERIES
    flows = np.flatnonzero(readings.places < 0)
    turns[flows[np.argsort(turns[flows], kind="stable")[: _FEW // 4]]] = -1
    return np.sort(np.argsort(turns, kind="stable")[:_FEW])


def thinned(problem: InverseProblem) -> InverseProblem:
    """Return the problem with only the `representatives` of its readings."""
    if len(problem.readings) <= MANY:
        return problem
    return replace(problem, readings=problem.readings.where(representatives(problem.readings)))


def errors_of_all(
    problem: InverseProblem, context: RunContext, prior: ConditionedPrior
) -> tuple[Noise, Floats]:
    """Return the errors of all readings, and the representer weights of an estimate. Collective.

    It starts from the errors and the estimate that the representatives gave. All readings may show
    errors that those could not, and further outliers.
    """
    few, representer_weights = prior.noise, prior.initial_weights
    stated = replace(few, of_readings=np.zeros(1), shared=Noise().shared).added_to(problem)
    readings, scales, link = stated.readings, prior.scales(stated), prior.link
    stated, prior = prior.with_residual(stated)
    search = Search(stated, prior.gaussian, link)
    representer_weights = (
        np.zeros(stated.partition.size) if representer_weights is None else representer_weights
    )
    point = search.point(representer_weights)
    slow = slow_errors(readings)
    at_points = readings.places >= 0
    variation = point.change_across_cell() if problem.fits_errors else 0 * scales
    representation = few.within_cell * variation
    shared = np.hstack([slow * representation[:, None], slow * few.drift * scales[:, None]])
    own = (representation * ~slow.any(axis=1)) ** 2

    def noise_with(share: float, residuals: Floats) -> Noise:
        return replace(
            few,
            share=share,
            constant=float(
                np.hypot(share, few.drift) * np.median(scales[at_points | ~at_points.any()])
            ),
            of_readings=own
            + (np.where(at_points, share, few.flow_share) * scales) ** 2
            + residuals**2,
            reading_misses=residuals,
            shared=shared if shared.any() else few.shared[:1, :0],
        )

    # A residual below the change across the cell could be detail that the modes do not resolve.
    smallest = np.maximum(smallest_outlier(link) * scales, variation)
    smallest[~(at_points & problem.fits_errors)] = np.inf
    residuals = readings.values - point.predicted
    usual = np.maximum(1.48 * np.median(np.abs(residuals) / scales) * scales, readings.std)
    z_scores = np.abs(residuals) / np.maximum(usual, 1e-300)
    is_out = (z_scores > outlier_threshold(z_scores)) & (np.abs(residuals) > smallest)
    noise = noise_with(few.share, residuals * is_out)
    noisy = replace(noise, of_samples=np.zeros(1), at_centres=False).added_to(stated)
    search = Search(noisy, prior.gaussian, link)
    if has_many(readings):
        modes = search.modes_at(representer_weights, error_variances(noisy, scales, 100 * EXACT))
        lacking = (
            modes.weakest(scales**2) / _UNRESOLVED - np.min(noisy.readings.own_std / scales) ** 2
        )
        few = replace(few, least=problem.comm.bcast(float(np.sqrt(max(lacking, 0)))))
    for _ in range(_ROUNDS if problem.fits_errors else 0):
        latent = search.point(representer_weights).latent
        floor, tolerance = max(few.least, 10 * EXACT), len(readings) / 100
        stages = tempering(
            noisy, link, scales, latent, model_error=floor, tolerance=tolerance, most_steps=8
        )
        result = find_map(search, context, stages, representer_weights)
        representer_weights, variances = result.representer_weights, result.objective.variances
        residuals, stds = result.covariance.leave_out(variances, result.point, whole_series=False)
        stds = np.sqrt(np.maximum(stds**2 - noise.reading_misses**2, 1e-6 * stds**2))
        z_scores = np.abs(residuals) / np.sqrt(stds**2 + result.covariance.unresolved(variances))
        is_out = (z_scores > outlier_threshold(z_scores)) & (np.abs(residuals) > smallest)
        excess = (1.48 * np.median(np.abs(residuals) / stds)) ** 2 - 1
        added = excess * np.median((stds / scales) ** 2) if excess > 0.2 else 0.0
        is_settled = not added and not (is_out & (noise.reading_misses == 0)).any()
        noise, is_settled = problem.comm.bcast(
            (noise_with(float(np.sqrt(noise.share**2 + added)), residuals * is_out), is_settled)
        )
        if is_settled:
            break
        noisy = replace(noise, of_samples=np.zeros(1), at_centres=False).added_to(stated)
        search = search.posed_as(noisy)
    return replace(noise, least=few.least), representer_weights
