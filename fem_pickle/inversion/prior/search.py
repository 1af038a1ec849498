"""The hyperparameters are fitted with the stated errors if those suffice, and else with more."""

from dataclasses import replace

import numpy as np

from fem_pickle.base.errors import SolveError
from fem_pickle.fields.kernels import Kernel
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.prior.conditioned import link_of
from fem_pickle.inversion.prior.errors.rounds import fit_with_errors
from fem_pickle.inversion.prior.errors.stated import check_stated_errors
from fem_pickle.inversion.prior.evidence import Hyperparameters
from fem_pickle.inversion.prior.joint_fit import JointFit, fit_jointly
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.prior.start import Start
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.inversion.store import Record, Store

# The largest factor that a varying std is likely to reach.
_LARGEST_FACTOR = 2.5


def start_of(problem: InverseProblem, first: Record) -> Start:
    """Return the start that a record describes.

    It has the "kernel", the "mean", whether the kernel is "held" fixed, and for facies the
    pseudo-observations as "stand_ins".
    """
    kernel, link = Kernel.of(first["kernel"]), None
    if (pseudo_observations := first.get("stand_ins")) is not None:
        (values, variances), link = pseudo_observations, link_of(problem, kernel)
        problem = replace(
            problem, log_k=replace(problem.log_k, values=values, std=np.sqrt(variances))
        )
    if link or first["held"]:
        problem = replace(
            problem,
            prior=held(problem.prior, kernel, first["mean"] if link else problem.prior.mean),
        )
    return Start(problem, kernel, first["mean"], link, fits_sample_errors=link is None)


def search_evidence(start: Start, context: RunContext, joint: bool = False) -> JointFit | None:
    """Return the fit of the kernel and the errors, by marginal likelihood. Collective.

    If the stated errors suffice, the result is None, unless `joint` asks for the kernel to be
    fitted to all data even so.
    """
    problem, opened = start.problem, (start.representer_weights, start.done)
    aside = replace(context, store=Store())
    if (verdict := _check_errors(start, context))["suffice"]:
        if not joint:
            return None
        fit = fit_jointly(start, context)
        # A smoother kernel shows errors that the first one could take for detail.
        if not (problem.fits_errors and fit.scatter.any()):
            return fit
    elif joint and "worth" in verdict and (exact := _with_outliers(start, context, verdict)):
        return exact
    # An estimate that took the data for exact is no start for errors.
    start.representer_weights, start.done = opened
    fit = fit_with_errors(start, context)
    # Data that could be exact may be so, once their outliers are discounted.
    outliers = fit.noise.outliers_alone()
    has_changed = outliers.at_centres or outliers.of_samples.any() or outliers.of_readings.any()
    if not has_changed or outliers.added_to(problem).reads_within_cells:
        return fit
    if exact := _if_exact(start.without(outliers), aside, outliers, None if joint else fit):
        return exact
    if not outliers.at_centres:
        return fit
    centred = Start(
        problem.at_centres(), start.kernel, start.mean, start.link, start.fits_sample_errors
    )
    fit = fit_with_errors(centred, aside)
    return replace(fit, noise=replace(fit.noise, at_centres=True))


def _with_outliers(start: Start, context: RunContext, verdict: Record) -> JointFit | None:
    """Return the fit of data that are exact but for some outliers, or None if they are not."""
    outliers, problem, near = Noise.of(verdict), start.problem, start.representer_weights
    # A sample may only lie where the ground varies more than a stationary std allows.
    if not outliers.of_readings.any() and verdict["worth"] < _LARGEST_FACTOR**2:
        fit, places = fit_jointly(start, context), problem.log_k.places[outliers.of_samples > 0]
        factor = 1.0 if fit.scales is None else fit.scales[places].min()
        if problem.comm.bcast(verdict["worth"] < factor**2 and not fit.scatter.any()):
            return fit
    again = start.without(outliers)
    if near is not None:
        again.open_at(near)
    return _if_exact(again, replace(context, store=Store()), outliers)


def _if_exact(
    start: Start, context: RunContext, outliers: Noise, fit: JointFit | None = None
) -> JointFit | None:
    """Return `fit`, or a new one, with only the outliers' errors. None means more are needed."""
    if not _check_errors(start, context)["suffice"]:
        return None
    fit = fit or fit_jointly(start, context)
    return None if fit.scatter.any() else replace(fit, noise=outliers)


def errors_of_readings(problem: InverseProblem, context: RunContext, record: Record) -> Noise:
    """Return the readings' fitted errors, with a record's kernel held fixed. Collective."""
    if not problem.fits_errors or len(problem.readings) == 0:
        return Noise()
    start = start_of(problem, record | {"held": True})
    start.fits_sample_errors = False
    fit = search_evidence(start, context)
    return fit.noise if fit else Noise()


def held(prior: Prior, kernel: Kernel, mean: float | None) -> Prior:
    """Return a prior that fixes every hyperparameter at that of `kernel`."""
    return Prior(
        kernel=kernel.family,
        length=kernel.lengths,
        angle=kernel.angle or None,
        std=kernel.std,
        mean=mean,
        nugget=kernel.nugget,
        storage=prior.storage,
    )


def _check_errors(start: Start, context: RunContext) -> Record:
    """Return the record of `check_stated_errors`, and move `start` on to its estimate."""
    if not start.problem.fits_errors or start.problem.reads_within_cells:
        return {"suffice": not start.problem.fits_errors}
    try:
        record = context.store.cached("errors-probe", lambda: check_stated_errors(start, context))
    except SolveError:
        return {"suffice": False}
    if "multipliers" in record:
        start.representer_weights, start.done = record["multipliers"], record["done"]
        start.hyperparameters = (
            Hyperparameters.of(record["candidate"]) if "candidate" in record else None
        )
    return record
