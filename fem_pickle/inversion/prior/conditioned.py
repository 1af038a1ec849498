"""The prior once it is resolved and conditioned on the samples of log_k."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.conditioned import ConditionedField
from fem_pickle.fields.covariances.choice import DENSE_CELLS, covariance_builder
from fem_pickle.fields.covariances.operators import Covariance
from fem_pickle.fields.covariances.scaled import scaled
from fem_pickle.fields.joint import JointGaussian
from fem_pickle.fields.kernels import Kernel
from fem_pickle.fields.links import Expit, Identity, Link
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.descent.gaussian_map import EXACT
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.inversion.store import Record
from fem_pickle.models.digest import digest
from fem_pickle.models.interface import Simulation


@dataclass(frozen=True)
class ConditionedPrior:
    """The model's parameters are link(gaussian)."""

    gaussian: JointGaussian
    link: Link
    # Those of a rough MAP estimate that choosing the kernel left behind.
    initial_multipliers: Floats | None = None
    resolved: Mapping[str, Any] = dataclasses.field(
        default_factory=dict
    )  # the settings, with what was fitted
    first: Record = dataclasses.field(default_factory=dict)  # what its search started from
    noise: Noise = dataclasses.field(default_factory=Noise)  # the samples' share is in `gaussian`
    doubts_mean: bool = False  # whether error bars count the doubt about a fitted mean
    opening: Record = dataclasses.field(default_factory=dict)  # what opened its search, if any

    @property
    def field(self) -> ConditionedField:
        return self.gaussian.field

    @property
    def kernel(self) -> Kernel:
        return self.field.covariance.kernel

    @property
    def least_error(self) -> float:
        """The share of their scales to which exact readings are fitted."""
        return max(EXACT, self.noise.least)

    def typical(self, problem: InverseProblem) -> Simulation:
        """The model's solution at the mean. Collective."""
        return problem.simulate(self.link(self.gaussian.mean))

    def scales(self, problem: InverseProblem) -> Floats:
        """The unit of each reading. Collective."""
        return problem.scales(self.typical(problem).states)


type Opening = Callable[[InverseProblem, RunContext, ConditionedPrior], Record]
"""A cheap first estimate under a prior: a record with its "multipliers"."""


def is_dense(prior: Prior, n_cells: int) -> bool:
    """Whether covariances are stored."""
    return n_cells <= DENSE_CELLS if prior.storage == "auto" else prior.storage == "dense"


def link_of(problem: InverseProblem, kernel: Kernel) -> Link:
    """From the Gaussian parameters to the model's."""
    facies, numbers = problem.prior.facies, len(problem.parameters.scalars)
    return Expit(*facies, kernel.std, numbers) if facies else Identity()


def condition(
    problem: InverseProblem,
    kernel: Kernel,
    mean: float,
    pseudo_observations: Floats | None = None,
    build: Callable[[Kernel], Covariance] | None = None,
    scales: Floats | None = None,
) -> ConditionedPrior:
    """Condition on the samples, or on `pseudo_observations`: their values and error variances."""
    points, partition, samples, prior = (
        problem.cells.centroids,
        problem.cells.partition,
        problem.log_k,
        problem.prior,
    )
    values, noise = (
        (samples.values, samples.std**2) if pseudo_observations is None else pseudo_observations
    )
    dense, last = is_dense(prior, len(points)), problem.last
    arrays = [samples.places, values, noise, *([] if scales is None else [scales])]
    key = partition, kernel, mean, digest(arrays), dense, None if dense else build
    if partition.comm.allreduce(last.field is None or last.field[0] != key):
        last.field = None
        covariance = (build or covariance_builder(points, partition, kernel, dense))(kernel)
        covariance = scaled(covariance, scales)
        last.field = (
            key,
            ConditionedField(partition, covariance, mean, samples.places, values, noise),
        )
    field = last.field[1]  # type: ignore[index]
    return ConditionedPrior(JointGaussian(field, problem.partition), link_of(problem, kernel))
