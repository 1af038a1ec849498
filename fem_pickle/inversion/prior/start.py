"""What every search of the evidence starts from, and how it moves on to a new prior."""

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
from fem_pickle.inversion.prior.candidates import FIRST_MODEL_ERROR
from fem_pickle.inversion.prior.conditioned import ConditionedPrior, condition, is_dense
from fem_pickle.inversion.prior.evidence import Candidate, Evidence
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.problem import InverseProblem

# A linear model's estimate is trusted if it changes log_k by no more than this.
_FARTHEST = 4.0
# The share of their scales that the readings are allowed where a first estimate is judged.
_OPENING_ERROR = 0.1


class Start:
    """A first kernel and mean, with the units of the readings under them. Collective."""

    def __init__(
        self,
        problem: InverseProblem,
        kernel: Kernel,
        mean: float,
        link: Link | None = None,
        doubts_samples: bool = True,
    ) -> None:
        """`problem` has Gaussian samples: with a `link`, those that stand for the facies."""
        self.problem, self.kernel, self.mean, self.link = problem, kernel, mean, link
        self.doubts_samples, cells = doubts_samples and len(problem.log_k) > 0, problem.cells
        self.build = covariance_builder(
            cells.centroids,
            cells.partition,
            kernel,
            is_dense(problem.prior, len(cells)),
            coarse=True,
        )
        self.conditioned = self.condition(problem, kernel, mean)
        self.units = self.conditioned.scales(problem)
        # Those of the best estimate so far under the first kernel, and the stages that it has done.
        self.multipliers: Floats | None = None
        self.done = 0
        self.candidate: Candidate | None = None  # the kernel that the evidence prefers there

    def without(self, slips: Noise) -> "Start":
        """The same, from the prior's mean, for data whose outliers are discounted."""
        other = copy(self)
        other.problem = replace(slips.added_to(self.problem), fits_errors=True)
        other.conditioned = other.condition(other.problem, self.kernel, self.mean)
        other.multipliers, other.done, other.candidate = None, 0, None
        return other

    def open_at(self, multipliers: Floats) -> None:
        """Begin at this estimate, if the exact equation finds it better than the prior's mean."""
        problem, prior = self.problem, self.conditioned
        search = Search(problem, prior.gaussian, prior.link)
        objective = GaussianMap(search, error_variances(problem, self.units, _OPENING_ERROR))
        before = objective.value(0 * multipliers)
        with suppress(SolveError):
            if problem.comm.bcast(objective.value(multipliers) < before):
                misfit = search.point(multipliers).predicted - problem.readings.values
                met = [np.mean(misfit**2 / each.setting) < 1 for each in self.approach()[:-1]]
                self.multipliers, self.done = multipliers, problem.comm.bcast(int(sum(met)))

    def condition(
        self,
        problem: InverseProblem,
        kernel: Kernel,
        mean: float,
        scales: Floats | None = None,
        final: bool = False,
    ) -> ConditionedPrior:
        """With the quicker covariance of the search, unless it is `final`."""
        found = condition(problem, kernel, mean, build=None if final else self.build, scales=scales)
        return replace(found, link=self.link or found.link)

    def approach(self) -> list[Stage[Floats]]:
        """The stages to a first rough estimate."""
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
        """For the problem's stated errors, at a point that other errors may have led to."""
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
        """An estimate's own slopes carry its pattern.

        Huge smooth changes of opposite sign in two layers would draw that pattern again, and so
        explain the readings in the linear model alone.
        """
        prior = self.conditioned
        return Linearisation(self.problem, prior.link, prior.gaussian.mean).sensitivities


def restart(covariance: DataCovariance, units: Floats, model_error: float) -> tuple[Floats, bool]:
    """Multipliers under a new prior that give a field near the old estimate, or else zeros.

    Heads that no field explains would throw the linear model's estimate arbitrarily far.
    """
    problem, partition = covariance.point.problem, covariance.partition
    multipliers = covariance.multipliers(
        problem.readings.values, error_variances(problem, units, model_error)
    )
    latent = covariance.prior.mean + partition.gather(
        covariance.prior.apply(partition.own(multipliers))
    )
    is_near = partition.comm.bcast(bool(np.abs(latent - covariance.point.latent).max() < _FARTHEST))
    return multipliers * is_near, is_near
