"""Hashes of a run's inputs, part by part, so that a message can say which one changed."""

import hashlib
import json
from collections.abc import Iterable

import numpy as np

from fem_pickle.base.settings import Settings
from fem_pickle.inversion.pipeline import Run

# Settings that a prepared ensemble does not depend on.
_AFTER_PREPARING = {"refine", "max_steps", "gamma", "residual", "subsample"}


def of_preparation(run: Run) -> dict[str, str]:
    """All that the prior and the ensemble depend on, but for the samples of u."""
    task, problem = run.task, run.task.problem
    terms = [*problem.terms, *(term for terms in problem.experiment_terms for term in terms)]
    # Single precision hides the last digits of face sizes, which differ between processors.
    amounts = [
        each for term in terms for each in (term.values, term.conductances) if each is not None
    ]
    return {
        "the mesh": _hash([problem.grid.points, problem.grid.vertices]),
        "the boundaries or sources": _hash(
            [np.array([term.kind for term in terms] + problem.experiments)]
            + [np.array([len(each) for each in problem.experiment_terms], dtype=int)]
            + [term.places for term in terms]
            + [each.astype(np.float32) for each in amounts]
        ),
        "the samples of log_k": _hash([task.log_k.cells, task.log_k.values, task.log_k.std]),
        "the observed experiments": _hash([np.unique(task.u.states)]),
        "the prior": _settings(run.prior),
        "the method or its settings": run.method.name + _settings(run.settings, _AFTER_PREPARING),
        "the seed": str(task.seed),
    }


def of_run(run: Run, prepared: str) -> dict[str, str]:
    """All that the estimate depends on. `prepared` identifies the prepared ensemble, if any."""
    u, ensemble = run.task.u, run.task.ensemble
    return of_preparation(run) | {
        "the method or its settings": run.method.name + _settings(run.settings),
        "the samples of u": _hash([u.cells, u.states, u.values, u.std]),
        "the given ensemble": _hash([] if ensemble is None else [ensemble]),
        "the prepared ensemble": prepared,
        "the folds": str(run.folds),
    }


def _hash(arrays: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(str(array.shape).encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _settings(settings: Settings, exclude: set[str] | None = None) -> str:
    """Without defaults, so that a setting added by a later release changes nothing."""
    given = settings.model_dump(mode="json", exclude_defaults=True, exclude=exclude)
    return json.dumps(given, sort_keys=True)
