"""The homogeneous fit gives all cells one log_k, as in the classic analysis of a pumping test."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.base.settings import Settings
from fem_pickle.fields.conditioned import ConditionedField
from fem_pickle.fields.covariances.operators import Covariance
from fem_pickle.fields.fitting import MEAN_STD
from fem_pickle.fields.joint import JointGaussian
from fem_pickle.fields.kernels import Kernel
from fem_pickle.fields.links import Identity
from fem_pickle.inversion.descent.data_covariance import DataCovariance
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.homogeneous.least_squares import HomogeneousFit, fit_homogeneous
from fem_pickle.inversion.posterior.fit import Fit, fit_of_laplace
from fem_pickle.inversion.posterior.laplace import Laplace
from fem_pickle.inversion.posterior.predictions import estimate_numbers
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.models.spaces import ScalarParameter
from fem_pickle.numerics.partition import Partition

# Beyond this std of log_k, the readings have not set it.
_VAGUE = 2.0


class Uniform(Settings):
    """A uniform fit finds one log_k and the scalar parameters by least squares, with no prior."""


class _Constant(Covariance):
    """This is the covariance of a field that has the same random value in every cell."""

    name = "uniform"

    def apply(self, fields: Floats) -> Floats:
        return self.kernel.variance * fields.sum(axis=-1, keepdims=True) + 0 * fields

    def draw(self, generators: Sequence[np.random.Generator]) -> Floats:
        levels = [self.kernel.std * each.standard_normal() for each in generators]
        return np.outer(levels, np.ones(len(self.points)))

    def columns(self, partition: Partition, cells: Ints) -> Floats:
        return np.full((len(cells), len(partition.cells)), self.kernel.variance)


def check(problem: InverseProblem, _settings: Uniform) -> None:
    """Raise `InputError` if the prior has facies."""
    if len(problem.fields) > 1 or problem.trend is not None:
        raise InputError(
            "uniform fits one value of one field, with no mean that varies. Give each field a "
            "single zone, and use the default method."
        )
    if problem.prior.facies:
        raise InputError("uniform gives all cells one log_k, so it has no facies. Remove them.")


@dataclass(frozen=True, kw_only=True)
class UniformPrior(ConditionedPrior):
    """This prior keeps the homogeneous fit that gave it its errors."""

    fit: HomogeneousFit


def fitted_prior(problem: InverseProblem, context: RunContext) -> UniformPrior:
    """Return a wide prior for the one log_k, with the errors that the homogeneous fit leaves."""
    with context.journal.stage("uniform"):
        found = fit_homogeneous(problem)
    if found.level_std > _VAGUE:
        context.journal.warn(
            "The readings hardly set the level of log_k: that takes a known rate or a measured "
            "flow, or samples of log_k."
        )
    readings, samples, cells = problem.readings, problem.log_k, problem.cells
    kernel = Kernel("exponential", MEAN_STD, (1e6 * cells.diameter,), 0.0, 0.0)
    field = ConditionedField(
        cells.partition,
        _Constant(kernel, cells.centroids),
        float(found.values[0]),
        samples.places,
        samples.values,
        found.sample_variances,
    )
    added = np.maximum(found.variances - readings.std**2, 0)
    point = Linearisation(problem, Identity(), found.values)
    misfits = (point.predicted - readings.values)[(readings.places >= 0) & (found.misses == 0)]
    noise = Noise(
        constant=float(np.sqrt(np.mean(misfits**2))) if len(misfits) else 0.0,
        of_samples=found.sample_variances - samples.std**2,
        of_readings=added,
        reading_misses=found.misses,
        repeats=found.repeats,
    )
    return UniformPrior(JointGaussian(field, problem.partition), Identity(), noise=noise, fit=found)


def estimate(
    problem: InverseProblem, context: RunContext, prior: UniformPrior, _settings: Uniform
) -> Fit:
    """Return the homogeneous fit, with error bars from the model linearised there."""
    with context.journal.stage("uniform"):
        point = Linearisation(problem, prior.link, prior.fit.values)
        covariance = DataCovariance(point, prior.gaussian)
        laplace = Laplace(prior.gaussian, point, covariance, problem.readings.std**2)
    fit = fit_of_laplace(context, laplace)
    fit.converged, fit.history = prior.fit.converged, {"uniform": prior.fit.history}
    level, std = float(fit.log_k[0]), laplace.latent_std[[0, 0]]
    reported = (
        ScalarParameter("log_k", level, 1.0),
        ScalarParameter("k", math.exp(level), factor=math.e),
    )
    fit.summaries = estimate_numbers(reported, np.zeros(2), std, context.level)
    return fit
