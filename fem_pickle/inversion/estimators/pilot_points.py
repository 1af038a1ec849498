"""The pilot-point method interpolates log_k from its samples and from fitted points."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from pydantic import PositiveInt

from fem_pickle.base.arrays import Floats
from fem_pickle.base.settings import Settings
from fem_pickle.fields.spacing import farthest_points
from fem_pickle.inversion.descent.gaussian_map import Search, find_map, unresolved_variances
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.descent.tempering import tempering
from fem_pickle.inversion.posterior.fit import Fit, fit_off_centre
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.numerics.partition import Partition


class PilotPoints(Settings):
    """Pilot points are spread evenly, regularised by the prior and fitted to the exact PDE.

    Attributes:
        count: How many; by default twice the samples of u, between 100 and 500.
        max_steps: Gauss-Newton steps in the last stage before the run counts as not converged.
    """

    count: PositiveInt | None = None
    max_steps: PositiveInt = 200


@dataclass(frozen=True)
class _Kriged:
    """This is the part of a Gaussian field that its values at the pilot points p determine.

    Its covariance is basisᵀ basis = C[:, p] C[p, p]⁻¹ C[p, :].
    """

    mean: Floats
    basis: Floats  # a local stack, with standard normal coefficients
    partition: Partition

    def apply(self, local: Floats) -> Floats:
        return self.partition.sum(local @ self.basis.T) @ self.basis

    def project(self, local: Floats) -> Floats:
        seen = self.partition.sum(local @ self.basis.T)
        return seen @ seen.T


def estimate(
    problem: InverseProblem, context: RunContext, prior: ConditionedPrior, settings: PilotPoints
) -> Fit:
    """Return the MAP estimate within the span of the pilot points."""
    gaussian, partition, link = prior.gaussian, problem.partition, prior.link
    room = max(1, len(problem.cells) - len(problem.log_k))
    count = min(settings.count or int(np.clip(2 * len(problem.readings), 100, 500)), room)
    with context.journal.stage("pilot-points"):
        pilots = farthest_points(problem.cells.centroids, count, problem.log_k.places)
        pilots = np.r_[pilots, np.arange(len(problem.cells), partition.size)]  # and every scalar
        columns = gaussian.apply((pilots[:, None] == partition.cells).astype(float))
        among = partition.take(columns, pilots) + 1e-9 * prior.kernel.variance * np.eye(len(pilots))
        basis = scipy.linalg.solve_triangular(np.linalg.cholesky(among), columns, lower=True)
        kriged = _Kriged(gaussian.mean, basis, partition)

        # What lies between the pilot points moves the heads too; it counts as their error.
        point = Linearisation(problem, link, gaussian.mean)
        structural = unresolved_variances(point, gaussian, basis)
        stages = tempering(
            problem, link, problem.scales(point.states), most_steps=settings.max_steps
        )
        stages = [replace(each, setting=each.setting + structural) for each in stages]
        result = find_map(Search(problem, kriged, link), context, stages, saved_as="pilot-points")
    with context.journal.stage("uncertainty"):
        fit = fit_off_centre(problem, context, prior, result.point.latent, result.point.states)
    fit.converged = result.converged
    fit.history = {"pilot-points": result.history}
    fit.details = {"count": count, "steps": len(result.history)}
    return fit
