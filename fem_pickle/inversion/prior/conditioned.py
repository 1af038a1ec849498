"""The prior is conditioned on the samples of log_k once its hyperparameters are fitted."""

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
from fem_pickle.inversion.prior.record import FirstGuess
from fem_pickle.inversion.prior.residual import ModelError
from fem_pickle.inversion.problem import InverseProblem
from fem_pickle.models.digest import digest
from fem_pickle.models.interface import Simulation


@dataclass(frozen=True)
class ConditionedPrior:
    """The model's parameters are link(latent), where `latent` has this Gaussian prior.

    Attributes:
        initial_weights: The representer weights of a rough MAP estimate, left by the kernel's fit.
        resolved: The prior's settings, with the fitted values filled in.
        first: What the fit of the hyperparameters started from, if there was one.
        noise: The fitted errors. Those of the samples of log_k are already in `gaussian`.
        residual: The prior of the equation's residual, whose weights end `initial_weights`.
        doubts_mean: Whether error bars include the uncertainty of a fitted mean.
    """

    gaussian: JointGaussian
    link: Link
    initial_weights: Floats | None = None
    resolved: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    first: FirstGuess | None = None
    noise: Noise = dataclasses.field(default_factory=Noise)
    residual: ModelError | None = None
    doubts_mean: bool = False

    @property
    def field(self) -> ConditionedField:
        return self.gaussian.field

    @property
    def kernel(self) -> Kernel:
        return self.field.covariance.kernel

    @property
    def least_error(self) -> float:
        """Return the share of their scales to which exact readings are fitted."""
        return max(EXACT, self.noise.least)

    def with_residual(self, problem: InverseProblem) -> tuple[InverseProblem, "ConditionedPrior"]:
        """Return the problem and this prior with the residual among their scalar parameters."""
        if self.residual is None:
            return problem, self
        problem = self.residual.added_to(problem)
        gaussian = JointGaussian(self.field, problem.partition)
        return problem, dataclasses.replace(self, gaussian=gaussian, residual=None)

    def typical(self, problem: InverseProblem) -> Simulation:
        """Return the model's solution at the prior mean. Collective."""
        return problem.simulate(self.link(self.gaussian.mean))

    def scales(self, problem: InverseProblem) -> Floats:
        """Return the scale of each reading at the prior mean. Collective."""
        return problem.scales(self.typical(problem).states)


def is_dense(prior: Prior, n_cells: int) -> bool:
    """Return whether the prior covariance is stored as a dense matrix."""
    return n_cells <= DENSE_CELLS if prior.storage == "auto" else prior.storage == "dense"


def link_of(problem: InverseProblem, kernel: Kernel) -> Link:
    """Return the link function from the Gaussian parameters to the model's."""
    facies, n_scalars = problem.prior.facies, len(problem.parameters.scalars)
    return Expit(*facies, kernel.std, n_scalars) if facies else Identity()


def condition(
    problem: InverseProblem,
    kernel: Kernel,
    mean: float,
    pseudo_observations: Floats | None = None,
    build: Callable[[Kernel], Covariance] | None = None,
    scales: Floats | None = None,
) -> ConditionedPrior:
    """Return the prior conditioned on the samples of log_k, by simple kriging. Collective.

    Args:
        pseudo_observations: Values and error variances, (2, samples), to use in their place.
        build: Makes the covariance operator of a kernel, in place of the usual one.
        scales: The factor on the std in each cell.
    """
    points = problem.cells.centroids
    partition = problem.cells.partition
    samples = problem.log_k
    prior = problem.prior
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
