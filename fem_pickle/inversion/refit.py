"""An estimate is made again, with a residual in the equation. Everything here is collective."""

from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np

from fem_pickle.base.errors import SolveError
from fem_pickle.fields.joint import JointGaussian
from fem_pickle.inversion.estimators import ckle_map
from fem_pickle.inversion.posterior.laplace import Laplace
from fem_pickle.inversion.posterior.model_error import ModelError, fit_model_error
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.prior.selection import resolve_prior
from fem_pickle.inversion.problem import InverseProblem
from fem_pickle.inversion.result import Inversion
from fem_pickle.inversion.store import Prefixed
from fem_pickle.models.interface import HasInflows

# The residual's derivatives take some 500 bytes for each cell.
_MOST_CELLS = 250_000
# If a large residual is at least so likely, it may have distorted the first fit of the prior.
_DISTORTS = 0.2
_MOST_STEPS = 100


def with_model_error(first: Inversion) -> Inversion:
    """Return the inversion with a residual, or the first one if that does not apply or fails."""
    laplace, journal = first.fit.laplace, first.context.journal
    if laplace is None or laplace.covariance is None or not _applies(first):
        return first
    with suppress(SolveError):
        with journal.stage("model error"):
            error, prior = _sized(first, first.prior, laplace), first.prior
        if error is None:
            return first
        # A wrong number is the simpler explanation of the same misfit.
        is_explained = bool(first.contradictions)
        if max(error.probabilities.values()) > _DISTORTS and not is_explained:
            with suppress(SolveError):  # the first sizes then serve
                if (refitted := _refit_prior(first, error)) is not None:
                    error = _sized(first, *refitted) or error
                    prior, laplace = refitted
        if (second := _estimate(first, error, prior, laplace)).fit.converged:
            journal.withdraw(*first.prior.first["warnings"])
            journal.warn(*prior.first["warnings"], *([] if is_explained else error.findings))
            return second
    journal.warn(
        "No estimate was found that allows for an error of the model, so the error bars take its "
        "boundaries and sources as exact."
    )
    return first


def _applies(first: Inversion) -> bool:
    """Say whether a residual is allowed, the data have fitted errors, and not just drawdowns."""
    problem = first.stated
    return (
        problem.fits_model_error
        and first.noise.share > 0
        and first.fit.converged
        and first.method.own_prior is None
        and first.prior.link.is_linear
        and not problem.readings.are_drawdowns.all()
        and len(problem.cells) <= _MOST_CELLS
    )


def _sized(first: Inversion, prior: ConditionedPrior, laplace: Laplace) -> ModelError | None:
    """Return the residual's prior, for readings at points or at centres, as `prior` has them."""
    return fit_model_error(prior.noise.added_to(first.stated).model, laplace)


def _with_inflows(problem: InverseProblem, error: ModelError) -> InverseProblem:
    model = cast(HasInflows, problem.model).with_inflows(error.spread, error.root)
    return replace(problem, model=model)


def _refit_prior(first: Inversion, error: ModelError) -> tuple[ConditionedPrior, Laplace] | None:
    """Fit the prior, the errors and the outliers anew, in the model that has this residual."""
    store, problem = Prefixed(first.context.store, "refit-"), _with_inflows(first.stated, error)
    context = replace(first.context.aside(), store=store)
    with first.context.journal.stage("model error"):
        prior = resolve_prior(problem, context, use_u=True)
        fit = ckle_map.estimate(prior.noise.added_to(problem), context, prior, ckle_map.CkleMap())
    return (prior, fit.laplace) if fit.converged and fit.laplace else None


def _estimate(
    first: Inversion, error: ModelError, prior: ConditionedPrior, near: Laplace
) -> Inversion:
    """Return the MAP estimate of all parameters and the residual, from that of `near`."""
    stated, count = _with_inflows(first.stated, error), len(first.stated.parameters)
    context = replace(first.context, store=Prefixed(first.context.store, "model-error-"))
    prior = replace(prior, gaussian=JointGaussian(prior.field, stated.partition))
    assert near.covariance is not None
    start = near.covariance.representer_weights(near.problem.readings.values, near.variances)
    padding = 0, error.root.shape[1]
    noisy, start = prior.noise.added_to(stated), np.pad(start[:count], padding)
    fit = ckle_map.refine(noisy, context, prior, start, _MOST_STEPS, "model error")
    fit.spectra, fit.details = first.fit.spectra, first.fit.details
    fit.history = first.fit.history | fit.history
    if (unrefined := first.fit.unrefined) is not None:
        fit.unrefined = replace(unrefined, scores=np.pad(unrefined.scores, padding))
    questions = first.plan.questions and first.plan.questions.with_inflows(error.spread, error.root)
    second = Inversion(stated, context, replace(first.plan, questions=questions), prior, fit)
    second.contradictions, second.model_error = first.contradictions, error
    return second
