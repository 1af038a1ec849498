"""The stages through which a MAP estimate is approached."""

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.links import Expit
from fem_pickle.inversion.descent.continuation import Stage
from fem_pickle.inversion.descent.gaussian_map import EXACT, error_variances
from fem_pickle.inversion.prior.conditioned import Belief
from fem_pickle.inversion.problem import Task

# The facies link's slope under the exact PDE, in units of the latent std. Steeper ones trap
# Gauss-Newton in local minima.
SOFT_SLOPE = 6.0
# A soft link cannot match the heads of sharp facies better than this share of their spread.
FACIES_SLACK = 3e-3
_SLACKS = (1e-1, 2e-2, 4e-3, 1e-3, 1e-4)
# A start that fits better may still lie far along the curved valley of fields that fit, through
# which Gauss-Newton crawls unless the valley is this wide.
_LEAST_MISFIT = 5e-3


def prior_spread(task: Task, belief: Belief) -> Floats:
    """The unit of each state: its spread under the prior mean."""
    return task.spread_of(task.solve(belief.steepened(SOFT_SLOPE)(belief.field.mean))[0])


def schedule(
    task: Task,
    belief: Belief,
    spread: Floats,
    start: Floats | None = None,
    *,
    slack: float = EXACT,
    tolerance: float = 1e-3,
    most_steps: int = 100,
) -> list[Stage]:
    """Stages down to `slack`, without those that the noise or the latent `start` makes idle."""
    link, units = belief.steepened(SOFT_SLOPE), spread[task.u.states]
    loosest = np.inf
    if start is not None:
        misfit = task.at_wells(task.solve(link(start))[0]) - task.u.values
        loosest = max(np.sqrt(np.mean((misfit / units) ** 2)), _LEAST_MISFIT)
    if isinstance(link, Expit):
        slack = max(slack, FACIES_SLACK)
    least = 1.5 * max(slack, (task.u.std / units).min())
    stages = [
        stage_at(task, spread, each, rough_tolerance(task), 8)
        for each in _SLACKS
        if least < each < loosest
    ]
    return [*stages, stage_at(task, spread, slack, tolerance, most_steps)]


def rough_tolerance(task: Task) -> float:
    """Near enough for a stage that another follows: the objective is about half the samples."""
    return max(2.0, len(task.u) / 10)


def stage_at(task: Task, spread: Floats, slack: float, tolerance: float, most_steps: int) -> Stage:
    """A stage with `slack` times their state's spread added to the samples' errors."""
    return Stage({"variances": error_variances(task, spread, slack)}, tolerance, most_steps)
