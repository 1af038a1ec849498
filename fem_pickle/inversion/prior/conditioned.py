"""The prior is conditioned on the samples of log_k once its hyperparameters are fitted."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.conditioned import ConditionedField
from fem_pickle.fields.covariances.choice import DENSE_CELLS, covariance_builder
from fem_pickle.fields.covariances.given import BlockCovariance, stored
from fem_pickle.fields.covariances.operators import Covariance
from fem_pickle.fields.covariances.scaled import ScaledCovariance, scaled
from fem_pickle.fields.joint import JointGaussian
from fem_pickle.fields.kernels import FAMILIES, Kernel
from fem_pickle.fields.links import Expit, Identity, Link
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.descent.gaussian_map import EXACT
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.prior.record import FirstGuess
from fem_pickle.inversion.prior.residual import ModelError
from fem_pickle.inversion.problem import FieldProblem, InverseProblem
from fem_pickle.models.digest import digest
from fem_pickle.models.interface import Simulation

type Builder = Callable[[Kernel], Covariance]


@dataclass(frozen=True)
class ConditionedPrior:
    """The model's parameters are link(latent), where `latent` has this Gaussian prior.

    Attributes:
        initial_weights: The representer weights of a rough MAP estimate, left by the kernel's fit.
        resolved: The prior's settings, with the fitted values filled in.
        held: For each field, a prior that fixes all that was fitted.
        first: What the fit of the hyperparameters started from, if there was one.
        noise: The fitted errors. Those of the samples of log_k are already in `gaussian`.
        residual: The prior of the equation's residual, whose weights end `initial_weights`.
        doubts_mean: Whether error bars include the uncertainty of a fitted mean.
    """

    gaussian: JointGaussian
    link: Link
    initial_weights: Floats | None = None
    resolved: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    held: Sequence[Prior] = ()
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


def builder_of(field: FieldProblem, metric: Kernel, coarse: bool = False) -> Builder:
    """Return the function that makes a field's covariance of a kernel: see `covariance_builder`."""
    if (given := field.covariance) is None:
        cells, dense = field.cells, is_dense(field.prior, len(field.cells))
        return covariance_builder(cells.centroids, cells.partition, metric, dense, coarse)
    return lambda kernel: (
        given
        if math.isclose(kernel.std, given.kernel.std, rel_tol=1e-5)
        else ScaledCovariance(given, np.full(len(given.points), kernel.std / given.kernel.std))
    )


def condition(
    problem: InverseProblem,
    kernels: Sequence[Kernel],
    means: Sequence[float],
    pseudo_observations: Floats | None = None,
    builders: Sequence[Builder] | None = None,
    scales: Floats | None = None,
) -> ConditionedPrior:
    """Return the prior conditioned on the samples of log_k, by simple kriging. Collective.

    Args:
        kernels, means: One of each for every unknown field.
        pseudo_observations: Values and error variances, (2, samples), to use in their place.
        builders: They make each field's covariance of its kernel, in place of the usual ones.
        scales: The factor on the std in each cell.
    """
    partition, samples, last = problem.cells.partition, problem.log_k, problem.last
    values, noise = (
        (samples.values, samples.std**2) if pseudo_observations is None else pseudo_observations
    )
    dense, basis = is_dense(problem.prior, len(problem.cells)), problem.mean_basis()
    is_plain = dense and len(kernels) == 1 and kernels[0].family in FAMILIES
    arrays = [
        samples.places,
        values,
        noise,
        basis.sum(axis=1),
        *([] if scales is None else [scales]),
    ]
    key = partition, *kernels, *means, digest(arrays), dense, None if is_plain else builders
    if partition.comm.allreduce(last.field is None or last.field[0] != key):
        last.field = None
        covariance = scaled(_covariance(problem, kernels, builders), scales)
        mean = problem.mean_field(means)
        parts = partition, covariance, mean, samples.places, values, noise, basis
        last.field = key, ConditionedField(*parts)
    field = last.field[1]  # type: ignore[index]
    return ConditionedPrior(JointGaussian(field, problem.partition), link_of(problem, kernels[0]))


def _covariance(
    problem: InverseProblem, kernels: Sequence[Kernel], builders: Sequence[Builder] | None
) -> Covariance:
    """Return the covariance of all fields, which are independent of each other."""
    fields, is_final = problem.fields, builders is None
    builders = builders or list(map(builder_of, fields, kernels))
    parts = [(f.entries, b(k)) for f, b, k in zip(fields, builders, kernels, strict=True)]
    if len(parts) == 1:
        return parts[0][1]
    joined = BlockCovariance(problem.cells.centroids, parts)
    return stored(joined) if is_final and is_dense(problem.prior, len(problem.cells)) else joined
