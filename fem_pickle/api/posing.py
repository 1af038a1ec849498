"""A user's problem, data and questions as a model behind the interface. Collective."""

from collections.abc import Sequence

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.inversion.posterior.predictions import Questions
from fem_pickle.models.flow.diffusion import Diffusion
from fem_pickle.models.flow.placing import bind
from fem_pickle.models.flow.predictions import Prediction, flow_candidates, predictor
from fem_pickle.models.forms.binding import bind_equation, predictor_of
from fem_pickle.models.forms.equation import Equation
from fem_pickle.models.interface import ForwardModel
from fem_pickle.models.observations import Observations, Readings
from fem_pickle.models.on_mesh import Field


def pose(
    problem: Diffusion | Equation,
    data: Observations,
    predictions: Sequence[Prediction],
    in_cells: bool,
) -> tuple[ForwardModel, Readings, Readings, list[str], Questions | None]:
    """The model, the samples of log_k, the readings, notes on them, and what is to be predicted."""
    names = [each.name for each in predictions]
    levels, changes = (
        np.array(
            [[each.u is not None and not each.change, each.change] for each in predictions], bool
        )
        .reshape(-1, 2)
        .T
    )
    questions = None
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


def members_of(problem: Diffusion | Equation, ensemble: Floats | Sequence[Field]) -> Floats:
    """The user's own ensemble, of shape (members, states, cells)."""
    if not isinstance(problem, Diffusion):
        raise InputError("An Equation takes no ensemble of yours. Leave it out.")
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
