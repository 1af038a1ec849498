"""The prior once it is resolved and conditioned on the samples of log_k."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.conditioned import ConditionedField
from fem_pickle.fields.covariances.choice import DENSE_CELLS, covariance_builder
from fem_pickle.fields.covariances.operators import Covariance
from fem_pickle.fields.covariances.scaled import scaled
from fem_pickle.fields.kernels import Kernel
from fem_pickle.fields.links import Expit, Identity, Link
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.problem import Task


class Gaussian(Protocol):
    """What a MAP estimate needs of a Gaussian field."""

    @property
    def mean(self) -> Floats:
        """In every cell."""

    def apply(self, local: Floats) -> Floats:
        """The covariance times a local stack, or times one local field."""


@dataclass(frozen=True)
class Belief:
    """log_k = link(field)."""

    field: ConditionedField
    link: Link
    # The multipliers of a rough MAP estimate that choosing the kernel left behind.
    head_start: Floats | None = None

    @property
    def kernel(self) -> Kernel:
        return self.field.covariance.kernel

    def steepened(self, slope: float) -> Link:
        """The link with a slope in units of the latent std, if it has a slope."""
        if isinstance(self.link, Expit):
            return self.link.with_slope(slope / self.kernel.std)
        return self.link


def is_dense(prior: Prior, n_cells: int) -> bool:
    """Whether covariances are stored."""
    return n_cells <= DENSE_CELLS if prior.storage == "auto" else prior.storage == "dense"


def condition(
    task: Task,
    prior: Prior,
    kernel: Kernel,
    mean: float,
    stand_ins: Floats | None = None,
    build: Callable[[Kernel], Covariance] | None = None,
    scales: Floats | None = None,
) -> Belief:
    """Condition on the samples, or for facies on `stand_ins`: their values and error variances."""
    points, samples = task.problem.centroids, task.log_k
    values, noise = (samples.values, samples.std**2) if stand_ins is None else stand_ins
    build = build or covariance_builder(
        points, task.partition, kernel, is_dense(prior, len(points))
    )
    covariance = scaled(build(kernel), scales)
    field = ConditionedField(task.partition, covariance, mean, samples.cells, values, noise)
    return Belief(field, Expit(*prior.facies, 1.0) if prior.facies else Identity())
