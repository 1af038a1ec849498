"""One inversion from placed samples to a checked estimate and its summary."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.base.settings import Settings
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.estimators import ckle_map, kriging
from fem_pickle.inversion.estimators.table import METHODS, Method, method_of
from fem_pickle.inversion.memory import Demand, require_memory
from fem_pickle.inversion.posterior import validation
from fem_pickle.inversion.posterior.error_bars import fit_of_latent
from fem_pickle.inversion.posterior.laplace import Laplace
from fem_pickle.inversion.posterior.realisations import draw_realisations
from fem_pickle.inversion.posterior.validation import WellFit
from fem_pickle.inversion.prior import selection
from fem_pickle.inversion.prior.conditioned import Belief
from fem_pickle.inversion.problem import Fit, Task


@dataclass
class Run:
    """A task, a method and a prior. Every method is collective."""

    task: Task
    settings: Settings
    prior: Prior
    folds: int = 0
    realisations: int = 0
    scales: Floats | None = None  # on the prior's std, where an earlier run fitted them

    @cached_property
    def method(self) -> Method:
        """The one that was asked for, or kriging where there is no u to invert."""
        return method_of(self.settings) if len(self.task.u) else METHODS["kriging"]

    def demand(self) -> Demand:
        task, grid = self.task, self.task.problem.grid
        return Demand(
            grid.n_cells,
            grid.dim,
            task.problem.network.n_states,
            len(task.log_k),
            len(task.u),
            self.settings,
            self.prior,
            task.problem.solver_settings,
            self.realisations,
        )

    def check(self) -> None:
        """Refuse what cannot be done, before any long work."""
        task = self.task
        if len(task.log_k) + len(task.u) == 0:
            raise InputError("There are no observations. Give samples of log_k, of u, or of both.")
        if self.folds and not 2 <= self.folds <= max(len(task.log_k), len(task.u)):
            raise InputError(f"folds = {self.folds}: use from 2 to the number of samples, or 0.")
        if task.seed < 0 or self.realisations < 0:
            raise InputError("The seed and the number of realisations cannot be negative.")
        if (ranks := task.problem.comm.size) > (cells := task.partition.n_cells):
            raise InputError(f"There are {ranks} ranks for {cells} cells. Use fewer ranks.")
        selection.check_prior(task, self.prior)
        self.task = task = selection.without_ambiguous_facies(task, self.prior)
        if self.prior.facies and not self.method.uses_prior:
            task.journal.warn(f"{self.method.name} takes no prior, so it ignores prior.facies.")
        if self.method.check:
            self.method.check(task, self.settings)
        require_memory(self.demand(), task.problem.comm)
        if self.method is not method_of(self.settings):
            task.journal.warn("There are no samples of u to invert, so the estimate is kriging's.")

    @cached_property
    def resolved(self) -> tuple[Belief, dict[str, Any]]:
        """The belief, and the prior as resolved."""
        use_u = self.method.uses_prior and self.method.uses_u
        return selection.resolve(self.task, self.prior, use_u, self.scales)

    @cached_property
    def fit(self) -> Fit:
        if self.method.uses_prior:
            return self.method.estimate(self.task, self.resolved[0], self.settings)
        values = self.task.log_k.values
        level = values.mean() if len(values) else self.prior.mean or np.mean(self.prior.facies or 0)
        return self.method.estimate(self.task, float(level), self.settings)

    @cached_property
    def posterior(self) -> Laplace:
        """Given all samples, whichever method made the estimate."""
        laplace, task = self.fit.laplace, replace(self.task, uncertainty=False)
        if laplace is None or (laplace.gain is None and len(task.u)):
            estimate = ckle_map.estimate if len(task.u) else kriging.estimate
            laplace = estimate(task, self.resolved[0], ckle_map.CkleMap()).laplace
        return laplace  # type: ignore[return-value]

    def kriged(self) -> Floats:
        """Kriging's log_k under the same prior."""
        belief = self.resolved[0]
        return fit_of_latent(self.task, belief, belief.field.mean, None).log_k

    def solve(self, fit: Fit) -> tuple[Floats, dict[str, WellFit]]:
        """A forward solve with an estimate, which also fills in the states that it lacks."""
        task = self.task
        with task.journal.stage("misfit"):
            solved = task.solve(fit.log_k)[0]
        u = solved if fit.u is None else np.where(np.isnan(fit.u), solved, fit.u)
        return u, validation.fit_at_wells(task, fit.log_k, solved)

    def validate(self, wells: dict[str, WellFit]) -> tuple[dict[str, WellFit], str | None]:
        """The wells with predictions and flags, and how they were cross-validated, if they were."""
        task, how = self.task, None
        with task.journal.stage("validation"):
            if self.fit.laplace is not None:
                wells = validation.leave_one_out(task, self.resolved[0], self.fit.laplace, wells)
                how = "leave-one-out" + (", linearised" if self.fit.laplace.gain else "")
            if self.folds:
                wells, how = (
                    validation.k_fold(task, self.folds, self._refit, wells),
                    f"{self.folds}-fold",
                )
        if self.method.uses_u:
            belief = self.resolved[0] if self.method.uses_prior else None
            task.journal.warn(*validation.doubts(self.fit.log_k, wells["u"], belief))
            task.journal.warn(*validation.overruled(task.log_k, self.fit))
        return wells, how

    def _refit(self, task: Task) -> tuple[Fit, Floats]:
        """With the hyperparameters held as they were resolved."""
        resolved = self.resolved[1]
        held = ["kernel", "length", *(["angle"] if resolved["anisotropic"] else [])]
        held += [] if self.prior.facies else ["std", "mean", "nugget"]
        prior = Prior(
            **self.prior.model_dump(include={"facies", "storage"})
            | {key: resolved[key] for key in held}
        )
        run = Run(task, self.settings, prior, scales=self.resolved[0].field.covariance.scales)
        return run.fit, run.kriged()

    def draw(self, count: int) -> Floats:
        """Realisations, given the samples that the method uses."""
        task = self.task
        if not self.method.uses_u:
            task = replace(task, u=task.u.where(np.zeros(len(task.u), dtype=bool)))
        return draw_realisations(task, self.resolved[0], count)
