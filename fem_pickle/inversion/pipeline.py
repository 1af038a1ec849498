"""One inversion, from placed data to a checked estimate. Everything here is collective."""

from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import SolveError
from fem_pickle.fields.joint import JointGaussian
from fem_pickle.inversion.estimators import ckle_map
from fem_pickle.inversion.model_error import MOST_CELLS, ModelError, fit_model_error
from fem_pickle.inversion.plan import RunPlan
from fem_pickle.inversion.posterior import validation
from fem_pickle.inversion.prior.selection import resolve_prior
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.inversion.result import Inversion
from fem_pickle.inversion.store import Prefixed, Store
from fem_pickle.models.interface import HasInflows

# The shares of their scales that a last resort adds to the readings' errors, in turn.
_LAST_RESORTS = (0.03, 0.1, 0.3, 1.0, 10.0, 1e3, 1e6)
_MOST_STEPS = 100


def run_inversion(problem: InverseProblem, context: RunContext, plan: RunPlan) -> Inversion:
    """Estimate, validate, draw and predict, for a problem that `check_plan` gave."""
    inversion = _estimate(problem, context, plan) or _last_resort(problem, context, plan)
    inversion.test_inputs()
    inversion = _with_model_error(inversion)
    inversion.validate()
    if plan.realisations:
        inversion.realisations = inversion.draw(plan.realisations)
    inversion.predict()
    context.journal.warn(*problem.model.solver_warnings())
    return inversion


def _estimate(problem: InverseProblem, context: RunContext, plan: RunPlan) -> Inversion | None:
    """Fit the prior and the errors, then the field. None if the readings lead to no sane field."""
    method, prior = plan.method(problem), None
    try:
        if method.own_prior:
            prior = method.own_prior(problem, context)
        elif method.uses_prior or problem.fits_errors:
            opening = method.opening(problem, context, plan.settings)
            prior = resolve_prior(problem, context, method.uses_u, opening=opening)
        with_errors = prior.noise.added_to(problem) if prior else problem
        fit = method.estimate(with_errors, context, prior, plan.settings)
        inversion = Inversion(problem, context, plan, prior, fit)
    except SolveError:
        if not method.uses_u:
            raise
        return None
    return None if method.uses_u and validation.is_absurd(problem, fit.log_k) else inversion


def _with_model_error(first: Inversion) -> Inversion:
    """Estimate again with a residual in the equation, if the data had errors to be fitted."""
    laplace, journal = first.fit.laplace, first.context.journal
    if laplace is None or laplace.covariance is None or not _expects_model_error(first):
        return first
    with suppress(SolveError):
        with journal.stage("model error"):
            if (error := fit_model_error(laplace)) is None:
                return first
        observed = laplace.problem.readings.values
        start = laplace.covariance.representer_weights(observed, laplace.variances)
        if (second := _refitted(first, error, start)).fit.converged:
            # A wrong number is the simpler explanation of the same misfit.
            journal.warn(*([] if first.contradictions else error.findings))
            return second
    journal.warn(
        "No estimate was found that allows for an error of the model, so the error bars take its "
        "boundaries and sources as exact."
    )
    return first


def _refitted(first: Inversion, error: ModelError, start: Floats) -> Inversion:
    """Return the MAP estimate with the residual's parameters appended, under the same prior."""
    inflows, padding = (error.spread, error.root), (0, error.root.shape[1])
    context = replace(first.context, store=Prefixed(first.context.store, "model-error-"))
    stated = replace(
        first.stated, model=cast(HasInflows, first.stated.model).with_inflows(*inflows)
    )
    questions = first.plan.questions and first.plan.questions.with_inflows(*inflows)
    prior = replace(first.prior, gaussian=JointGaussian(first.prior.field, stated.partition))
    noisy = prior.noise.added_to(stated)
    fit = ckle_map.refine(noisy, context, prior, np.pad(start, padding), _MOST_STEPS, "model error")
    fit.spectra, fit.details = first.fit.spectra, first.fit.details
    fit.history = first.fit.history | fit.history
    if (unrefined := first.fit.unrefined) is not None:
        fit.unrefined = replace(unrefined, scores=np.pad(unrefined.scores, padding))
    second = Inversion(stated, context, replace(first.plan, questions=questions), prior, fit)
    second.contradictions, second.model_error = first.contradictions, error
    return second


def _expects_model_error(first: Inversion) -> bool:
    """Say whether a residual is allowed, and whether the data could tell anything of it."""
    problem = first.stated
    return (
        problem.fits_model_error
        and first.noise.share > 0
        and first.fit.converged
        and first.method.own_prior is None
        and first.prior.link.is_linear
        and not problem.readings.are_drawdowns.all()
        and len(problem.cells) <= MOST_CELLS
    )


def _last_resort(problem: InverseProblem, context: RunContext, plan: RunPlan) -> Inversion:
    """cKLE-MAP under the samples' own prior, with the readings trusted only as far as is sane."""
    context = replace(context, store=Store())
    prior = resolve_prior(problem, context, use_u=False)
    scales = prior.scales(problem)
    for share in _LAST_RESORTS:
        prior = replace(
            prior,
            noise=replace(
                prior.noise,
                of_readings=(share * scales) ** 2,
                shared=np.zeros((1, 0)),
                constant=share * float(np.median(scales)),
            ),
        )
        loosened = prior.noise.added_to(problem)
        fit = ckle_map.estimate(loosened, context, prior, ckle_map.CkleMap())
        if fit.converged and not validation.is_strained(fit.log_k, prior):
            break
    fit.converged = False
    inversion = Inversion(problem, context, replace(plan, settings=ckle_map.CkleMap()), prior, fit)
    inversion.doubts.append(validation.resisting(inversion.wells["u"], problem.fits_errors))
    return inversion
