"""Judge whether chains have mixed, and compare the estimate's own intervals with their draws.

Draws have the shape (chains, draws) or (chains, draws, values).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import list_names
from fem_pickle.inversion.sampling.nuts import Nuts

# These limits are for the worst of many values. So many effective draws give a mean to a tenth of
# the std.
_MOST_R_HAT, _FEWEST_EFFECTIVE = 1.05, 100
_MOST_CUT_SHORT = 0.5


def mixing(drawn: Floats) -> tuple[Floats, Floats]:
    """Return each value's rank-normalised split R-hat, and its bulk effective sample size.

    The method is that of Vehtari, Gelman, Simpson, Carpenter and Bürkner, Bayesian Analysis 16,
    2021. A value that never varies has 1 and the number of draws. Too few draws give NaN.
    """
    from arviz_stats.base import array_stats

    count, half = drawn.shape[0] * drawn.shape[1], drawn.shape[1] // 2
    if len(drawn) == 1 and half:
        drawn = drawn[0, : 2 * half].reshape(2, half, *drawn.shape[2:])
    if drawn.shape[1] < 4:
        return np.full(drawn.shape[2:], np.nan), np.full(drawn.shape[2:], np.nan)
    is_fixed = np.ptp(drawn, axis=(0, 1)) == 0
    with np.errstate(all="ignore"):
        r_hat, sizes = array_stats.rhat(drawn, 0, 1), array_stats.ess(drawn, 0, 1)
    return np.where(is_fixed, 1.0, r_hat), np.where(is_fixed, count, sizes)


def chain_warnings(
    r_hat: dict[str, Floats], sizes: dict[str, Floats], statistics: dict[str, Any], settings: Nuts
) -> list[str]:
    """Return the reasons not to trust the chains, each with its remedy."""
    found, count = [], settings.chains * settings.draws
    worst = {name: np.max(each) for name, each in r_hat.items()}
    if named := [f"{name} {each:.2f}" for name, each in worst.items() if not each <= _MOST_R_HAT]:
        found.append(
            f"The chains disagree, with an R-hat above {_MOST_R_HAT}: {list_names(named)}. Do not "
            "rely on them. Take more draws and a longer warmup. If that does not help, the "
            "posterior may have several modes."
        )
    least = {name: np.min(each) for name, each in sizes.items()}
    if named := [f"{name} {each:.0f}" for name, each in least.items() if each < _FEWEST_EFFECTIVE]:
        found.append(
            f"The effective sample size is under {_FEWEST_EFFECTIVE}: {list_names(named)}. Take "
            "more draws."
        )
    if diverged := int(statistics["diverging"].sum()):
        failed = int(statistics["failed_solve"].sum())
        found.append(
            f"{diverged:,} of {count:,} transitions diverged, so the chains may miss a part of the "
            "posterior. Raise target_accept, to 0.95 or more."
            + f" In {failed:,} of them the model could not be solved, and such parameters count as "
            "impossible. If they are not, narrow the prior or help the solver." * (failed > 0)
        )
    if (cut := np.mean(statistics["n_steps"] >= 2**settings.max_depth - 1)) > _MOST_CUT_SHORT:
        found.append(
            f"{cut:.0%} of the trajectories were cut short by max_depth = {settings.max_depth}, "
            "which slows the mixing. Nearly exact readings do that: give them a realistic std, or "
            "raise max_depth."
        )
    return found


@dataclass(frozen=True)
class Comparison:
    """This says how far the estimate's own intervals are from those of the chains.

    Attributes:
        shift: The distance from the estimate to the chains' median, in the chains' stds.
        width: The width of the estimate's interval over that of the chains', at the same level.
        coverage: The share of the draws that the estimate's interval holds. For a field this is the
            mean over its values, and the other two are medians.
    """

    shift: float
    width: float
    coverage: float


def compare(drawn: Floats, stated: Floats, level: float) -> Comparison | None:
    """Compare draws with `stated`: the estimate, and the low and the high end of its interval.

    Values that are stated as NaN, or do not vary, are left out. If none remains, this gives None.
    """
    drawn = drawn.reshape(drawn.shape[0] * drawn.shape[1], -1)
    lower, median, upper = np.quantile(drawn, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    stated = stated.reshape(3, -1)
    if not (varies := (upper > lower) & ~np.isnan(stated[0])).any():
        return None
    drawn, (value, low, high) = drawn[:, varies], stated[:, varies]
    return Comparison(
        float(np.median(np.abs(value - median[varies]) / drawn.std(axis=0))),
        float(np.median((high - low) / (upper - lower)[varies])),
        float(np.mean((low <= drawn) & (drawn <= high))),
    )
