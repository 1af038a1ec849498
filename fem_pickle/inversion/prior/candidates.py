"""The kernels among which the evidence chooses, and the moves between them."""

import math
from dataclasses import replace

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.fitting import STD_BOUNDS
from fem_pickle.fields.kernels import FAMILIES, Family, Kernel
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.descent.gaussian_map import EXACT
from fem_pickle.inversion.prior.evidence import ERRORS, MODEL_ERROR, Candidate, Evidence, Range
from fem_pickle.inversion.prior.varying_std import fit_varying_std
from fem_pickle.inversion.problem import InverseProblem

FIRST_MODEL_ERROR = 2e-3
# Where the estimate will fit the readings as stated, no kernel may win by calling them noise.
MOST_MODEL_ERROR = 3e-3
# Anisotropy, a nugget or a varying std must raise the log evidence by this much per parameter.
PRICE = 3.0
# With no sample of log_k, a wilder field would only stand in for physics that the model lacks,
# and would predict erratically between wells that no test has linked.
_WILDEST_UNSAMPLED = 2.5


def first_candidate(prior: Prior, kernel: Kernel, dim: int) -> Candidate:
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
    return Candidate(kernel.family, values, tuple(free), kernel.angle)


def ranges_for(problem: InverseProblem) -> dict[str, Range]:
    size, cell = (
        problem.cells.diameter,
        float(np.median(problem.cells.volumes ** (1 / problem.cells.dim))),
    )
    shortest = math.log(min(cell, size / 10))
    wildest = STD_BOUNDS[1] if len(problem.log_k) else _WILDEST_UNSAMPLED
    return {
        "std": Range(math.log(STD_BOUNDS[0]), math.log(wildest), centre=0.0, width=1.5),
        "length": Range(shortest, math.log(2 * size), centre=math.log(size / 6), width=1.5),
        "stretch": Range(-1.7, 1.7, width=1.0),
        "shear": Range(-1.7, 1.7, width=1.0),
        "height": Range(-5.0, 2.0, width=2.0),
        "nugget": Range(math.log(1e-8), math.log(STD_BOUNDS[1] ** 2)),
        MODEL_ERROR: Range(math.log(EXACT), math.log(MOST_MODEL_ERROR)),
    }


def extensions_of(prior: Prior, dim: int) -> list[dict[str, float]]:
    """Groups of parameters that the evidence may switch on, with their starting values."""
    groups = []
    if prior.length is None and prior.anisotropic == "auto" and prior.angle is None and dim > 1:
        groups.append(dict.fromkeys(_shape_names(prior, dim), 0.0))
    if prior.nugget is None and prior.kernel == "auto":
        groups.append({"nugget": math.log(1e-3)})
    return groups


def _shape_names(prior: Prior, dim: int) -> list[str]:
    names = ["stretch", "shear", "height"][: (0, 2, 3)[dim - 1]]
    return [name for name in names if name != "shear" or prior.angle is None]


def climb_families(
    evidence: Evidence,
    best: Candidate,
    known: dict[Family, Candidate],
    ranges: dict[str, Range],
    scores: dict[Family, float],
    price: float = 0.0,
) -> Candidate:
    """Move to smoother families, or else to rougher ones, for as long as the evidence rises.

    Each step towards smoothness must raise it by `price`.
    """
    known[best.family] = best
    for direction in (1, -1):
        while 0 <= (index := FAMILIES.index(best.family) + direction) < len(FAMILIES):
            family = FAMILIES[index]
            if family in scores:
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
                start, ranges, to_beat := best.score + direction * price
            )
            scores[family] = trial.score
            if trial.score <= to_beat:
                break
            best = trial
    return best


def extend(
    evidence: Evidence,
    best: Candidate,
    extensions: list[dict[str, float]],
    ranges: dict[str, Range],
) -> Candidate:
    """Switch on the groups of parameters that earn their price, and take them off the list."""
    for extension in list(extensions):
        trial = replace(best.with_values(**extension), free=(*best.free, *extension))
        to_beat = best.score + PRICE * len(extension)
        if (trial := evidence.maximise(trial, ranges, to_beat)).score > to_beat:
            best = trial
            extensions.remove(extension)
    return best


def scales_of_std(
    problem: InverseProblem, evidence: Evidence, best: Candidate, ranges: dict[str, Range]
) -> Floats | None:
    """Its two parameters are the size and the length of the changes."""
    prior = problem.prior
    if prior.varying_std is True:
        return fit_varying_std(problem, evidence, best, ranges["std"], -math.inf)
    # The factor scales the nugget too, which one that was given should be spared.
    is_open = prior.kernel == "auto" and prior.std is None and prior.nugget in (None, 0, "auto")
    if prior.varying_std == "auto" and is_open:
        return fit_varying_std(problem, evidence, best, ranges["std"], 2 * PRICE)
    return None


def are_close(first: Candidate, second: Candidate) -> bool:
    """Whether linearising again would change little."""
    if (first.family, first.free) != (second.family, second.free):
        return False
    names = [name for name in first.free if name not in (*ERRORS, "nugget")]
    return all(abs(first.values[name] - second.values[name]) < 0.2 for name in names)
