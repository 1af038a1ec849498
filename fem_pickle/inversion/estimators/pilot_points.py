"""Pilot points: log_k is kriged from the samples and from fitted values at a few more places."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from pydantic import PositiveInt

from fem_pickle.base.arrays import Floats
from fem_pickle.base.settings import Settings
from fem_pickle.fields.spacing import farthest_points
from fem_pickle.inversion.descent.continuation import Stage
from fem_pickle.inversion.descent.gaussian_map import find_map, unresolved_variances
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.descent.tempering import SOFT_SLOPE, schedule
from fem_pickle.inversion.posterior.error_bars import errors_around, fit_of_latent
from fem_pickle.inversion.prior.conditioned import Belief
from fem_pickle.inversion.problem import Fit, Task
from fem_pickle.numerics.partition import Partition


class PilotPoints(Settings):
    """Evenly spread pilot points, regularised by the prior and fitted to the exact PDE.

    Attributes:
        count: How many; by default twice the samples of u, between 100 and 500.
        max_steps: Gauss-Newton steps in the last stage before the run counts as not converged.
    """

    count: PositiveInt | None = None
    max_steps: PositiveInt = 200


@dataclass(frozen=True)
class _Kriged:
    """The part of a Gaussian field that its values at the pilot points determine."""

    mean: Floats
    basis: Floats  # a local stack, with standard normal coefficients
    partition: Partition

    def apply(self, local: Floats) -> Floats:
        return self.partition.sum(local @ self.basis.T) @ self.basis


def estimate(task: Task, belief: Belief, settings: PilotPoints) -> Fit:
    field, partition, link = belief.field, task.partition, belief.steepened(SOFT_SLOPE)
    room = max(1, partition.n_cells - len(task.log_k))
    count = min(settings.count or int(np.clip(2 * len(task.u), 100, 500)), room)
    with task.journal.stage("pilot-points"):
        pilots = farthest_points(task.problem.centroids, count, task.log_k.cells)
        columns = field.apply((pilots[:, None] == partition.cells).astype(float))
        among = partition.take(columns, pilots) + 1e-9 * belief.kernel.variance * np.eye(count)
        basis = scipy.linalg.solve_triangular(np.linalg.cholesky(among), columns, lower=True)
        kriged = _Kriged(field.mean, basis, partition)

        # What lies between the pilot points moves the heads too; it counts as their error.
        point = Linearisation(task, link, field.mean)
        structural = unresolved_variances(point, field, basis)
        stages = [
            Stage(
                {"variances": each.changes["variances"] + structural},
                each.tolerance,
                each.most_steps,
            )
            for each in schedule(
                task, belief, task.spread_of(point.u), most_steps=settings.max_steps
            )
        ]
        result = find_map(task, kriged, link, stages, saved_as="pilot-points")
    std = u_std = None
    if task.uncertainty:
        with task.journal.stage("uncertainty"):
            std, u_std = errors_around(task, belief, result.point.latent, result.point.u)
    fit = fit_of_latent(task, belief, result.point.latent, std)
    fit.u_std, fit.converged, fit.history = (
        u_std,
        result.converged,
        {"pilot-points": result.history},
    )
    fit.details = {"count": count, "steps": len(result.history)}
    return fit
