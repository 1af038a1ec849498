"""Run a forward solve of a `Groundwater` problem, with its water budget at each output time."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.io.results.outcome import Outcome, Reference
from fem_pickle.io.results.summary import forward_outcome, transient_states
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
    """Solve for a given log_k, and return the outcome with any predictions. Collective.

    If the problem has no output times, the states are those at the last prediction's time.
    """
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
    output_times = model.moments.tolist() if problem.time else [None]
    rows = [
        (output_time, name, float(flows[state, n].sum()), experiment)
        for state, experiment in enumerate(["", *problem.experiments])
        for n, output_time in enumerate(output_times)
        for name, flows in budget.by_name.items()
        if budget.added_in[name] in (0, state)
    ]
    return replace(outcome, transient=transient_states(model.states.moments, states), budget=rows)
