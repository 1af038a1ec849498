"""The homogeneous fit finds one log_k for all cells, and the scalar parameters, by least squares.

It is the classic fit of a pumping test, and the start of a field that has no samples. The method is
Levenberg and Marquardt's. Everything here is collective.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError, SolveError
from fem_pickle.fields.fitting import MEAN_STD
from fem_pickle.fields.links import Identity
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.prior.errors.outliers import outlier_threshold
from fem_pickle.inversion.problem import InverseProblem
from fem_pickle.models.observations.data import Readings

# From gravel in feet and years down to rock in metres and seconds.
LEVELS = np.arange(18.0, -26.0, -2.0)
_MOST_STEPS, _LONGEST_STEP = 100, 2.0
# One value fits uneven ground poorly, so an outlier needs a z-score above the usual one.
_OUTLYING = 6.0
# This is the median of χ² with one degree of freedom.
_MEDIAN_SQUARE = 0.455


@dataclass(frozen=True)
class HomogeneousFit:
    """The fit has error `variances` that allow for the misfit, and its correlation in time."""

    values: Floats  # all parameters
    levels: Floats  # of each unknown field, beside any mean that varies
    level_std: float  # of the first
    variances: Floats
    repeats: Floats  # the part of those that is for the correlation, as a factor
    misses: Floats  # of the outliers, and zero for the other readings
    sample_variances: Floats
    history: list[float]
    converged: bool
    missed_changes: float  # the RMS misfit of the changes in time, as a share of those changes


def fit_homogeneous(problem: InverseProblem) -> HomogeneousFit:
    """Return the fit. With given errors, each reading weighs by its std, or else all alike."""
    readings, samples, cells = problem.readings, problem.log_k, len(problem.cells)
    free = [n for n, each in enumerate(problem.parameters.scalars) if each.meaning != "mode"]
    fields, count = problem.fields, len(problem.fields)
    directions = np.zeros((count + len(free), len(problem.parameters)))
    directions[count + np.arange(len(free)), cells + np.array(free, int)] = 1
    trend = problem.parameters.join(problem.mean_field([0.0] * count))
    precisions, centres = np.ones(len(directions)), np.zeros(len(directions))
    of_samples = np.empty(len(samples))
    has_level = np.array([len(f.log_k) > 0 or f.prior.mean is not None for f in fields])
    for n, field in enumerate(fields):
        own, directions[n, field.entries] = field.log_k, 1
        # A sample is a point in ground that is not uniform.
        variances = own.std**2 + (max(own.values.var(ddof=1), 1e-4) if len(own) > 2 else 1)
        of_samples[np.isin(samples.places, field.entries)] = variances
        precisions[n] = np.sum(1 / variances)
        centres[n] = np.sum(own.values / variances) / (precisions[n] or 1)
        if count > 1 and len(own) == 0:  # the readings may set only a mix of several levels
            precisions[n], centres[n] = 1.0 if has_level[n] else MEAN_STD**-2, field.level
    units = _units(problem)

    def at(unknowns: Floats) -> Linearisation | None:
        try:
            return Linearisation(problem, Identity(), trend + unknowns @ directions)
        except SolveError:
            return None

    def cost(point: Linearisation | None, unknowns: Floats, errors: Floats) -> float:
        if point is None:
            return np.inf
        misfit = np.sum(((point.predicted - readings.values) / errors) ** 2)
        return float(misfit + precisions @ (unknowns - centres) ** 2) / 2

    unknowns, point, least = centres, None, np.inf
    given = np.array([each.level for each in fields])
    for level in [given, *LEVELS] if has_level.all() else LEVELS:
        trial = np.r_[np.where(has_level & ~has_level.all(), given, level), centres[count:]]
        if (found := cost(there := at(trial), trial, units)) < least:
            unknowns, point, least = trial, there, found
        if point is not None and (has_level.all() or found > 30 * least):
            break
    if point is None:
        raise InputError(
            "The equation has no solution for any uniform log_k. Check the boundaries, the "
            "sources and their units."
        )

    damping, history, converged = 1e-3, list[float](), False
    while not converged and len(history) < _MOST_STEPS:
        residuals = point.predicted - readings.values
        errors, misses = _errors(problem, residuals, units, len(unknowns), len(history) > 3)
        slopes = np.array([point.jvp(each) for each in directions]) / errors
        hessian = slopes @ slopes.T + np.diag(precisions + 1e-12)
        gradient = slopes @ (residuals / errors) + precisions * (unknowns - centres)
        history.append(cost(point, unknowns, errors))
        converged = float(gradient @ np.linalg.solve(hessian, gradient)) < 1e-3 and len(history) > 4
        while not converged and damping < 1e8:
            step = -np.linalg.solve(hessian + damping * np.diag(hessian.diagonal()), gradient)
            trial = unknowns + step * _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
            if cost(there := at(trial), trial, errors) <= history[-1] and there is not None:
                unknowns, point, damping = trial, there, damping / 10
                break
            damping = max(10 * damping, 1e-4)
        else:
            converged = True  # nothing near is better
    inflation = _correlation(readings.series, np.where(misses == 0, residuals / errors, 0))
    hessian = slopes / inflation @ slopes.T + np.diag(precisions + 1e-12)
    level_std = float(np.sqrt(np.linalg.inv(hessian)[0, 0]))
    variances = errors**2 * inflation
    return HomogeneousFit(
        trend + unknowns @ directions,
        unknowns[:count],
        level_std,
        variances,
        inflation,
        misses,
        of_samples,
        history,
        bool(converged),
        _missed_changes(problem.readings, np.where(misses == 0, residuals, 0)),
    )


def fit_timing(problem: InverseProblem, values: Floats, index: int) -> tuple[float, float]:
    """Return the standardised scalar that best times the changes of u, and the share it misses.

    Uneven ground spoils the size of a well's response far more than its timing. So each series is
    scaled freely, while the parameter `index` of `values` is scanned over two prior stds.
    """
    found = [(np.inf, 0.0)]
    for z in np.linspace(-2, 2, 17).tolist():
        with suppress(SolveError):
            trial = np.where(np.arange(len(values)) == index, z, values)
            residuals = problem.simulate(trial).predicted - problem.readings.values
            found.append((_missed_changes(problem.readings, residuals, scales_freely=True), z))
    return problem.comm.bcast(min(found)[::-1])


def _missed_changes(readings: Readings, residuals: Floats, scales_freely: bool = False) -> float:
    """Return the misfit as a share of the changes of u, or 1 if the readings show no changes.

    Heads count from their series' means. A series needs more readings than it has numbers fitted.
    """
    missed = changes = 0.0
    lone = np.flatnonzero(readings.are_drawdowns & (readings.series < 0))[:, None]
    for own in (each for each in (*readings.each_series(), *lone) if readings.places[each[0]] >= 0):
        if len(own) <= scales_freely + (not readings.are_drawdowns[own[0]]):
            continue
        pair = np.array([residuals[own] + readings.values[own], readings.values[own]])
        pair -= 0 if readings.are_drawdowns[own[0]] else pair.mean(axis=1, keepdims=True)
        simulated, observed = pair
        if scales_freely:
            simulated *= max(simulated @ observed, 0) / (simulated @ simulated or 1)
        missed, changes = (
            missed + np.sum((simulated - observed) ** 2),
            changes + observed @ observed,
        )
    return float(np.sqrt(missed / changes)) if changes else 1.0


def _units(problem: InverseProblem) -> Floats:
    """Return the stated errors. Exact readings count as much as the best of their kind."""
    readings = problem.readings
    at_points, units = readings.places >= 0, readings.std.copy()
    stated, values = units[at_points & (units > 0)], readings.values[at_points]
    spread = 1e-3 * (np.ptp(values) or np.abs(values).max() or 1) if len(values) else 1.0
    exact = np.where(at_points, stated.min() if len(stated) else spread, 0.01 * readings.values)
    return np.where(units > 0, units, np.abs(exact))


def _errors(
    problem: InverseProblem, residuals: Floats, units: Floats, unknowns: int, is_near: bool
) -> tuple[Floats, Floats]:
    """Return the stated errors scaled up to the misfit, and the residuals of any outliers."""
    squares, misses, series = (residuals / units) ** 2, 0 * units, problem.readings.series
    count = len(squares)
    scale = np.full(count, max(1.0, squares.sum() / max(count - unknowns, 1)))
    if not (problem.fits_errors and is_near and count > 2 * unknowns):
        return units * np.sqrt(scale), misses
    usual, z_scores = max(1.0, float(np.median(squares)) / _MEDIAN_SQUARE), np.sqrt(squares)
    is_out = (z_scores > outlier_threshold(z_scores, _OUTLYING)) & (problem.readings.places >= 0)
    for own in (series == each for each in np.unique(series[series >= 0])):
        is_out[own] &= z_scores[own] > outlier_threshold(z_scores[own], _OUTLYING)
    scale[:] = max(1.0, squares[~is_out].sum() / max(count - int(is_out.sum()) - unknowns, 1))
    # A series that fits badly, such as a pumped well's, must not rule the others. Its own
    # misfit counts against that of all, as if those were four more readings.
    for own in ((series == each) & ~is_out for each in np.unique(series[series >= 0])):
        scale[own] = max(1.0, (squares[own].sum() + 4 * usual) / (own.sum() + 4))
    scale[is_out], misses[is_out] = squares[is_out], -residuals[is_out]
    return units * np.sqrt(scale), misses


def _correlation(series: Ints, residuals: Floats) -> Floats:
    """Return the variance inflation (1 + ρ) / (1 − ρ) of AR(1) residuals, up to a series' size."""
    follows = (series[1:] == series[:-1]) & (series[1:] >= 0)
    first, second = residuals[:-1][follows], residuals[1:][follows]
    carried = max(2 * first @ second / max(first @ first + second @ second, 1e-300), 0.0)
    lengths = np.bincount(series + 1)[series + 1] * (series >= 0)
    return np.clip((1 + carried) / max(1 - carried, 1e-9), 1, lengths.clip(1))
