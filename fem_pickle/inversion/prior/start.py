"""A fit of the hyperparameters starts from a first kernel, and restarts under each new one."""

from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import SolveError
from fem_pickle.fields.covariances.choice import covariance_builder
from fem_pickle.fields.kernels import Kernel
from fem_pickle.fields.links import Link
from fem_pickle.inversion.descent.continuation import Stage
from fem_pickle.inversion.descent.data_covariance import DataCovariance
from fem_pickle.inversion.descent.gaussian_map import (
    GaussianMap,
    Search,
    error_variances,
)
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.descent.tempering import rough_tolerance, tempering
from fem_pickle.inversion.prior.conditioned import ConditionedPrior, condition, is_dense
from fem_pickle.inversion.prior.evidence import Evidence, Hyperparameters
from fem_pickle.inversion.prior.hyperparameters import FIRST_MODEL_ERROR
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.problem import InverseProblem

# A linear model's estimate is trusted if it changes log_k by no more than this.
_FARTHEST = 4.0
# The share of their scales that the readings are allowed where a first estimate is judged.
_OPENING_ERROR = 0.1


class Start:
    """A start holds a first kernel and mean, and the readings' scales under them as `units`.

    Its methods are collective.
    """

    def __init__(
        self,
        problem: InverseProblem,
        kernel: Kernel,
        mean: float,
        link: Link | None = None,
        fits_sample_errors: bool = True,
    ) -> None:
        """Take a `link` if the samples are the facies' Gaussian pseudo-observations."""
        self.problem, self.kernel, self.mean, self.link = problem, kernel, mean, link
        self.fits_sample_errors = fits_sample_errors and len(problem.log_k) > 0
        cells = problem.cells
        self.build = covariance_builder(
            cells.centroids,
            cells.partition,
            kernel,
            is_dense(problem.prior, len(cells)),
            coarse=True,
        )
        self.conditioned = self.condition(problem, kernel, mean)
        self.units = self.conditioned.scales(problem)
        # The best estimate so far under the first kernel, and how many stages it has passed.
        self.representer_weights: Floats | None = None
        self.done = 0
        self.hyperparameters: Hyperparameters | None = None  # the likeliest at that estimate

    def without(self, outliers: Noise) -> "Start":
        """Return a fresh start from the prior mean, with these outliers discounted."""
        other = copy(self)
        other.problem = replace(outliers.added_to(self.problem), fits_errors=True)
        other.conditioned = other.condition(other.problem, self.kernel, self.mean)
        other.representer_weights, other.done, other.hyperparameters = None, 0, None
        return other

    def open_at(self, representer_weights: Floats) -> None:
        """Begin at this estimate if its posterior density exceeds that of the prior mean."""
        problem, prior = self.problem, self.conditioned
        search = Search(problem, prior.gaussian, prior.link)
        objective = GaussianMap(search, error_variances(problem, self.units, _OPENING_ERROR))
        before = objective.value(0 * representer_weights)
        with suppress(SolveError):
            if problem.comm.bcast(objective.value(representer_weights) < before):
                misfit = search.point(representer_weights).predicted - problem.readings.values
                met = [np.mean(misfit**2 / each.setting) < 1 for each in self.approach()[:-1]]
                self.representer_weights = representer_weights
                self.done = problem.comm.bcast(int(sum(met)))

    def condition(
        self,
        problem: InverseProblem,
        kernel: Kernel,
        mean: float,
        scales: Floats | None = None,
        final: bool = False,
    ) -> ConditionedPrior:
        """Return the conditioned prior, with a coarser and quicker covariance unless `final`."""
        found = condition(problem, kernel, mean, build=None if final else self.build, scales=scales)
        return replace(found, link=self.link or found.link)

    def approach(self) -> list[Stage[Floats]]:
        """Return the tempering stages that lead to a first rough estimate."""
        problem, link = self.problem, self.conditioned.link
        return tempering(
            problem,
            link,
            self.units,
            model_error=FIRST_MODEL_ERROR,
            tolerance=rough_tolerance(problem),
            most_steps=8,
        )

    def evidence(self, point: Linearisation, variation: Floats | float = 0.0) -> Evidence:
        """Return the marginal likelihood linearised at `point`, with the problem's stated errors.

        `variation` is each reading's change across its cell, which scales its representation error.
        """
        slopes = self._slopes_at_mean if self.problem.cells.are_layered else point.sensitivities
        point = point.posed_as(self.problem)
        point.sensitivities = slopes
        return Evidence(
            point,
            self.units,
            self.mean,
            self.problem.prior.mean is not None,
            self.build,
            variation,
        )

    @cached_property
    def _slopes_at_mean(self) -> Floats:
        """Return the Jacobian at the prior mean, which layered models use.

        The Jacobian at an estimate carries that estimate's pattern. Huge smooth changes of opposite
        sign in two layers would draw the pattern again, and so explain the readings in the linear
        model alone.
        """
        prior = self.conditioned
        return Linearisation(self.problem, prior.link, prior.gaussian.mean).sensitivities


def restart(covariance: DataCovariance, units: Floats, model_error: float) -> tuple[Floats, bool]:
    """Return representer weights under a new prior, and whether they stay near the old estimate.

    If not, they are zeros: heads that no field explains can throw a linear estimate any distance.
    """
    problem, partition = covariance.point.problem, covariance.partition
    representer_weights = covariance.representer_weights(
        problem.readings.values, error_variances(problem, units, model_error)
    )
    latent = covariance.prior.mean + partition.gather(
        covariance.prior.apply(partition.own(representer_weights))
    )
    is_near = partition.comm.bcast(bool(np.abs(latent - covariance.point.latent).max() < _FARTHEST))
    return representer_weights * is_near, is_near
