"""The paper's MAP baseline: a value of log_k for each cell, under H1 or TV regularisation."""

from typing import Literal

import numpy as np
from pydantic import PositiveFloat, PositiveInt

from fem_pickle.base.arrays import Floats
from fem_pickle.base.settings import Auto, Settings
from fem_pickle.inversion.descent.continuation import Stage, continue_through
from fem_pickle.inversion.estimators.cellwise.objective import CellwiseObjective
from fem_pickle.inversion.problem import Fit, Task

_PAPER_GAMMA = 1e-6
# Total variation is rounded off below jumps of this size, reached in stages.
_SMOOTHINGS = (0.3, 0.1, 0.03)
_LOOSEST, _TIGHTEST = 1e3, 1e-3


class Map(Settings):
    """Least squares at the wells plus γ × the roughness of log_k.

    Attributes:
        gamma: A number weighs against squared misfits, each divided by its std² if it has one.
            "auto" is the paper's 1e-6 with u in units of its range, or, where samples have errors,
            the largest γ that fits them to those errors.
        max_steps: Gauss-Newton steps in a stage before the run counts as not converged.
    """

    regularization: Literal["h1", "tv"] = "h1"
    gamma: PositiveFloat | Auto = "auto"
    max_steps: PositiveInt = 300


def estimate(task: Task, level: float, settings: Map) -> Fit:
    """From a uniform field of log_k = `level`."""
    stds = task.log_k.std, task.u.std
    is_noisy = any(std.any() for std in stds)
    units = [1.0, 1.0]
    if settings.gamma == "auto":
        units[1] = float(np.ptp(np.r_[task.problem.network.levels, task.u.values])) or 1.0
        # Beside samples with errors, the exact ones weigh as they do in the paper against γ = 1.
        units = [unit * (_PAPER_GAMMA**0.5 if is_noisy else 1) for unit in units]
    first, second = (
        np.where(std > 0, std, unit) ** -2 for std, unit in zip(stds, units, strict=True)
    )
    objective = CellwiseObjective(task, settings.regularization, (first, second), level)
    start = np.full(task.partition.n_cells, level)

    with task.journal.stage("map"):
        gamma = _PAPER_GAMMA if settings.gamma == "auto" else settings.gamma
        if settings.gamma == "auto" and is_noisy:
            gamma, start = _by_discrepancy(task, objective, start)
            stages = []
        else:
            # Large weights on a poor start would throw the first steps far off.
            direct, heads = objective.misfits(start)
            loosest = max(gamma, (first @ direct**2 + second @ heads**2) / 1e3)
            gammas = gamma * 30.0 ** np.arange(int(np.log(loosest / gamma) / np.log(30)), 0, -1)
            stages = [Stage({"gamma": each}, 0, 5, 0.05) for each in gammas]
        for smoothing in _SMOOTHINGS if objective.is_tv else _SMOOTHINGS[:1]:
            stages.append(Stage({"gamma": gamma, "smoothing": smoothing}, 1e-9, 15, 1e-3))
        stages[-1] = Stage(stages[-1].changes, 1e-9, settings.max_steps, 1e-6)
        minimum = continue_through(task, objective, start, stages, saved_as="map")
    details = {"gamma": gamma, "steps": len(minimum.history)}
    return Fit(minimum.x, minimum.converged, details=details, history={"map": minimum.history})


def _by_discrepancy(task: Task, objective: CellwiseObjective, x: Floats) -> tuple[float, Floats]:
    """Lower γ until the samples that have errors are fitted to them."""
    std = np.r_[task.log_k.std, task.u.std]
    smoothing = _SMOOTHINGS[-1]
    gamma, before = _LOOSEST, None
    for index in range(100):
        stage = Stage({"gamma": gamma, "smoothing": smoothing}, 0, 10, 1e-3)
        x = continue_through(task, objective, x, [stage], saved_as=f"map-search-{index}").x
        misfit = np.concatenate(objective.misfits(x))[std > 0] / std[std > 0]
        excess = task.problem.comm.bcast(float(np.log(np.mean(misfit**2) + 1e-300)))
        if excess <= 0:
            return (gamma if before is None else gamma * 3 ** (excess / (excess - before))), x
        if gamma <= _TIGHTEST:
            break
        gamma, before = gamma / 3, excess
    task.journal.warn("MAP cannot fit the samples to their stated errors. Check their std.")
    return gamma, x
