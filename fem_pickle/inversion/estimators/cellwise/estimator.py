"""The paper's MAP baseline fits log_k in each cell, under H1 or total-variation regularisation."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from pydantic import PositiveFloat, PositiveInt

from fem_pickle.base.arrays import Floats
from fem_pickle.base.settings import Auto, Settings
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.descent.continuation import Stage, continue_through
from fem_pickle.inversion.estimators.cellwise.objective import CellwiseObjective, Misfits, Roughness
from fem_pickle.inversion.posterior.fit import Fit, fit_off_centre
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.prior.selection import resolve_prior
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.numerics.tao import Minimum

_PAPER_GAMMA = 1e-6
# Total variation is rounded off below jumps of this size, reached in stages.
_SMOOTHINGS = (0.3, 0.1, 0.03)
_LOOSEST, _TIGHTEST = 1e3, 1e-3

# Minimises through stages of γ and the smoothing, and saves its steps under a name.
type _Descend = Callable[[Floats, list[Stage[tuple[float, float]]], str], Minimum]


class Map(Settings):
    """Cell-wise MAP minimises the squared misfits plus γ × the roughness of log_k.

    Attributes:
        regularization: "h1" measures roughness by squared jumps between cells, and "tv" by their
            total variation.
        gamma: A number weighs against squared misfits, each divided by its std² if it has one.
            "auto" is the paper's 1e-6 with u in units of its range, or, where samples have errors,
            the largest γ that fits them to those errors.
        max_steps: Gauss-Newton steps in a stage before the run counts as not converged.
    """

    regularization: Literal["h1", "tv"] = "h1"
    gamma: PositiveFloat | Auto = "auto"
    max_steps: PositiveInt = 300


def estimate(
    problem: InverseProblem, context: RunContext, prior: ConditionedPrior | None, settings: Map
) -> Fit:
    """Return the regularised least-squares estimate, starting from a homogeneous field."""
    readings = problem.readings
    stds, at_points = (problem.log_k.std, readings.std), readings.places >= 0
    is_noisy = any(std.any() for std in stds)
    units: list[Floats | float] = [1.0, 1.0]
    if settings.gamma == "auto":
        span = float(np.ptp(np.r_[problem.states.levels, readings.values[at_points]])) or 1.0
        units[1] = np.where(at_points | (readings.values == 0), span, np.abs(readings.values))
        # Beside samples with errors, the exact ones weigh as they do in the paper against γ = 1.
        units = [unit * (_PAPER_GAMMA**0.5 if is_noisy else 1) for unit in units]
    misfits = Misfits(
        problem,
        *(np.where(std > 0, std, unit) ** -2 for std, unit in zip(stds, units, strict=True)),
    )
    roughness = Roughness(problem.parameters, settings.regularization)
    start = problem.parameters.join(problem.levels)
    descend: _Descend = partial(
        continue_through,
        problem.comm,
        context,
        lambda setting: CellwiseObjective(misfits, roughness, *setting),
    )

    with context.journal.stage("map"):
        gamma = _PAPER_GAMMA if settings.gamma == "auto" else settings.gamma
        if settings.gamma == "auto" and is_noisy:
            gamma, start = _by_discrepancy(misfits, context, descend, start)
            stages = []
        else:
            # Large weights on a poor start would throw the first steps far off.
            loosest = max(gamma, misfits.squares(start) / 1e3)
            gammas = gamma * 30.0 ** np.arange(int(np.log(loosest / gamma) / np.log(30)), 0, -1)
            stages = [Stage((each, 1.0), 0, 5, 0.05) for each in gammas]
        for smoothing in _SMOOTHINGS if roughness.is_tv else _SMOOTHINGS[:1]:
            stages.append(Stage((gamma, smoothing), 1e-9, 15, 1e-3))
        stages[-1] = Stage(stages[-1].setting, 1e-9, settings.max_steps, 1e-6)
        minimum = descend(start, stages, "map")
    fit = Fit(*problem.parameters.split(minimum.x))
    if context.uncertainty:
        fit = _with_error_bars(problem, context, prior, minimum.x)
    fit.converged, fit.history = minimum.converged, {"map": minimum.history}
    fit.details = {"gamma": gamma, "steps": len(minimum.history)}
    return fit


def _with_error_bars(
    problem: InverseProblem, context: RunContext, prior: ConditionedPrior | None, values: Floats
) -> Fit:
    """Return the fit with error bars from a Gaussian prior, since a penalty has no scale."""
    if problem.prior.facies:
        plain = Prior(mean=None if len(problem.log_k) else problem.level)
        problem, prior = replace(problem, prior=plain), None
    with context.journal.stage("uncertainty"):
        prior = prior or resolve_prior(problem, context.aside(), use_u=True)
        solved = np.full(problem.states.shape, np.nan)
        return replace(fit_off_centre(problem, context, prior, values, solved), nearby=None)


def _by_discrepancy(
    misfits: Misfits, context: RunContext, descend: _Descend, x: Floats
) -> tuple[float, Floats]:
    """Return γ by Morozov's discrepancy principle, and the last estimate of the search.

    γ is lowered until the mean of (misfit / std)² is 1, over the samples that have errors.
    """
    problem = misfits.problem
    std = np.r_[problem.log_k.std, np.zeros(len(problem.parameters.scalars)), problem.readings.std]
    gamma, before = _LOOSEST, None
    for index in range(100):
        x = descend(x, [Stage((gamma, _SMOOTHINGS[-1]), 0, 10, 1e-3)], f"map-search-{index}").x
        misfit = np.concatenate(misfits.at(x))[std > 0] / std[std > 0]
        excess = problem.comm.bcast(float(np.log(np.mean(misfit**2) + 1e-300)))
        if excess <= 0:
            return (gamma if before is None else gamma * 3 ** (excess / (excess - before))), x
        if gamma <= _TIGHTEST:
            break
        gamma, before = gamma / 3, excess
    context.journal.warn("MAP cannot fit the samples to their stated errors. Check their std.")
    return gamma, x
