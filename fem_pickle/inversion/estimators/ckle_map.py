"""cKLE-MAP: the MAP estimate under the whole conditioned Gaussian prior and the exact PDE."""

from pydantic import PositiveInt

from fem_pickle.base.arrays import Floats
from fem_pickle.base.settings import Settings
from fem_pickle.inversion.descent.gaussian_map import find_map
from fem_pickle.inversion.descent.tempering import SOFT_SLOPE, prior_spread, schedule
from fem_pickle.inversion.posterior.error_bars import fit_of_laplace
from fem_pickle.inversion.posterior.laplace import Laplace
from fem_pickle.inversion.prior.conditioned import Belief
from fem_pickle.inversion.problem import Fit, Task


class CkleMap(Settings):
    """The best estimate that the data allow, with no ensemble.

    Attributes:
        max_steps: Gauss-Newton steps in the last stage before the run counts as not converged.
    """

    max_steps: PositiveInt = 200


def estimate(task: Task, belief: Belief, settings: CkleMap) -> Fit:
    return refine(task, belief, belief.head_start, settings.max_steps, "ckle-map")


def refine(task: Task, belief: Belief, start: Floats | None, most_steps: int, stage: str) -> Fit:
    """The estimate from the multipliers `start`, timed and saved as `stage`."""
    field, partition = belief.field, task.partition
    with task.journal.stage(stage):
        spread, latent = prior_spread(task, belief), None
        if start is not None:
            latent = field.mean + partition.gather(field.apply(partition.own(start)))
        stages = schedule(task, belief, spread, latent, most_steps=most_steps)
        result = find_map(task, field, belief.steepened(SOFT_SLOPE), stages, start, saved_as=stage)
        laplace = Laplace(field, result.point, result.gain, result.objective.variances)
    fit = fit_of_laplace(task, belief, laplace)
    fit.converged, fit.history = result.converged, {stage: result.history}
    fit.details = {"steps": len(result.history)}
    return fit
