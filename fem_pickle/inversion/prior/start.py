"""What every search of the evidence starts from, and how it moves on to a new prior."""

from dataclasses import replace

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.covariances.choice import covariance_builder
from fem_pickle.fields.kernels import Kernel
from fem_pickle.fields.links import Link
from fem_pickle.inversion.descent.continuation import Stage
from fem_pickle.inversion.descent.gaussian_map import DataCovariance, error_variances
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.descent.tempering import rough_tolerance, tempering
from fem_pickle.inversion.prior.candidates import FIRST_MODEL_ERROR
from fem_pickle.inversion.prior.conditioned import ConditionedPrior, condition, is_dense
from fem_pickle.inversion.prior.evidence import Evidence
from fem_pickle.inversion.problem import InverseProblem

# A linear model's estimate is trusted if it changes log_k by no more than this.
_FARTHEST = 4.0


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
        point.sensitivities  # noqa: B018  (computed once, for all who share the point)
        return Evidence(
            point.posed_as(self.problem),
            self.units,
            self.mean,
            self.problem.prior.mean is not None,
            self.build,
            variation,
        )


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
