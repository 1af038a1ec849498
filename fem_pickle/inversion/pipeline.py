"""One inversion, from placed data to a checked estimate. Everything here is collective."""

from dataclasses import replace

import numpy as np

from fem_pickle.base.errors import SolveError
from fem_pickle.inversion.estimators import ckle_map
from fem_pickle.inversion.plan import RunPlan
from fem_pickle.inversion.posterior import validation
from fem_pickle.inversion.prior.selection import resolve_prior
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.inversion.result import Inversion
from fem_pickle.inversion.store import Store

# The shares of their scales that a last resort adds to the readings' errors, in turn.
_LAST_RESORTS = (0.03, 0.1, 0.3, 1.0, 10.0, 1e3, 1e6)


def run_inversion(problem: InverseProblem, context: RunContext, plan: RunPlan) -> Inversion:
    """Estimate, validate, draw and predict, for a problem that `check_plan` gave."""
    inversion = _estimate(problem, context, plan) or _last_resort(problem, context, plan)
    inversion.test_inputs()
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
            prior = resolve_prior(problem, context, method.uses_u)
        with_errors = prior.noise.added_to(problem) if prior else problem
        fit = method.estimate(with_errors, context, prior, plan.settings)
        inversion = Inversion(problem, context, plan, prior, fit)
    except SolveError:
        if not method.uses_u:
            raise
        return None
    return None if method.uses_u and validation.is_absurd(problem, fit.log_k) else inversion


def _last_resort(problem: InverseProblem, context: RunContext, plan: RunPlan) -> Inversion:
    """Return cKLE-MAP under the samples' own prior, with the readings loosened until it is sane."""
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
        try:
            fit = ckle_map.estimate(loosened, context, prior, ckle_map.CkleMap())
        except SolveError:
            if share == _LAST_RESORTS[-1]:
                raise
            continue
        if fit.converged and not validation.is_strained(problem, fit.log_k, prior):
            break
    fit.converged = False
    inversion = Inversion(problem, context, replace(plan, settings=ckle_map.CkleMap()), prior, fit)
    inversion.doubts.append(validation.resisting(problem, inversion.wells["u"]))
    return inversion
