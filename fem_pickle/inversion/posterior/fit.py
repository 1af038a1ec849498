"""Every estimator returns a `Fit`, which these functions make from the Gaussian parameters."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Bools, Floats
from fem_pickle.fields.links import Link
from fem_pickle.inversion.descent.data_covariance import covariance_at
from fem_pickle.inversion.descent.gaussian_map import error_variances
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.posterior.laplace import Laplace
from fem_pickle.inversion.posterior.predictions import Estimated
from fem_pickle.inversion.posterior.randomised import Sampler
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.problem import InverseProblem, RunContext


@dataclass
class Fit:
    """A fit is an estimator's result, whole on every rank."""

    log_k: Floats
    scores: Floats  # the standardised values of the scalar parameters
    converged: bool = True
    # Where the method has states of its own that are not the model's solution. NaN where it is.
    u: Floats | None = None
    log_k_std: Floats | None = None
    scores_std: Floats | None = None
    u_std: Floats | None = None
    probability: Floats | None = None  # of the first facies
    overruled: Bools | None = None  # the samples of facies where the latent field has the other
    laplace: Laplace | None = None  # where it describes this estimate's own errors
    nearby: Laplace | None = None  # else one that is linearised at it, if that was made
    details: dict[str, Any] = field(default_factory=dict)  # settings as resolved, and diagnostics
    history: dict[str, list[float]] = field(default_factory=dict)  # the objective at each step
    spectra: dict[str, list[float]] = field(default_factory=dict)
    starts: Floats | None = None  # (starts, cells), where log_k is the mean of several
    summaries: list[Estimated] = field(default_factory=list)  # scalars that describe the field
    unrefined: "Fit | None" = None
    pickle: Any = None  # the `PickleSolution`, where this is PICKLE's own estimate
    sampler: Sampler | None = None  # of realisations, if the method has its own
    cost: dict[str, float] = field(default_factory=dict)  # of the run so far, when unrefined

    @property
    def values(self) -> Floats:
        """Return the model's parameters: log_k, and then the standardised scalars."""
        return np.r_[self.log_k, self.scores]


def fit_of_latent(
    problem: InverseProblem, link: Link, latent: Floats, std: Floats | None = None
) -> Fit:
    """Return the fit that the link makes of Gaussian parameters and their std."""
    in_cells, scalars = problem.parameters.split(latent)
    cells_std, scores_std = (None, None) if std is None else problem.parameters.split(std)
    found = link.decide(in_cells, cells_std, problem.log_k.places, problem.log_k.values)
    return Fit(
        found.log_k,
        scalars,
        log_k_std=found.std,
        scores_std=scores_std,
        probability=found.probability,
        overruled=found.overruled,
    )


def fit_of_laplace(context: RunContext, laplace: Laplace) -> Fit:
    """Return the fit at a posterior's point of linearisation, with its stds if they are wanted."""
    point = laplace.point
    if context.uncertainty:
        with context.journal.stage("uncertainty"):
            fit = fit_of_latent(point.problem, point.link, point.latent, laplace.latent_std)
            fit.u_std = laplace.u_std(context.seed)
    else:
        fit = fit_of_latent(point.problem, point.link, point.latent)
    fit.laplace = laplace
    return fit


def fit_off_centre(
    problem: InverseProblem, context: RunContext, prior: ConditionedPrior, latent: Floats, u: Floats
) -> Fit:
    """Return a fit that is not the posterior's mode, with the RMS errors to expect of it.

    They are the std of the posterior linearised at the estimate, together with the distance to that
    posterior's mean. A NaN in `u` stands for the model's solution.
    """
    if not context.uncertainty:
        return fit_of_latent(problem, prior.link, latent)
    point, readings = Linearisation(problem, prior.link, latent), problem.readings
    # The linear model's own error is a fraction of the misfit that it has to bridge.
    at_points = readings.places >= 0
    bridged = (point.predicted - readings.values) ** 2 - readings.std**2
    if at_points.any():
        bridged[at_points] = bridged[at_points].mean()
    variances = (
        error_variances(problem, problem.scales(point.states), prior.least_error)
        + np.maximum(bridged, 0) / 100
    )
    laplace = Laplace(
        prior.gaussian,
        point,
        covariance_at(point, prior.gaussian, variances),
        variances,
        doubts_mean=prior.doubts_mean,
    )
    shift = laplace.mean() - latent
    moved = point.responses(problem.partition.own(shift)[None], np.arange(len(u)))[0]
    u_shift = problem.states.partition.gather(moved) + np.nan_to_num(point.states - u)
    fit = fit_of_latent(problem, prior.link, latent, np.hypot(laplace.latent_std, shift))
    fit.u_std, fit.nearby = np.hypot(laplace.u_std(context.seed, exact=False), u_shift), laplace
    return fit
