"""Hash the inputs of a run part by part, so that a message can say which part changed.

The names of the parts are stored with checkpoints, and so must keep their spelling.
"""

import json

import numpy as np

from fem_pickle.base.settings import Settings
from fem_pickle.inversion.plan import RunPlan
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.models.digest import digest
from fem_pickle.models.observations.data import FIRST_EXPRESSION

# Settings that a prepared ensemble does not depend on.
_AFTER_PREPARING = {"refine", "max_steps", "gamma", "residual", "subsample"}


def of_preparation(problem: InverseProblem, context: RunContext, plan: RunPlan) -> dict[str, str]:
    """Return the hashes of what the prior and the ensemble depend on, except observed u."""
    samples = problem.log_k
    return problem.model.fingerprint() | {
        "the samples of log_k": digest([samples.places, samples.values, samples.std]),
        "the observed experiments": digest([np.unique(problem.readings.states)]),
        "the prior": _priors(problem),
        "the method or its settings": plan.method(problem).name
        + _settings(plan.settings, _AFTER_PREPARING),
        "the seed": str(context.seed),
        "observations.errors": "auto" if problem.fits_errors else "given",
    }


def of_run(
    problem: InverseProblem, context: RunContext, plan: RunPlan, prepared: str
) -> dict[str, str]:
    """Return the hashes of all inputs of the estimate. `prepared` identifies any such ensemble."""
    u, ensemble = problem.readings, problem.ensemble
    times = [u.times] if np.isfinite(u.times).any() else []
    read = [u.components] if (u.components >= FIRST_EXPRESSION).any() else []
    return of_preparation(problem, context, plan) | {
        "the method or its settings": plan.method(problem).name + _settings(plan.settings),
        "the samples of u": digest([u.places, u.states, u.values, u.std, *times, *read]),
        "the places of the samples of u": digest([u.points, u.names[u.places < 0].astype(str)]),
        "the given ensemble": digest([] if ensemble is None else [ensemble]),
        "the prepared ensemble": prepared,
        "observations.model_error": "auto" if problem.fits_model_error else "none",
        "the folds": str(plan.folds),
    }


def _priors(problem: InverseProblem) -> str:
    """Return the priors' settings, with a hash of any mean or covariance of the user's own."""
    own = [] if problem.trend is None else [problem.trend]
    for each in filter(None, problem.covariances):
        probed = each.apply(np.cos(np.arange(len(each.points)))[None])[
            0, :: len(each.points) // 8 + 1
        ]
        own.append(np.array([float(f"{value:.3e}") for value in probed]))  # whatever the round-off
    settings = " ".join(_settings(each.prior) for each in problem.fields)
    return settings + (digest(own) if own else "")


def _settings(settings: Settings, exclude: set[str] | None = None) -> str:
    """Return settings as JSON without their defaults, so that a new setting changes nothing."""
    given = settings.model_dump(mode="json", exclude_defaults=True, exclude=exclude, warnings=False)
    return json.dumps(given, sort_keys=True)
