"""The length of the latent field behind facies, chosen by the samples of log_k and u together.

A few dozen samples of facies often suggest too long a length. So smooth a field can then meet the
heads only by giving wide regions a log_k between the two facies, against its own samples.
"""

from dataclasses import replace

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.kernels import Kernel
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.descent.gaussian_map import find_map
from fem_pickle.inversion.descent.tempering import SOFT_SLOPE, prior_spread, schedule
from fem_pickle.inversion.posterior.error_bars import fit_of_latent
from fem_pickle.inversion.prior.conditioned import condition
from fem_pickle.inversion.problem import Task
from fem_pickle.inversion.store import Record

_SHORTENING = 0.7
_MOST_STEPS = 5
# This many samples at the edge of a body may fall on its wrong side.
_MOST_OVERRULED = 1


def shortened(task: Task, prior: Prior, kernel: Kernel, stand_ins: Floats) -> tuple[Kernel, Floats]:
    """The kernel and its MAP's multipliers. Collective.

    It shortens while the estimate overrules samples and the evidence rises. The evidence alone
    would go too far, since short lengths also make up for the soft link.
    """

    def weigh(step: int) -> tuple[Kernel, Record]:
        trial = replace(kernel, lengths=(kernel.lengths[0] * _SHORTENING**step,))
        name = f"prior-facies-{step}"
        return trial, task.store.cached(name, lambda: _evidence(task, prior, trial, stand_ins))

    best, found = weigh(0)
    for step in range(1, _MOST_STEPS + 1):
        if found["overruled"] <= _MOST_OVERRULED:
            break
        trial, result = weigh(step)
        if result["score"] < found["score"]:
            break
        best, found = trial, result
    return best, found["multipliers"]


def _evidence(task: Task, prior: Prior, kernel: Kernel, stand_ins: Floats) -> Record:
    """By Laplace's method for u, times the density of the Gaussian stand-ins for the facies."""
    belief = condition(task, prior, kernel, 0.0, stand_ins)
    field, spread = belief.field, prior_spread(task, belief)
    stages = schedule(task, belief, spread)
    result = find_map(task, field, belief.steepened(SOFT_SLOPE), stages)
    roots = np.r_[result.gain.root(result.objective.variances).diagonal(), field.root.diagonal()]
    at_samples = np.square(field.whiten(field.values)).sum() / 2
    misfit = result.objective.value(result.multipliers) + at_samples
    score = task.problem.comm.bcast(-float(misfit + np.log(roots).sum()))
    fit = fit_of_latent(task, belief, result.point.latent, None)
    overruled = int(np.count_nonzero(np.asarray(fit.overruled)))
    return {"score": score, "overruled": overruled, "multipliers": result.multipliers}
