"""A user's problem, predictions and ensemble are put into the inversion's terms. Collective."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fem_pickle.api.priors import Priors, bind_priors, first_prior
from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.inversion.homogeneous.least_squares import fit_homogeneous, fit_timing
from fem_pickle.inversion.homogeneous.open_mean import mean_from_readings
from fem_pickle.inversion.journal import Journal
from fem_pickle.inversion.posterior.predictions import Questions
from fem_pickle.inversion.problem import InverseProblem
from fem_pickle.models.binding.observations import Bound, bind
from fem_pickle.models.binding.predictions import predictor
from fem_pickle.models.groundwater.conditions import Series, Well
from fem_pickle.models.interface import ForwardModel
from fem_pickle.models.mesh_problem import Field
from fem_pickle.models.observations.data import Observations, Prediction
from fem_pickle.models.problem import Problem
from fem_pickle.models.spaces import ScalarParameter

# A homogeneous fit says nothing of storage if it misses this share of the changes in time.
_POOR_FIT = 0.5


def questions_of(problem: Problem, bound: Bound, asked: Sequence[Prediction]) -> Questions | None:
    """Return the model of the predictions, and what decides which errors each of them has."""
    if not asked:
        return None
    readings, flows = bound.readings, problem.measurable_flows(bound.model)
    tests = {problem.experiments[state - 1] for state in readings.states if state}
    model, levels, changes = predictor(problem, bound.model, asked), [], []
    read = set(readings.components[readings.places >= 0].tolist())
    for each in asked:
        is_drawdown = each.drawdown is not None
        # The readings' constant error belongs to a prediction only if that is in their unit.
        is_alike = each.of is None and bool(np.isnan(readings.scales).all())
        is_alike |= read == {problem.quantities(each.of, each.name)[each.component]}
        is_head = each.u is not None and not each.change and is_alike
        levels.append(is_head or (is_drawdown and problem.has_drawdowns))
        is_new_pumping = bool(each.sources) or each.experiment not in tests
        changes.append(each.change or (is_drawdown and is_new_pumping))
    stds = readings.std[(readings.series >= 0) & (readings.places >= 0) & problem.has_drawdowns]
    return Questions(
        model,
        [each.name for each in asked],
        np.array(levels, bool),
        np.array(changes, bool),
        (predictor(problem, bound.model, flows), [each.name for each in flows]) if flows else None,
        len(tests) if readings.each_series() else 0,
        float(np.median(stds)) if len(stds) else 0.0,
        np.array([_largest_size(problem, each) for each in asked]),
        [(each.below, each.above) for each in asked],
    )


def _largest_size(problem: Problem, prediction: Prediction) -> float:
    """Return a bound on the size of a change that cannot turn its sign, or NaN for any other.

    By the maximum principle, wells that all pump lower every head, and take from any boundary
    some share of their rate. The same holds if all inject.
    """
    is_drawdown = prediction.drawdown is not None and not problem.has_drawdowns
    if not (prediction.change or is_drawdown):
        return np.nan
    signs, total = set[float](), 0.0
    for well in prediction.sources:
        if not isinstance(well, Well) or isinstance(well.rate, Series) or callable(well.rate):
            return np.nan
        rates = np.ravel(np.asarray(well.rate, float))
        signs |= set(np.sign(rates[rates != 0]).tolist())
        # A name, a tag or a function may select any number of cells.
        count = len(problem.as_points(well.at, prediction.name)) if np.ndim(well.at) else np.inf  # type: ignore[arg-type]
        total += np.abs(rates).mean() * count if rates.any() else 0.0
    return np.nan if len(signs) != 1 else np.inf if prediction.flow is None else total


def posed(problem: Problem, bound: Bound, priors: Priors, journal: Journal) -> InverseProblem:
    """Return the inverse problem of some data and priors, whose errors are as stated."""
    own = bind_priors(problem, bound.model.parameters.cells, priors)
    is_given = all(p.kernel != "auto" and None not in (p.std, p.length, p.mean) for p in own.priors)
    return InverseProblem(
        bound.model,
        bound.log_k,
        bound.readings,
        own.priors[0],
        count_solves=journal.count_solves,
        is_prior_given=is_given,
        further_priors=own.priors[1:],
        trend=own.trend,
        covariances=own.covariances,
        words=problem.words,
    )


def first_look(
    problem: Problem,
    data: Observations,
    priors: Priors,
    level: float | None,
    journal: Journal,
    stored: Mapping[str, str],
) -> tuple[Problem, Floats | float | None, bool]:
    """Fit a uniform medium, to find a level of log_k or a storage that nobody gave.

    A field is then sought from there. It returns the problem, the level (one for each of several
    fields) if that is known, and whether the readings are its only source and leave it open.
    `stored` is the fingerprint of any work that the run takes up.
    """
    sampled = [each for each in (data.log_k, *data.fields.values()) if each is not None]
    has_samples, prior = any(np.size(each.values) for each in sampled), first_prior(priors)
    has_level = has_samples or prior.mean is not None or bool(prior.facies or prior.analogue)
    if has_level and not problem.guessed and len(problem.field_names) == 1:
        return problem, level, False
    bound, is_open = bind(problem, data, level), False
    if len(bound.readings) == 0:
        return problem, level, False
    levels: Floats | float | None = level
    with journal.stage("first look"):
        uniform = replace(posed(problem, bound, priors, journal), fits_errors=True)
        lacks_level = any(len(f.log_k) == 0 and f.prior.mean is None for f in uniform.fields)
        if len(uniform.fields) > 1 and not lacks_level:
            return problem, level, False
        found = fit_homogeneous(uniform)
        if len(uniform.fields) > 1:
            levels = problem.comm.bcast(found.levels.round(1))
        elif not has_level:
            levels, is_open = mean_from_readings(uniform, found)
    for index, scalar in enumerate(bound.model.parameters.scalars, len(uniform.cells)):
        if scalar.name == problem.guessed:
            centred = _centred(problem, scalar, found.values[index])
            is_taken = problem.comm.bcast(found.missed_changes < _POOR_FIT)
            if stored and not is_taken:  # work of format 2 may rest on a poor fit too
                parts_now = bind(centred, data, first_level(levels)).model.fingerprint()
                is_taken = all(stored.get(key, each) == each for key, each in parts_now.items())
            if not is_taken:
                typical = replace(uniform, level_of_readings=levels).levels
                z, missed = fit_timing(uniform, uniform.parameters.join(typical), index)
                centred = _centred(problem, scalar, z) if missed < _POOR_FIT else problem
            problem = centred
    return problem, levels, is_open


def _centred(problem: Problem, scalar: ScalarParameter, z: float) -> Problem:
    """Return the problem with its guessed parameter's prior centred on a standardised value."""
    # Few digits, so that a run on other ranks resumes from the same numbers.
    centre = float(f"{scalar.at(z):.1e}")
    return problem.with_guess(replace(scalar, centre=centre, factor=min(scalar.factor, 10)))


def first_level(levels: Floats | float | None) -> float | None:
    """Return the level of the first unknown field."""
    return None if levels is None else float(np.ravel(levels)[0])


def members_of(problem: Problem, model: ForwardModel, ensemble: Floats | Sequence[Field]) -> Floats:
    """Return the user's own ensemble, of shape (members, states, cells)."""
    if problem.nodes is not None or model.all_at_once() is not model:
        raise InputError(f"{type(problem).__name__} takes no ensemble of yours. Leave it out.")
    is_array, shape = isinstance(ensemble, np.ndarray), model.states.shape
    members = np.asarray(ensemble if is_array else [problem.values(e) for e in ensemble], float)
    members = members[:, None] if members.ndim == 2 else members
    if members.shape[1:] != shape or len(members) < 2 or not np.isfinite(members).all():
        raise InputError(
            f"The ensemble has shape {members.shape}. It needs two or more members, each with "
            f"finite values for {shape[0]} state(s) and {shape[1]} cells."
        )
    return members
