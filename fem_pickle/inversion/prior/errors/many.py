"""Many readings: a few hundred of them choose the prior, and then all get their errors."""

from dataclasses import replace

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.inversion.descent.data_covariance import MANY, has_many
from fem_pickle.inversion.descent.gaussian_map import EXACT, Search, error_variances, find_map
from fem_pickle.inversion.descent.shared_errors import slow_errors
from fem_pickle.inversion.descent.tempering import tempering
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.prior.errors.fitting import smallest_miss
from fem_pickle.inversion.prior.errors.outliers import surprise_limit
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
# Before an estimate has seen a reading, it is a suspect if it misses by so many times the median.
_SUSPECT = 8.0
_ROUNDS = 3


def representatives(readings: Readings) -> Ints:
    """All of a few readings. Of many, a random choice that keeps flows and spans each series."""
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
    """With only the representatives of its readings."""
    if len(problem.readings) <= MANY:
        return problem
    return replace(problem, readings=problem.readings.where(representatives(problem.readings)))


def errors_of_all(
    problem: InverseProblem,
    context: RunContext,
    prior: ConditionedPrior,
    few: Noise,
    multipliers: Floats | None,
) -> tuple[Noise, Floats]:
    """From the errors and the estimate of the representatives, those of all readings. Collective.

    All readings may show errors that a few could not, and outliers among the others.
    """
    stated = replace(few, of_readings=np.zeros(1), shared=Noise().shared).added_to(problem)
    readings, scales, link = stated.readings, prior.scales(stated), prior.link
    search = Search(stated, prior.gaussian, link)
    multipliers = np.zeros(problem.partition.size) if multipliers is None else multipliers
    point, slow, at_points = search.point(multipliers), slow_errors(readings), readings.places >= 0
    variation = point.change_across_cell() if problem.fits_errors else 0 * scales
    falls = few.within_cell * variation
    shared = np.hstack([slow * falls[:, None], slow * few.drift * scales[:, None]])
    own = (falls * ~slow.any(axis=1)) ** 2

    def noise_with(share: float, misses: Floats) -> Noise:
        return replace(
            few,
            share=share,
            constant=float(
                np.hypot(share, few.drift) * np.median(scales[at_points | ~at_points.any()])
            ),
            of_readings=own + (share * scales) ** 2 + misses**2,
            reading_misses=misses,
            shared=shared if shared.any() else few.shared[:1, :0],
        )

    # The modes cannot tell a miss below the fall across the cell from the ground's own detail.
    smallest = np.maximum(smallest_miss(link) * scales, variation)
    smallest[~(at_points & problem.fits_errors)] = np.inf
    misses = readings.values - point.predicted
    usual = np.maximum(np.median(np.abs(misses) / scales) * scales, readings.std)
    noise = noise_with(
        few.share, misses * (np.abs(misses) > np.maximum(_SUSPECT * usual, smallest))
    )
    noisy = replace(noise, of_samples=np.zeros(1), at_centres=False).added_to(stated)
    search = Search(noisy, prior.gaussian, link)
    if has_many(readings):
        modes = search.modes_at(multipliers, error_variances(noisy, scales, 100 * EXACT))
        lacking = (
            modes.weakest(scales**2) / _UNRESOLVED - np.min(noisy.readings.own_std / scales) ** 2
        )
        few = replace(few, least=problem.comm.bcast(float(np.sqrt(max(lacking, 0)))))
    for _ in range(_ROUNDS if problem.fits_errors else 0):
        latent = search.point(multipliers).latent
        floor, tolerance = max(few.least, 10 * EXACT), len(readings) / 100
        stages = tempering(
            noisy, link, scales, latent, model_error=floor, tolerance=tolerance, most_steps=8
        )
        result = find_map(search, context, stages, multipliers)
        multipliers, variances = result.multipliers, result.objective.variances
        misses, stds = result.covariance.leave_out(variances, result.point, whole_series=False)
        stds = np.sqrt(np.maximum(stds**2 - noise.reading_misses**2, 1e-6 * stds**2))
        scores = np.abs(misses) / np.sqrt(stds**2 + result.covariance.unresolved(variances))
        is_out = (scores > surprise_limit(scores)) & (np.abs(misses) > smallest)
        excess = (1.48 * np.median(np.abs(misses) / stds)) ** 2 - 1
        added = excess * np.median((stds / scales) ** 2) if excess > 0.2 else 0.0
        is_settled = not added and not (is_out & (noise.reading_misses == 0)).any()
        noise, is_settled = problem.comm.bcast(
            (noise_with(float(np.sqrt(noise.share**2 + added)), misses * is_out), is_settled)
        )
        if is_settled:
            break
        noisy = replace(noise, of_samples=np.zeros(1), at_centres=False).added_to(stated)
        search = search.posed_as(noisy)
    return replace(noise, least=few.least), multipliers
