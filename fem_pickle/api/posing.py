"""A user's problem, data and questions as a model behind the interface. Collective."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.journal import Journal
from fem_pickle.inversion.posterior.predictions import Questions
from fem_pickle.inversion.prior.level import fit_level
from fem_pickle.inversion.problem import InverseProblem
from fem_pickle.io.modflow.problem import Modflow
from fem_pickle.models.flow.diffusion import Diffusion
from fem_pickle.models.flow.placing import bind
from fem_pickle.models.flow.predictions import Prediction, flow_candidates, predictor
from fem_pickle.models.forms.binding import bind_equation, predictor_of
from fem_pickle.models.forms.equation import Equation
from fem_pickle.models.groundwater.binding import bind_site
from fem_pickle.models.groundwater.predictions import new_tests, site_flows, site_predictor
from fem_pickle.models.groundwater.problem import Groundwater
from fem_pickle.models.interface import ForwardModel
from fem_pickle.models.modflow import binding as modflow_binding
from fem_pickle.models.modflow import predictions as modflow_predictions
from fem_pickle.models.observations import Observations, Readings
from fem_pickle.models.on_mesh import Field

type AnyProblem = Diffusion | Equation | Modflow

# Beyond this std, the readings do not set the level of log_k.
_VAGUE_LEVEL = 1.5


def pose(
    problem: AnyProblem,
    data: Observations,
    predictions: Sequence[Prediction],
    in_cells: bool,
    level: float | None = None,
    prior: Prior | None = None,
) -> tuple[ForwardModel, Readings, Readings, list[str], Questions | None]:
    """The model, the samples of log_k, the readings, notes on them, and what is to be predicted.

    `level` is a typical log_k, for a model whose accuracy depends on it.
    """
    names = [each.name for each in predictions]
    levels, changes = (
        np.array(
            [[each.u is not None and not each.change, each.change] for each in predictions], bool
        )
        .reshape(-1, 2)
        .T
    )
    questions = None
    if isinstance(problem, Modflow):
        unknowns = problem.unknowns(prior or Prior())
        placed = modflow_binding.bind(unknowns, problem.places, data)
        if predictions:
            asked = modflow_predictions.predictor(unknowns, problem.places, predictions, placed[0])
            totals = modflow_predictions.gauge_candidates(placed[0])
            questions = Questions(asked, names, levels, changes, totals)
        return *placed, questions
    if isinstance(problem, Groundwater):
        posed = bind_site(problem, data, level)
        if predictions:
            levels |= [each.drawdown is not None for each in predictions]
            model, flows = site_predictor(posed[0], predictions), site_flows(posed[0])
            is_new, tests = new_tests(problem, posed[2], predictions)
            stds = posed[2].std[(posed[2].series >= 0) & (posed[2].places >= 0)]
            scatter = float(np.median(stds)) if len(stds) else 0.0
            questions = Questions(model, names, levels, changes | is_new, flows, tests, scatter)
        return *posed, questions
    if isinstance(problem, Diffusion):
        bound = bind(problem, data, in_cells)
        if predictions:
            questions = Questions(
                predictor(bound[0], predictions), names, levels, changes, flow_candidates(bound[0])
            )
        return *bound, questions
    if predictions:
        questions = Questions(predictor_of(problem, predictions), names, levels, changes)
    return *bind_equation(problem, data), questions


def first_look(
    problem: AnyProblem, data: Observations, prior: Prior, journal: Journal
) -> tuple[AnyProblem, float | None]:
    """What a uniform aquifer says of a level of log_k and a storage that nobody gave.

    A field is then sought from there. It gives the problem, and the level if that is known.
    """
    if not isinstance(problem, Groundwater):
        return problem, prior.mean
    model, log_k, readings, _ = bind_site(problem, data, prior.mean)
    has_level, guessed = len(log_k) > 0 or prior.mean is not None, problem.ground.guessed
    if len(readings) == 0 or (has_level and not guessed):
        return problem, prior.mean
    with journal.stage("first look"):
        found = fit_level(
            InverseProblem(model, log_k, readings, prior, None, journal.count_solves, True)
        )
    for number, score in zip(
        model.parameters.numbers, found.values[len(problem.cells) :], strict=True
    ):
        if number.name == f"aquifer.{guessed}":
            # Few digits, so that a run on other ranks resumes from the same numbers.
            centre = float(f"{number.at(score):.1e}")
            problem = problem.centred_on(
                replace(number, centre=centre, factor=min(number.factor, 10))
            )
    is_set = not has_level and found.level_std < _VAGUE_LEVEL
    return problem, round(float(found.values[0]), 1) if is_set else prior.mean


def members_of(problem: AnyProblem, ensemble: Floats | Sequence[Field]) -> Floats:
    """The user's own ensemble, of shape (members, states, cells)."""
    if not isinstance(problem, Diffusion):
        raise InputError(f"{type(problem).__name__} takes no ensemble of yours. Leave it out.")
    is_array = isinstance(ensemble, np.ndarray)
    members = np.asarray(
        ensemble if is_array else [problem.values(each) for each in ensemble], float
    )
    members = members[:, None] if members.ndim == 2 else members
    shape = problem.network.inflows.shape
    if members.shape[1:] != shape or len(members) < 2 or not np.isfinite(members).all():
        raise InputError(
            f"The ensemble has shape {members.shape}. It needs two or more members, each with "
            f"finite values for {shape[0]} state(s) and {shape[1]} cells."
        )
    return members
