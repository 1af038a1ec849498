"""Run a forward solve of any problem, with its water budget and its predictions."""

import time
from collections.abc import Sequence

from fem_pickle.base.arrays import Floats
from fem_pickle.io.results.outcome import Outcome, Reference, with_run
from fem_pickle.io.results.summary import errors, header
from fem_pickle.models.binding.predictions import predictor
from fem_pickle.models.observations.data import Prediction
from fem_pickle.models.problem import Problem


def solve_forward(
    problem: Problem,
    log_k: Floats,
    reference: Reference | None,
    notes: list[str],
    predictions: Sequence[Prediction] = (),
) -> Outcome:
    """Solve for a given log_k, and return the outcome. Collective.

    If the problem has no output times, the states are those at the last prediction's time.
    """
    started, run = time.perf_counter(), problem.forward_run(log_k, predictions)
    u, warnings, predicted = run.u[:, -1], [*notes, *run.warnings], []
    if predictions:
        model, names = predictor(problem, run.model, predictions), [p.name for p in predictions]
        predicted = model.simulate(run.values).predicted.tolist()
        warnings += model.observation_warnings(run.values, names)
    summary = header(problem, "forward") | {
        "converged": True,
        "warnings": [*warnings, *problem.warnings()],
        "mesh": problem.describe_mesh(),
        "settings": {"solver": problem.describe_solver()},
        "budget": run.budget.summary(0),
        "experiment_budgets": {
            name: run.budget.summary(state) for state, name in enumerate(problem.experiments, 1)
        },
        "predictions": [
            {"name": each.name, "value": v, "std": 0.0, "low": v, "high": v, "prior_std": 0.0}
            for each, v in zip(predictions, predicted, strict=True)
        ],
        "seconds": {"total": time.perf_counter() - started},
    }
    if reference is not None:
        summary["errors"] = errors(log_k, u[0], reference)
    return with_run(Outcome(problem, log_k, u, summary, reference=reference), run)
