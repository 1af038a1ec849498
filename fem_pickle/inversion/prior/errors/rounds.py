"""The errors and the kernel are fitted together, by empirical Bayes.

A floor under the errors is lowered in rounds. Each finds a rough MAP estimate, and then the errors,
the outliers and the kernel that the evidence linearised there supports. So no estimate is ever made
to fit the data more closely than they can bear.
"""

import math
from dataclasses import asdict, replace

import numpy as np

from fem_pickle.inversion.descent.data_covariance import DataCovariance
from fem_pickle.inversion.descent.gaussian_map import Search, find_map
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.descent.tempering import rough_tolerance, tempering
from fem_pickle.inversion.prior.errors.fitting import error_ranges, fit_errors, noise_of
from fem_pickle.inversion.prior.evidence import DRIFT, ERRORS, SAMPLE_ERROR, Hyperparameters, Range
from fem_pickle.inversion.prior.hyperparameters import (
    MIN_LOG_BAYES_FACTOR,
    are_close,
    extend,
    extensions_of,
    initial_hyperparameters,
    scales_of_std,
    select_family,
)
from fem_pickle.inversion.prior.joint_fit import JointFit, Round
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.prior.start import Start, restart
from fem_pickle.inversion.problem import RunContext

# The error that each round adds to the readings, as a share of their scales.
_FLOORS = (0.2, 0.05, 0.015, 0.004, 1e-3, 2e-4, 2e-4, 2e-4)
_STEPS = 8


def fit_with_errors(start: Start, context: RunContext) -> JointFit:
    """Return the fit of the errors and of what the prior leaves open. Collective."""
    problem, dim, units = start.problem, start.problem.cells.dim, start.units
    (at, ranges), conditioned, noise = _first_round(start), start.conditioned, Noise()
    # The evidence is linearised at an estimate that the last kernel shaped. The larger the std,
    # the more that flatters a smooth kernel, whose error bars would be too narrow.
    smoothness_penalty, tolerance = 2 + 2 * start.kernel.std**2, rough_tolerance(problem) / 4
    if saved := context.store.load("noise-search"):
        at, noise = Round.of(saved), Noise.of(saved)
        conditioned = start.condition(noise.added_to(problem), at.best.kernel(dim), at.best.mean)
    while True:
        noisy, link = noise.added_to(problem), conditioned.link
        floor = max(_FLOORS[at.rounds], link.model_error)
        stages = tempering(
            noisy, link, units, model_error=floor, tolerance=tolerance, most_steps=_STEPS
        )
        point = find_map(
            Search(noisy, conditioned.gaussian, link),
            context,
            stages[-1:] if at.is_near else stages,
            at.multipliers,
            f"noise-map-{at.rounds}",
        ).point
        del conditioned
        evidence = start.evidence(point, point.change_across_cell())
        best, outlier_residuals = fit_errors(start, evidence, at.best, ranges)
        log_evidences = {best.family: best.score}
        if at.rounds > 0:
            if problem.prior.kernel == "auto":
                best = select_family(
                    evidence, best, at.known, ranges, log_evidences, smoothness_penalty
                )
            best = extend(evidence, best, at.extensions, ranges)
        noise = noise_of(start, evidence, best, outlier_residuals)
        noisy = noise.added_to(problem)
        is_tight = floor <= max(
            _FLOORS[-1], link.model_error, np.median(np.r_[noisy.readings.own_std / units, 1])
        )
        is_settled = at.rounds > 1 and (are_close(at.best, best) or best.score < at.best.score)
        is_last = problem.comm.bcast(at.rounds == len(_FLOORS) - 1 or bool(is_tight and is_settled))
        scales = scales_of_std(problem, evidence, best, ranges) if is_last else None
        if scales is not None:
            best = replace(best, mean=evidence.mean_under(best, scales))
        elif is_last:
            best = evidence.with_mean_variance(best, ranges["std"])
        del evidence

        conditioned = start.condition(noisy, best.kernel(dim), best.mean, scales, is_last)
        representer_weights, is_near = restart(
            DataCovariance(point.posed_as(noisy), conditioned.gaussian), units, floor
        )
        if is_last:
            noise = replace(noise, at_centres=_reads_centres(start, point, best, ranges))
            by_name = {str(family): score for family, score in log_evidences.items()}
            return JointFit(best, by_name, ranges, representer_weights, scales, 0 * units, noise)
        at = Round(at.rounds + 1, best, at.known, at.extensions, representer_weights, is_near)
        context.store.save("noise-search", asdict(at) | noise.record())


def _first_round(start: Start) -> tuple[Round, dict[str, Range]]:
    """Return the first state and the hyperpriors, with the errors and any anisotropy free."""
    prior, dim, ranges = start.problem.prior, start.problem.cells.dim, error_ranges(start)
    first, extensions = initial_hyperparameters(prior, start.kernel, dim), extensions_of(prior, dim)
    initial = {
        name: ranges[name].centre
        for name in ERRORS
        if start.fits_sample_errors or name != SAMPLE_ERROR
    }
    if start.problem.readings.each_series():
        initial[DRIFT] = ranges[DRIFT].centre
    if extensions and "stretch" in extensions[0]:
        # An estimate that is drawn out one way calls for more of the same, the more so at a large
        # std. A prior that holds this back does better than a choice between all and nothing.
        initial |= extensions.pop(0)
        width = 0.4 / math.hypot(1, start.kernel.std)
        ranges |= {name: replace(ranges[name], width=width) for name in ("stretch", "shear")}
    first = replace(
        first.with_values(**initial), free=tuple(dict.fromkeys([*first.free, *initial]))
    )
    return Round(0, first, {}, extensions, start.representer_weights), ranges


def _reads_centres(
    start: Start, point: Linearisation, best: Hyperparameters, ranges: dict[str, Range]
) -> bool:
    """Return whether the readings are clearly values of whole cells, as a model's output is."""
    if not start.problem.reads_off_centre or start.problem.model.at_centres() is None:
        return False
    rival = Linearisation(start.problem.at_centres(), point.link, point.latent)
    evidence = start.evidence(rival, rival.change_across_cell())
    to_beat = best.score + 2 * MIN_LOG_BAYES_FACTOR
    return fit_errors(start, evidence, best, ranges, to_beat)[0].score > to_beat
