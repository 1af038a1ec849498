"""One inversion, from placed data to a checked estimate. Everything here is collective."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.base.settings import Settings
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.estimators import ckle_map, kriging
from fem_pickle.inversion.estimators.table import METHODS, Method, method_of
from fem_pickle.inversion.memory import Demand, require_memory
from fem_pickle.inversion.posterior import validation
from fem_pickle.inversion.posterior.fit import Fit, fit_of_latent
from fem_pickle.inversion.posterior.laplace import Laplace
from fem_pickle.inversion.posterior.realisations import draw_realisations
from fem_pickle.inversion.posterior.validation import WellFit
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.prior.selection import check_prior, resolve_prior
from fem_pickle.inversion.problem import InverseProblem, RunContext


@dataclass(frozen=True)
class RunPlan:
    """What is wanted of a run."""

    settings: Settings  # of an estimator
    folds: int = 0
    realisations: int = 0

    def method(self, problem: InverseProblem) -> Method:
        """The one that was asked for, or kriging where there is nothing to invert."""
        return method_of(self.settings) if len(problem.readings) else METHODS["kriging"]

    def demand(self, problem: InverseProblem) -> Demand:
        counts = len(problem.cells), problem.states.count, len(problem.log_k), len(problem.readings)
        return Demand(
            *counts, self.settings, problem.prior, problem.model.bytes_per_rank, self.realisations
        )


def check_plan(problem: InverseProblem, context: RunContext, plan: RunPlan) -> InverseProblem:
    """Refuse what cannot be done, before any long work, and keep the data that can be used."""
    method, counts = plan.method(problem), (len(problem.log_k), len(problem.readings))
    if not any(counts):
        raise InputError("There are no observations. Give samples of log_k, of u, or of both.")
    if plan.folds and not 2 <= plan.folds <= max(counts):
        raise InputError(f"folds = {plan.folds}: use from 2 to the number of samples, or 0.")
    if context.seed < 0 or plan.realisations < 0:
        raise InputError("The seed and the number of realisations cannot be negative.")
    if (ranks := problem.comm.size) > (cells := len(problem.cells)):
        raise InputError(f"There are {ranks} ranks for {cells} cells. Use fewer ranks.")
    problem = check_prior(problem, context)
    if problem.prior.facies and not method.uses_prior:
        context.journal.warn(f"{method.name} takes no prior, so it ignores prior.facies.")
    if method.check:
        method.check(problem, plan.settings)
    require_memory(plan.demand(problem), problem.comm)
    if method is not method_of(plan.settings):
        context.journal.warn("There are no samples of u to invert, so the estimate is kriging's.")
    return problem


def run_inversion(problem: InverseProblem, context: RunContext, plan: RunPlan) -> "Inversion":
    """Choose the prior, estimate, validate and draw, for a problem that `check_plan` gave."""
    method = plan.method(problem)
    prior = resolve_prior(problem, context, method.uses_u) if method.uses_prior else None
    fit = method.estimate(problem, context, prior, plan.settings)
    inversion = Inversion(problem, context, plan, prior, fit)
    inversion.validate()
    if plan.realisations:
        inversion.realisations = inversion.draw(plan.realisations)
    return inversion


class Inversion:
    """An estimate, and what can be asked of it afterwards."""

    def __init__(
        self,
        problem: InverseProblem,
        context: RunContext,
        plan: RunPlan,
        prior: ConditionedPrior | None,
        fit: Fit,
    ) -> None:
        self.problem, self.context, self.plan, self.fit = problem, context, plan, fit
        self.method, self._prior = plan.method(problem), prior
        self.states, self.wells = self.simulate(fit)
        self.validated_by: str | None = None
        self.realisations: Floats | None = None

    @cached_property
    def prior(self) -> ConditionedPrior:
        """For a method that took none, one is fitted to the samples of log_k."""
        return self._prior or resolve_prior(self.problem, self.context, use_u=False)

    @cached_property
    def posterior(self) -> Laplace:
        """Given all data, whichever method made the estimate."""
        laplace, has_readings = self.fit.laplace, len(self.problem.readings) > 0
        if laplace is None or (laplace.covariance is None and has_readings):
            estimate = ckle_map.estimate if has_readings else kriging.estimate
            context = replace(self.context, uncertainty=False)
            laplace = estimate(self.problem, context, self.prior, ckle_map.CkleMap()).laplace
        return laplace  # type: ignore[return-value]

    def kriged(self) -> Fit:
        """Kriging's estimate under the same prior."""
        return fit_of_latent(self.problem, self.prior.link, self.prior.gaussian.mean)

    def simulate(self, fit: Fit) -> tuple[Floats, dict[str, WellFit]]:
        """An estimate's states, with those that it lacks filled in, and how it fits the data."""
        with self.context.journal.stage("misfit"):
            solved = self.problem.simulate(fit.values)
        states = solved.states if fit.u is None else np.where(np.isnan(fit.u), solved.states, fit.u)
        return states, validation.fit_at_wells(self.problem, fit.log_k, solved.predicted)

    def validate(self) -> None:
        """Predict the data without themselves, flag them, and warn of a fit that is in doubt."""
        problem, context, fit, folds = self.problem, self.context, self.fit, self.plan.folds
        with context.journal.stage("validation"):
            if fit.laplace is not None:
                self.wells = validation.leave_one_out(
                    problem, context, self.prior, fit.laplace, self.wells
                )
                self.validated_by = "leave-one-out" + (
                    ", linearised" if fit.laplace.covariance else ""
                )
            if folds:
                self.wells = validation.k_fold(problem, context, folds, self._refit, self.wells)
                self.validated_by = f"{folds}-fold"
        if self.method.uses_u:
            context.journal.warn(*validation.doubts(fit.log_k, self.wells["u"], self._prior))
            context.journal.warn(*validation.overruled(problem.log_k, fit))

    def draw(self, count: int) -> Floats:
        """Realisations of the parameters, given the data that the method uses."""
        problem = self.problem
        if not self.method.uses_u:
            problem = replace(problem, readings=problem.readings.where(np.empty(0, dtype=int)))
        return draw_realisations(problem, self.context, self.prior, count)

    def _refit(self, problem: InverseProblem) -> tuple[Fit, Fit]:
        """The estimate and kriging's, with the hyperparameters held as they were resolved."""
        given, resolved, context = problem.prior, self.prior.resolved, self.context.aside()
        held = ["kernel", "length", *(["angle"] if resolved["anisotropic"] else [])]
        held += [] if given.facies else ["std", "mean", "nugget"]
        keys = given.model_dump(include={"facies", "storage"}) | {
            key: resolved[key] for key in held
        }
        problem = replace(problem, prior=Prior(**keys))
        prior = resolve_prior(problem, context, False, self.prior.field.covariance.scales)
        fit = self.plan.method(problem).estimate(problem, context, prior, self.plan.settings)
        return fit, fit_of_latent(problem, prior.link, prior.gaussian.mean)
