"""The search of the evidence: with the stated errors if they suffice, and else with fitted ones."""

from dataclasses import replace

import numpy as np

from fem_pickle.base.errors import SolveError
from fem_pickle.fields.kernels import Kernel
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.prior.conditioned import link_of
from fem_pickle.inversion.prior.errors.probe import probe
from fem_pickle.inversion.prior.errors.rounds import fit_with_errors
from fem_pickle.inversion.prior.joint_fit import JointFit, fit_jointly
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.prior.start import Start
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.inversion.store import Record, Store


def start_of(problem: InverseProblem, first: Record) -> Start:
    """From a record of the "kernel", the "mean", whether they are "held", and any "stand_ins"."""
    kernel, link = Kernel.of(first["kernel"]), None
    if (pseudo_observations := first.get("stand_ins")) is not None:
        (values, variances), link = pseudo_observations, link_of(problem, kernel)
        problem = replace(
            problem, log_k=replace(problem.log_k, values=values, std=np.sqrt(variances))
        )
    if link or first["held"]:
        problem = replace(
            problem,
            prior=_held(problem.prior, kernel, first["mean"] if link else problem.prior.mean),
        )
    return Start(problem, kernel, first["mean"], link, doubts_samples=link is None)


def search_evidence(start: Start, context: RunContext, joint: bool = False) -> JointFit | None:
    """Under the stated errors there is no search, unless it is to be `joint`. Collective."""
    problem, opened = start.problem, start.multipliers
    if _stated_errors_suffice(start, context):
        if not joint:
            return None
        fit = fit_jointly(start, context)
        # A smoother kernel shows errors that the first one could take for detail.
        if not (problem.fits_errors and fit.scatter.any()):
            return fit
    start.multipliers = opened  # an estimate that took the data for exact is no start for errors
    fit = fit_with_errors(start, context)
    # Data that could be exact may be so, once their outliers are discounted.
    slips = fit.noise.outliers_alone()
    rest = replace(slips.added_to(problem), fits_errors=True)
    has_changed = slips.at_centres or slips.of_samples.any() or slips.of_readings.any()
    if not has_changed or rest.reads_within_cells:
        return fit
    again, aside = (
        Start(rest, start.kernel, start.mean, start.link, start.doubts_samples),
        replace(context, store=Store()),
    )
    if _stated_errors_suffice(again, aside):
        exact = fit_jointly(again, aside) if joint else fit
        if not exact.scatter.any():
            return replace(exact, noise=slips)
    if not slips.at_centres:
        return fit
    centred = Start(
        problem.at_centres(), start.kernel, start.mean, start.link, start.doubts_samples
    )
    fit = fit_with_errors(centred, aside)
    return replace(fit, noise=replace(fit.noise, at_centres=True))


def errors_of_readings(problem: InverseProblem, context: RunContext, record: Record) -> Noise:
    """Under the prior of a record, with the samples' errors as they stand. Collective."""
    if not problem.fits_errors or len(problem.readings) == 0:
        return Noise()
    start = start_of(problem, record | {"held": True})
    start.doubts_samples = False
    fit = search_evidence(start, context)
    return fit.noise if fit else Noise()


def _held(prior: Prior, kernel: Kernel, mean: float | None) -> Prior:
    """A prior that leaves nothing of the kernel open."""
    return Prior(
        kernel=kernel.family,
        length=kernel.lengths,
        std=kernel.std,
        mean=mean,
        nugget=kernel.nugget,
        storage=prior.storage,
    )


def _stated_errors_suffice(start: Start, context: RunContext) -> bool:
    """If they do, the start moves on to the probe's estimate. Between centres they cannot."""
    if not start.problem.fits_errors:
        return True
    if start.problem.reads_within_cells:
        return False
    try:
        record = context.store.cached("errors-probe", lambda: probe(start, context))
    except SolveError:
        return False
    if "multipliers" in record:
        start.multipliers, start.done = record["multipliers"], record["done"]
    return record["suffice"]
