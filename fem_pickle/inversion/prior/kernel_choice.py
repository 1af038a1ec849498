"""The kernel is fitted to the marginal likelihood, and its form is chosen by Bayes factors."""

import math
from dataclasses import replace

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.kernels import FAMILIES, Family
from fem_pickle.inversion.prior.evidence import Evidence, Hyperparameters, Range
from fem_pickle.inversion.prior.hyperparameters import MIN_LOG_BAYES_FACTOR
from fem_pickle.inversion.prior.start import Start
from fem_pickle.inversion.prior.varying_std import fit_varying_std
from fem_pickle.inversion.problem import InverseProblem

type Families = dict[Family, Hyperparameters]


def fit_kernel(
    start: Start,
    field: int,
    evidence: Evidence,
    at: Hyperparameters,
    ranges: dict[str, Range],
    earlier: Families,
    chooses_form: bool,
) -> tuple[Hyperparameters, Families]:
    """Return a field's best hyperparameters, and the best of each family that was tried.

    Args:
        earlier: The families' fits of the last round, from which the new ones start.
        chooses_form: Whether another family may be chosen.
    """
    prior, best = start.problem.fields[field].prior, evidence.maximise(at, ranges)
    families = {best.family: best}
    if chooses_form and prior.kernel == "auto":
        # Exact readings leave no doubt about the family, and fitted errors leave the most.
        doubt = 1.0 if best.has_errors else 0.75 * start.problem.readings.std.any()
        penalty = doubt * smoothness_penalty(
            start.kernels[field].std / start.problem.fields[field].unit
        )
        best = _best_family(evidence, best, ranges, earlier, families, penalty)
    return best, families


def smoothness_penalty(first_std: float) -> float:
    """Return the log Bayes factor that a smoother family needs, where the readings have errors.

    The evidence is linearised at an estimate that the last kernel shaped. The larger the std, the
    more that flatters a smooth kernel, whose error bars would be too narrow.
    """
    return 2 * max(1, first_std**2)


def _best_family(
    evidence: Evidence,
    best: Hyperparameters,
    ranges: dict[str, Range],
    earlier: Families,
    tried: Families,
    penalty: float,
) -> Hyperparameters:
    """Return the best family, by a greedy search through smoother and then rougher ones.

    A step towards smoothness must raise the log marginal likelihood by `penalty`, and one towards
    roughness may lower it by as much. Each fit is entered in `tried`.
    """
    for direction in (1, -1):
        while 0 <= (index := FAMILIES.index(best.family) + direction) < len(FAMILIES):
            if (family := FAMILIES[index]) in tried:
                break
            start = earlier.get(family)
            if start is None or start.free != best.free:
                # A smoother kernel needs a shorter length for like data.
                shorter = best.values["length"] - direction * math.log(1.8) * (
                    "length" in best.open
                )
                start = replace(best.with_values(length=shorter), family=family)
            to_beat = best.score + direction * penalty
            tried[family] = trial = evidence.maximise(start, ranges, to_beat)
            if trial.score <= to_beat:
                break
            best = trial
    return best


def scales_of_std(
    problem: InverseProblem, evidence: Evidence, best: Hyperparameters, std_prior: Range
) -> Floats | None:
    """Return the factor on the std in each cell, or None if the std is the same everywhere.

    A varying std counts as two hyperparameters: the size and the length of its changes.
    """
    prior = problem.prior
    if prior.varying_std is True:
        return fit_varying_std(problem, evidence, best, std_prior, -math.inf)
    # The factor scales the nugget too, which one that was given should be spared.
    is_open = prior.kernel == "auto" and prior.std is None and prior.nugget in (None, 0, "auto")
    if prior.varying_std == "auto" and is_open and len(problem.fields) == 1:
        return fit_varying_std(problem, evidence, best, std_prior, 2 * MIN_LOG_BAYES_FACTOR)
    return None


def are_close(first: Hyperparameters, second: Hyperparameters) -> bool:
    """Return whether two kernels are so alike that linearising again would change little."""
    if (first.family, first.open) != (second.family, second.open):
        return False
    return all(abs(first.values[n] - second.values[n]) < 0.2 for n in first.open if n != "nugget")
