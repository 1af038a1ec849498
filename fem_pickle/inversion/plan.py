"""A plan says what is wanted of a run, and is checked before any long work."""

from dataclasses import dataclass, replace
from numbers import Integral, Real

from fem_pickle.base.errors import InputError
from fem_pickle.base.settings import Auto, Settings
from fem_pickle.inversion.estimators.pickle.settings import Pickle, only_starts_refinement
from fem_pickle.inversion.estimators.table import METHODS, Method, method_of
from fem_pickle.inversion.memory import Demand, require_memory
from fem_pickle.inversion.posterior.predictions import Questions
from fem_pickle.inversion.posterior.quantiles import FEWEST_MEMBERS
from fem_pickle.inversion.prior.selection import check_prior
from fem_pickle.inversion.problem import InverseProblem, RunContext


@dataclass(frozen=True)
class RunPlan:
    """A plan names the estimator, and the validation, draws and predictions that follow it."""

    settings: Settings  # of an estimator
    folds: int = 0
    realisations: int = 0
    questions: Questions | None = None
    members: int | Auto = "auto"  # of the ensemble that gives the intervals

    def method(self, problem: InverseProblem) -> Method:
        """Return the method that was asked for, or kriging if there are no readings to invert."""
        return method_of(self.settings) if len(problem.readings) else METHODS["kriging"]

    def demand(self, problem: InverseProblem) -> Demand:
        """Return the sizes on which this run's memory depends."""
        counts = len(problem.cells), problem.states.count, len(problem.log_k), len(problem.readings)
        entries = 0.0
        if isinstance(self.settings, Pickle) and not only_starts_refinement(problem, self.settings):
            entries = max(1.0, problem.model.all_at_once().states.shape[1] / len(problem.cells))
        model_bytes = problem.model.bytes_per_rank
        drawn = max(self.realisations, 0 if self.members == "auto" else self.members)
        return Demand(*counts, self.settings, problem.prior, model_bytes, drawn, entries)


def check_plan(problem: InverseProblem, context: RunContext, plan: RunPlan) -> InverseProblem:
    """Return the problem with only its usable data, or raise `InputError` if it cannot be run."""
    method, counts = plan.method(problem), (len(problem.log_k), len(problem.readings))
    if not any(counts):
        raise InputError("There are no observations. Give samples of log_k, of u, or of both.")
    if plan.folds and not 2 <= plan.folds <= max(counts):
        raise InputError(f"folds = {plan.folds}: use from 2 to the number of samples, or 0.")
    if context.seed < 0 or plan.realisations < 0:
        raise InputError("The seed and the number of realisations cannot be negative.")
    if plan.members not in ("auto", 0) and not (
        isinstance(plan.members, Integral) and plan.members > 2
    ):
        raise InputError(
            f'uncertainty.members = {plan.members!r}: use "auto", 0 for linearised intervals, or '
            f"a whole number from 3, and better from {FEWEST_MEMBERS}."
        )
    if not (isinstance(context.level, Real) and 0 < context.level < 1):
        raise InputError(
            f"uncertainty.level = {context.level!r}: give a probability between 0 and 1, such as "
            "0.95."
        )
    if (ranks := problem.comm.size) > (cells := len(problem.cells)):
        raise InputError(f"There are {ranks} ranks for {cells} cells. Use fewer ranks.")
    if not method.takes_residual(plan.settings):
        problem = replace(problem, fits_model_error=False)
    problem = problem if method.own_prior else check_prior(problem, context)
    if problem.prior.facies and not method.uses_prior:
        context.journal.warn(f"{method.name} takes no prior, so it ignores prior.facies.")
    if method.check:
        method.check(problem, plan.settings)
    require_memory(plan.demand(problem), problem.comm)
    if method is not method_of(plan.settings):
        context.journal.warn("There are no samples of u to invert, so the estimate is kriging's.")
    return problem
