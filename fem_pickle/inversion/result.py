"""An estimate with all that is asked of it. Everything here is collective."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError, SolveError
from fem_pickle.inversion.estimators import ckle_map, kriging
from fem_pickle.inversion.plan import RunPlan
from fem_pickle.inversion.posterior import validation
from fem_pickle.inversion.posterior.advice import advise
from fem_pickle.inversion.posterior.connectivity import channel_shift
from fem_pickle.inversion.posterior.contradictions import Contradiction, name_contradictions
from fem_pickle.inversion.posterior.ensemble import (
    Ensemble,
    affordable_members,
    after_and_before,
)
from fem_pickle.inversion.posterior.fit import Fit, fit_of_latent
from fem_pickle.inversion.posterior.laplace import Laplace, draws_for
from fem_pickle.inversion.posterior.predictions import (
    Estimated,
    Predicted,
    estimate_numbers,
    gradients,
    predict,
    require_prediction,
)
from fem_pickle.inversion.posterior.quantiles import FEWEST_MEMBERS
from fem_pickle.inversion.posterior.realisations import draw_realisations
from fem_pickle.inversion.posterior.validation import WellFit
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.prior.selection import resolve_prior
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.inversion.store import Prefixed, Record

# summary.json holds the advice on all predictions.
_MOST_WARNED = 6


class Inversion:
    """An estimate, and what can be asked of it afterwards."""

    def __init__(
        self,
        stated: InverseProblem,
        context: RunContext,
        plan: RunPlan,
        prior: ConditionedPrior | None,
        fit: Fit,
    ) -> None:
        self._without_residual, self.model_error = (stated, prior), prior and prior.residual
        if prior and (error := prior.residual):
            stated, prior = prior.with_residual(stated)
            questions = plan.questions and plan.questions.with_inflows(error.spread, error.root)
            plan = replace(plan, questions=questions)
            if first := fit.unrefined:
                fit.unrefined = replace(first, scores=np.pad(first.scores, (0, len(error.sizes))))
        self.stated, self.context, self.plan, self.fit = stated, context, plan, fit
        self.method, self._prior = plan.method(stated), prior
        self.noise = prior.noise if prior else Noise()
        self.problem = self.noise.added_to(stated)
        self.states, self.wells = self.simulate(fit)
        self.validated_by: str | None = None
        self.doubts: list[str] = []
        self.contradictions: list[Contradiction] = []
        self.realisations: Floats | None = None
        self._drawn, self._records = np.empty((0, len(stated.parameters))), dict[int, Record]()
        self._sampled, self._own_records = self._drawn, dict[int, Record]()
        self.intervals: dict[str, Any] | None = None  # their `members`, and their `method` in words
        self.numbers: list[Estimated] = []
        self.predictions: list[Predicted] = []
        self.advice: dict[str, str] = {}

    @cached_property
    def prior(self) -> ConditionedPrior:
        """Return the prior. If the method took none, one is fitted to the samples of log_k."""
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

    def test_inputs(self) -> None:
        """Name any input that the data contradict. A method with no field has no such test."""
        if (laplace := self.fit.laplace or self.fit.nearby) and not self.method.own_prior:
            stated, prior = self._without_residual
            with self.context.journal.stage("validation"):
                self.contradictions = name_contradictions(
                    stated, self.context, prior or self.prior, laplace
                )
        # A wrong number is the simpler explanation of the same misfit.
        if self.model_error and not self.contradictions:
            self.context.journal.warn(*self.model_error.summary["findings"])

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
            if self.method.own_prior:  # there is no kriging to compare with
                self.wells = {n: replace(w, held_out_kriging=None) for n, w in self.wells.items()}
        if self.stated.fits_errors or self.noise.of_readings.any():
            self.wells = validation.as_stated(self.stated, self.noise, self.wells, context.journal)
        if self.method.uses_u:
            self.doubts += validation.doubts(
                problem,
                fit.log_k,
                self.wells["u"].trusted(),
                self._prior if self.method.uses_prior else None,
            )
            self.doubts += validation.overruled(problem.log_k, fit)
            context.journal.warn(*self.doubts)

    def predict(self) -> None:
        """Give the intervals of the uncertain numbers, and answer the plan's questions."""
        fit, numbers, questions = self.fit, self.problem.parameters.scalars, self.plan.questions
        self.numbers = list(fit.summaries)
        self.context.journal.warn(*self.problem.model.warnings(self.states, fit.values))
        mapping = self.problem.model.parameter_map
        is_listed = bool(mapping and mapping.listed) or any(n.meaning != "mode" for n in numbers)
        if not questions and not is_listed:
            return
        laplace, level = fit.laplace or self.posterior, self.context.level
        with self.context.journal.stage("predictions"):
            ensemble, drawn = self._for_intervals()
            split, stds = self.problem.parameters.split, fit.scores_std
            stds = split(laplace.latent_std)[1] if stds is None else stds
            scores = None if ensemble is None else split(ensemble.values)[1]
            mode = split(laplace.point.latent)[1]
            self.numbers += estimate_numbers(numbers, fit.scores, stds, level, scores, mode)
            if questions:
                channels = channel_shift(laplace, self.noise)
                self.predictions = predict(
                    questions, laplace, self.noise, fit.values, level, drawn, channels
                )
                self.advice = advise(
                    questions,
                    self.predictions,
                    laplace,
                    self.context,
                    channels,
                    np.hypot(self.noise.constant, questions.scatter),
                )
        for name, advice in list(self.advice.items())[:_MOST_WARNED]:
            self.context.journal.warn(
                f"The data barely constrain the prediction '{name}': {advice}"
            )

    def gradient(self, name: str) -> Floats:
        """Return a prediction's gradient by the Gaussian parameters, as a local vector."""
        questions = self.plan.questions
        require_prediction(name, questions.names if questions else [])
        return gradients(questions.model, self.posterior)[list(questions.names).index(name)]  # type: ignore[union-attr]

    def ensemble(self, count: int | None = None) -> Ensemble:
        """Return the first members of the posterior ensemble, which `Ensemble.simulate` runs.

        By default they are those of the intervals, which are none where those are linearised.
        """
        if count is None:
            count = self.intervals["members"] if self.intervals else self._planned_members()[0]
        return Ensemble(self.problem, self._members(count))

    def draw(self, count: int) -> Floats:
        """Return realisations of the parameters, given the data that the method uses.

        The shape is (count, parameters). They are kept, so asking for no more again costs nothing.
        They are the posterior's members, unless the method has a sampler of its own.
        """
        if count < 0:
            raise InputError("The number of realisations cannot be negative.")
        if self.fit.sampler is None:
            return self._members(count)
        if count > len(self._sampled):
            context = replace(self.context, store=Prefixed(self.context.store, "own-"))
            self._sampled = draw_realisations(
                self.problem,
                context,
                self.prior,
                None,
                count,
                self._own_records,
                own=self.fit.sampler,
            )
        return self._sampled[:count]

    def _members(self, count: int, strict: bool = False) -> Floats:
        """Return the posterior's first members. With `strict`, a bad one raises `SolveError`."""
        if count > len(self._drawn):
            posterior = self.posterior if self.method.uses_u else None
            self._drawn = draw_realisations(
                self.problem, self.context, self.prior, posterior, count, self._records, strict
            )
        return self._drawn[:count]

    def further_fields(self, values: Floats) -> dict[str, Floats]:
        """Return the fields besides log_k that some parameters hold, with any residual's inflow."""
        found, error = self.problem.model.further_fields(values), self.model_error
        return found | ({"unexplained": error.inflows(values)} if error else {})

    def further_stds(self) -> dict[str, Floats]:
        """Return the std of each of the model's further fields, in the linearised posterior."""
        fields, values, step = self.problem.model.further_fields, self.fit.values, 1e-4
        centre, posterior = fields(values), self.posterior
        variances = {name: 0 * each for name, each in centre.items()}
        count = 4 * draws_for(len(self.problem.cells))
        for row in posterior.spanning(self.context.seed, count, exact=False):
            for name, moved in fields(values + step * posterior.partition.gather(row)).items():
                variances[name] += ((moved - centre[name]) / step) ** 2
        return {name: np.sqrt(each) for name, each in variances.items()}

    def besides_log_k(self, drawn: Floats) -> dict[str, Floats]:
        """Return all else that realisations hold: numbers, (count,), and fields, (count, cells)."""
        parameters = self.problem.parameters
        found = {
            scalar.name: np.array([scalar.at(z) for z in column])
            for scalar, column in zip(parameters.scalars, parameters.split(drawn)[1].T, strict=True)
            if scalar.meaning != "mode"
        }
        fields = [self.further_fields(values) for values in drawn]
        names = fields[0] if fields else ()
        return found | {name: np.array([each[name] for each in fields]) for name in names}

    def _planned_members(self) -> tuple[int, str]:
        """Return the size of the ensemble, and the reason that holds if it is zero."""
        asked, written = self.plan.members, self.plan.realisations
        if asked != "auto":
            return asked and max(asked, written), "uncertainty.members is 0"
        count, why = 0, "an ensemble of this model would take long"
        if not self.context.uncertainty:
            why = "uncertainty.std is false"
        elif not self.fit.converged:
            why = "the estimate did not converge"
        elif self.method.own_prior:
            why = "a uniform fit has few parameters"
        elif self.problem.is_level_open:
            # Members seek the likelihood's peak, and miss the plateau beside it.
            why = "the data leave the mean of log_k open"
        else:
            count = affordable_members(self.problem)
        count = max(count, written)
        return count * (count >= FEWEST_MEMBERS), why

    def _for_intervals(self) -> tuple[Ensemble | None, tuple[Floats, Floats] | None]:
        """Return the intervals' ensemble, with its predictions and a prior ensemble's, or None."""
        (count, why), ensemble, drawn = self._planned_members(), None, None
        if count:
            try:
                count = self._settled(count) if self.plan.members == "auto" else count
                ensemble = self.ensemble(count)
                if questions := self.plan.questions:
                    drawn = after_and_before(ensemble, self.prior, questions.model, self.context)
            except SolveError as error:
                ensemble, count, why = None, 0, "the members could not all be solved"
                self.context.journal.warn(f"The intervals are linearised, and may be off. {error}")
        method = f"The intervals are linearised, as {why}."
        if count:
            method = f"The intervals are quantiles of {count:,} members of the posterior."
        elif self.plan.members == "auto" and not self.problem.is_level_open:
            method += " uncertainty.members = 100 would take them from an ensemble."
        self.intervals = {"members": count, "method": method}
        return ensemble, drawn

    def _settled(self, planned: int) -> int:
        """Return the size for "auto", which is less where the first members prove hard to fit.

        Raises:
            SolveError: If a member that nobody asked for fails its checks.
        """
        self._members(FEWEST_MEMBERS, strict=True)
        share = np.mean([self._records[n].get("descended", False) for n in range(FEWEST_MEMBERS)])
        count = min(planned, affordable_members(self.problem, float(share)))
        return len(self._members(max(count, FEWEST_MEMBERS, self.plan.realisations), strict=True))

    def _refit(self, problem: InverseProblem) -> tuple[Fit, Fit]:
        """The estimate and kriging's, with the hyperparameters held as they were resolved."""
        if own_prior := self.method.own_prior:
            prior = own_prior(problem, self.context.aside())
            with_errors = prior.noise.added_to(problem)
            fit = self.method.estimate(with_errors, self.context.aside(), prior, self.plan.settings)
            return fit, fit_of_latent(problem, prior.link, prior.gaussian.mean)
        held, context = self.prior.held, self.context.aside()
        if facies := problem.prior.facies:
            latent = {"facies": facies, "std": None, "mean": None, "nugget": None}
            held = [held[0].model_copy(update=latent)]
        problem, varies = problem.with_priors(held), self.prior.resolved["varying_std"]
        scales = self.prior.field.covariance.scales if varies else None
        prior = resolve_prior(problem, context, False, scales)
        plan = replace(self.plan, settings=ckle_map.CkleMap()) if self.model_error else self.plan
        fit = plan.method(problem).estimate(problem, context, prior, plan.settings)
        return fit, fit_of_latent(problem, prior.link, prior.gaussian.mean)
