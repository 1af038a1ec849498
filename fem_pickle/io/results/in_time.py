"""The outcome of a forward solve of groundwater flow, with its budget at each time."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.io.results.outcome import Outcome, Reference
from fem_pickle.io.results.summary import course_of, forward_outcome
from fem_pickle.models.flow.predictions import Prediction
from fem_pickle.models.groundwater.budget import budget_of
from fem_pickle.models.groundwater.predictions import site_predictor
from fem_pickle.models.groundwater.problem import Groundwater


def solve_groundwater(
    problem: Groundwater,
    log_k: Floats,
    reference: Reference | None,
    notes: list[str],
    predictions: Sequence[Prediction] = (),
) -> Outcome:
    """With no outputs, the states are those at the time of the last prediction. Collective."""
    started, asked = time.perf_counter(), [p.time for p in predictions if p.time is not None]
    times = [max(asked)] if asked and len(problem.outputs) == 0 else None
    model, values = problem.forward(log_k, times)
    states, budget = model.simulate(values).states, budget_of(model, values)
    predicted = site_predictor(model, predictions).simulate(values).predicted if predictions else ()
    budgets = [budget.summary(state) for state in range(len(states))]
    notes = [*notes, *model.notes(), *model.doubts(states, values)]
    outcome = forward_outcome(
        problem, log_k, problem.in_cells(states), budgets, reference, notes, started
    )
    outcome.summary["predictions"] = [
        {
            "name": each.name,
            "value": value,
            "std": 0.0,
            "low": value,
            "high": value,
            "prior_std": 0.0,
        }
        for each, value in zip(predictions, np.asarray(predicted).tolist(), strict=True)
    ]
    moments = model.moments.tolist() if problem.time else [None]
    rows = [
        (moment, name, float(flows[state, n].sum()), experiment)
        for state, experiment in enumerate(["", *problem.experiments])
        for n, moment in enumerate(moments)
        for name, flows in budget.by_name.items()
        if budget.added_in[name] in (0, state)
    ]
    return replace(outcome, course=course_of(model.states.moments, states), budget=rows)
