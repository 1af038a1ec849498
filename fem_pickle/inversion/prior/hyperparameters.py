"""This module sets the kernel's hyperpriors, and selects among kernels by Bayes factors."""

import math
from dataclasses import replace

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.fitting import STD_BOUNDS
from fem_pickle.fields.kernels import FAMILIES, Family, Kernel
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.descent.gaussian_map import EXACT
from fem_pickle.inversion.prior.evidence import (
    ERRORS,
    MODEL_ERROR,
    Evidence,
    Hyperparameters,
    Range,
)
from fem_pickle.inversion.prior.varying_std import fit_varying_std
from fem_pickle.inversion.problem import InverseProblem

FIRST_MODEL_ERROR = 2e-3
# Where the estimate will fit the readings as stated, no kernel may win by calling them noise.
MOST_MODEL_ERROR = 3e-3
# Anisotropy, a nugget or a varying std needs this log Bayes factor for each parameter that it adds.
MIN_LOG_BAYES_FACTOR = 3.0
# With no sample of log_k, a larger std would only stand in for physics that the model lacks,
# and would predict erratically between wells that no test has linked.
_LARGEST_UNSAMPLED_STD = 2.5


def initial_hyperparameters(prior: Prior, kernel: Kernel, dim: int) -> Hyperparameters:
    """Return the hyperparameters of `kernel`, with those free that the prior leaves open."""
    logs = np.log(np.broadcast_to(kernel.lengths, dim))
    length = float(logs[:2].mean())
    values = {
        "std": math.log(kernel.std),
        "length": length,
        "stretch": float(logs[0] - length),
        "shear": 0.0,
        "height": float(logs[2] - length) if dim == 3 else 0.0,
        "nugget": math.log(kernel.nugget) if kernel.nugget else -math.inf,
        MODEL_ERROR: math.log(FIRST_MODEL_ERROR),
    }
    free = [MODEL_ERROR]
    if prior.std is None:
        free.append("std")
    if prior.nugget == "auto":
        free.append("nugget")
        values["nugget"] = max(values["nugget"], math.log(1e-3))
    if prior.length is None:
        free.append("length")
        if prior.anisotropic is True or (prior.angle is not None and prior.anisotropic == "auto"):
            free += _shape_names(prior, dim)
    return Hyperparameters(kernel.family, values, tuple(free), kernel.angle)


def ranges_for(problem: InverseProblem) -> dict[str, Range]:
    """Return the bounds and the hyperprior of each hyperparameter, on its logarithmic scale."""
    size = problem.cells.diameter
    cell = float(np.median(problem.cells.volumes ** (1 / problem.cells.dim)))
    shortest = math.log(min(cell, size / 10))
    largest_std = STD_BOUNDS[1] if len(problem.log_k) else _LARGEST_UNSAMPLED_STD
    return {
        "std": Range(math.log(STD_BOUNDS[0]), math.log(largest_std), centre=0.0, width=1.5),
        "length": Range(shortest, math.log(2 * size), centre=math.log(size / 6), width=1.5),
        "stretch": Range(-1.7, 1.7, width=1.0),
        "shear": Range(-1.7, 1.7, width=1.0),
        "height": Range(-5.0, 2.0, width=2.0),
        "nugget": Range(math.log(1e-8), math.log(STD_BOUNDS[1] ** 2)),
        MODEL_ERROR: Range(math.log(EXACT), math.log(MOST_MODEL_ERROR)),
    }


def extensions_of(prior: Prior, dim: int) -> list[dict[str, float]]:
    """Return the optional groups of hyperparameters, anisotropy and a nugget, with first values."""
    groups = []
    if prior.length is None and prior.anisotropic == "auto" and prior.angle is None and dim > 1:
        groups.append(dict.fromkeys(_shape_names(prior, dim), 0.0))
    if prior.nugget is None and prior.kernel == "auto":
        groups.append({"nugget": math.log(1e-3)})
    return groups


def _shape_names(prior: Prior, dim: int) -> list[str]:
    """Return the names of the hyperparameters that describe anisotropy."""
    names = ["stretch", "shear", "height"][: (0, 2, 3)[dim - 1]]
    return [name for name in names if name != "shear" or prior.angle is None]


def select_family(
    evidence: Evidence,
    best: Hyperparameters,
    known: dict[Family, Hyperparameters],
    ranges: dict[str, Range],
    log_evidences: dict[Family, float],
    penalty: float = 0.0,
) -> Hyperparameters:
    """Return the best kernel family, by a greedy search through smoother and then rougher ones.

    A step towards smoothness must raise the log marginal likelihood by `penalty`, and one towards
    roughness may lower it by as much. Each family that is tried is entered in `known`, as a start
    for later searches, and in `log_evidences`.
    """
    known[best.family] = best
    for direction in (1, -1):
        while 0 <= (index := FAMILIES.index(best.family) + direction) < len(FAMILIES):
            family = FAMILIES[index]
            if family in log_evidences:
                break
            if family in known and known[family].free == best.free:
                start = known[family]
            else:
                # A smoother kernel needs a shorter length for like data, and is hurt more by the
                # error of the linearisation.
                model_error = max(best.values[MODEL_ERROR], math.log(FIRST_MODEL_ERROR / 10))
                start = replace(best.with_values(**{MODEL_ERROR: model_error}), family=family)
                start = evidence.scan(start, 1.8**-direction, ranges)
            known[family] = trial = evidence.maximise(
                start, ranges, to_beat := best.score + direction * penalty
            )
            log_evidences[family] = trial.score
            if trial.score <= to_beat:
                break
            best = trial
    return best


def extend(
    evidence: Evidence,
    best: Hyperparameters,
    extensions: list[dict[str, float]],
    ranges: dict[str, Range],
) -> Hyperparameters:
    """Return `best` with each optional group whose log Bayes factor is large enough.

    The groups that are accepted are removed from `extensions`.
    """
    for extension in list(extensions):
        trial = replace(best.with_values(**extension), free=(*best.free, *extension))
        to_beat = best.score + MIN_LOG_BAYES_FACTOR * len(extension)
        if (trial := evidence.maximise(trial, ranges, to_beat)).score > to_beat:
            best = trial
            extensions.remove(extension)
    return best


def scales_of_std(
    problem: InverseProblem, evidence: Evidence, best: Hyperparameters, ranges: dict[str, Range]
) -> Floats | None:
    """Return the factor on the std in each cell, or None if the std is the same everywhere.

    A varying std counts as two hyperparameters: the size and the length of its changes.
    """
    prior = problem.prior
    if prior.varying_std is True:
        return fit_varying_std(problem, evidence, best, ranges["std"], -math.inf)
    # The factor scales the nugget too, which one that was given should be spared.
    is_open = prior.kernel == "auto" and prior.std is None and prior.nugget in (None, 0, "auto")
    if prior.varying_std == "auto" and is_open:
        return fit_varying_std(problem, evidence, best, ranges["std"], 2 * MIN_LOG_BAYES_FACTOR)
    return None


def are_close(first: Hyperparameters, second: Hyperparameters) -> bool:
    """Return whether two kernels are so alike that linearising again would change little."""
    if (first.family, first.free) != (second.family, second.free):
        return False
    names = [name for name in first.free if name not in (*ERRORS, "nugget")]
    return all(abs(first.values[name] - second.values[name]) < 0.2 for name in names)
