"""The search of the evidence: with the stated errors if they suffice, and else with fitted ones."""

from dataclasses import replace

import numpy as np

from fem_pickle.base.errors import SolveError
from fem_pickle.fields.kernels import Kernel
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.prior.conditioned import link_of
from fem_pickle.inversion.prior.errors.probe import probe
from fem_pickle.inversion.prior.errors.rounds import fit_with_errors
from fem_pickle.inversion.prior.evidence import Candidate
from fem_pickle.inversion.prior.joint_fit import JointFit, fit_jointly
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.prior.start import Start
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.inversion.store import Record, Store

# The largest factor that a varying std is likely to reach.
_WILDEST = 2.5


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
            prior=held(problem.prior, kernel, first["mean"] if link else problem.prior.mean),
        )
    return Start(problem, kernel, first["mean"], link, doubts_samples=link is None)


def search_evidence(start: Start, context: RunContext, joint: bool = False) -> JointFit | None:
    """Under the stated errors there is no search, unless it is to be `joint`. Collective."""
    problem, opened = start.problem, (start.multipliers, start.done)
    aside = replace(context, store=Store())
    if (verdict := _probe(start, context))["suffice"]:
        if not joint:
            return None
        fit = fit_jointly(start, context)
        # A smoother kernel shows errors that the first one could take for detail.
        if not (problem.fits_errors and fit.scatter.any()):
            return fit
    elif joint and "worth" in verdict and (exact := _with_outliers(start, context, verdict)):
        return exact
    # An estimate that took the data for exact is no start for errors.
    start.multipliers, start.done = opened
    fit = fit_with_errors(start, context)
    # Data that could be exact may be so, once their outliers are discounted.
    slips = fit.noise.outliers_alone()
    has_changed = slips.at_centres or slips.of_samples.any() or slips.of_readings.any()
    if not has_changed or slips.added_to(problem).reads_within_cells:
        return fit
    if exact := _if_exact(start.without(slips), aside, slips, None if joint else fit):
        return exact
    if not slips.at_centres:
        return fit
    centred = Start(
        problem.at_centres(), start.kernel, start.mean, start.link, start.doubts_samples
    )
    fit = fit_with_errors(centred, aside)
    return replace(fit, noise=replace(fit.noise, at_centres=True))


def _with_outliers(start: Start, context: RunContext, verdict: Record) -> JointFit | None:
    """The joint fit of data that are exact, but perhaps for the outliers that the probe found."""
    slips, problem, near = Noise.of(verdict), start.problem, start.multipliers
    # A sample may only lie where the ground is wilder than the probe's one std allows.
    if not slips.of_readings.any() and verdict["worth"] < _WILDEST**2:
        fit, places = fit_jointly(start, context), problem.log_k.places[slips.of_samples > 0]
        wildness = 1.0 if fit.scales is None else fit.scales[places].min()
        if problem.comm.bcast(verdict["worth"] < wildness**2 and not fit.scatter.any()):
            return fit
    again = start.without(slips)
    if near is not None:
        again.open_at(near)
    return _if_exact(again, replace(context, store=Store()), slips)


def _if_exact(
    start: Start, context: RunContext, slips: Noise, fit: JointFit | None = None
) -> JointFit | None:
    """The fit, or else a joint one, with no errors but the `slips`, if the data need no others."""
    if not _probe(start, context)["suffice"]:
        return None
    fit = fit or fit_jointly(start, context)
    return None if fit.scatter.any() else replace(fit, noise=slips)


def errors_of_readings(problem: InverseProblem, context: RunContext, record: Record) -> Noise:
    """Under the prior of a record, with the samples' errors as they stand. Collective."""
    if not problem.fits_errors or len(problem.readings) == 0:
        return Noise()
    start = start_of(problem, record | {"held": True})
    start.doubts_samples = False
    fit = search_evidence(start, context)
    return fit.noise if fit else Noise()


def held(prior: Prior, kernel: Kernel, mean: float | None) -> Prior:
    """A prior that leaves nothing of the kernel open."""
    return Prior(
        kernel=kernel.family,
        length=kernel.lengths,
        angle=kernel.angle or None,
        std=kernel.std,
        mean=mean,
        nugget=kernel.nugget,
        storage=prior.storage,
    )


def _probe(start: Start, context: RunContext) -> Record:
    """Whether the stated errors "suffice". If so, the start moves on to the probe's estimate."""
    if not start.problem.fits_errors or start.problem.reads_within_cells:
        return {"suffice": not start.problem.fits_errors}
    try:
        record = context.store.cached("errors-probe", lambda: probe(start, context))
    except SolveError:
        return {"suffice": False}
    if "multipliers" in record:
        start.multipliers, start.done = record["multipliers"], record["done"]
        start.candidate = Candidate.of(record["candidate"]) if "candidate" in record else None
    return record
