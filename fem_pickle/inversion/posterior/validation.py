"""How well an estimate fits and predicts the wells, with no true field to compare."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Bools, Floats
from fem_pickle.fields.links import Identity
from fem_pickle.inversion.journal import Journal
from fem_pickle.inversion.posterior.laplace import Laplace
from fem_pickle.inversion.prior.conditioned import Belief
from fem_pickle.inversion.problem import Fit, Task
from fem_pickle.inversion.store import Store
from fem_pickle.models.observations import Placed, list_names
from fem_pickle.numerics.streams import generator

# A sample is flagged beyond this many standard deviations, or a few more among very many samples.
_SURPRISING = 4.0


@dataclass(frozen=True)
class WellFit:
    """The samples of one quantity beside what the estimate says there."""

    samples: Placed
    simulated: Floats  # for u, from a forward solve with the estimate
    flagged: Bools
    held_out: Floats | None = None  # the prediction without the sample
    held_out_kriging: Floats | None = None

    def misfit(self) -> dict[str, float] | None:
        if len(self.samples) == 0:
            return None
        misfit, std = self.simulated - self.samples.values, self.samples.std
        figures = {"rms": rms(misfit), "max": float(np.abs(misfit).max())}
        return figures | (
            {"rms_over_std": rms(misfit[std > 0] / std[std > 0])} if std.any() else {}
        )

    def cross_validation(self) -> dict[str, float] | None:
        if self.held_out is None or self.held_out_kriging is None or len(self.samples) == 0:
            return None
        values = self.samples.values
        return {
            "rmse": rms(self.held_out - values),
            "kriging_rmse": rms(self.held_out_kriging - values),
        }


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def fit_at_wells(task: Task, log_k: Floats, u: Floats) -> dict[str, WellFit]:
    """By quantity, for a field and its forward solution."""
    return {
        "log_k": WellFit(task.log_k, log_k[task.log_k.cells], np.zeros(len(task.log_k), bool)),
        "u": WellFit(task.u, task.at_wells(u), np.zeros(len(task.u), bool)),
    }


def doubts(log_k: Floats, heads: WellFit, belief: Belief | None) -> list[str]:
    """Signs that the model and the samples disagree as a whole, which no single flag shows."""
    notes, samples = [], heads.samples
    remedy = "Check the units and datum of u, the boundaries and the sources, and give u a std."
    misfit = rms(heads.simulated - samples.values)
    scale = max(float(np.std(samples.values)), float(np.std(heads.simulated)))
    if len(samples) > 1 and misfit > 3 * rms(samples.std) + 0.3 * scale:
        notes.append(f"The estimate misses the samples of u by {misfit:.3g} RMS. {remedy}")
    if belief is not None and isinstance(belief.link, Identity):
        departure = np.max(
            np.abs(log_k - belief.field.mean) / belief.field.covariance.variances**0.5
        )
        if departure > 7 or np.ptp(log_k) > 30:
            notes.append(
                f"To fit u, log_k had to range from {log_k.min():.3g} to {log_k.max():.3g}, which "
                f"is not plausible. {remedy}"
            )
    return notes


def overruled(samples: Placed, fit: Fit) -> list[str]:
    """One or two samples at the edge of a body may fall on its wrong side, but not many."""
    if fit.overruled is None or fit.overruled.sum() <= max(2, len(samples) / 10):
        return []
    return [
        "To fit u, the estimate surrounds these samples with the other facies, so whole regions "
        f"may be wrong: {list_names(samples.names[fit.overruled])}. Check them, or try a shorter "
        "prior.length."
    ]


def leave_one_out(
    task: Task, belief: Belief, laplace: Laplace, wells: dict[str, WellFit]
) -> dict[str, WellFit]:
    """Predict each sample from all others, in the model linearised at the estimate, and flag it."""
    point = laplace.point
    checked = dict(wells)
    if isinstance(belief.link, Identity):
        errors, stds = laplace.leave_log_k_out()
        kriging_errors = Laplace(belief.field, point).leave_log_k_out()[0]
        checked["log_k"] = _judge(task, "log_k", wells["log_k"], errors, stds, kriging_errors)
    if len(task.u):
        # Kriging sees no sample of u, so its misfit is already that of a prediction.
        kriging_errors = task.u.values - task.at_wells(task.solve(point.link(belief.field.mean))[0])
        errors, stds = kriging_errors, np.full(len(task.u), np.inf)
        if laplace.gain is not None:
            errors, stds = laplace.leave_u_out()
        if not isinstance(belief.link, Identity):
            # The soft link misses the heads near sharp edges by more than its own error bars.
            stds = np.maximum(stds, np.quantile(np.abs(errors), 0.9))
        checked["u"] = _judge(task, "u", wells["u"], errors, stds, kriging_errors)
    return checked


def k_fold(
    task: Task,
    folds: int,
    refit: Callable[[Task], tuple[Fit, Floats]],
    wells: dict[str, WellFit],
) -> dict[str, WellFit]:
    """Predict each fold of the samples by a whole new estimate from the others.

    Args:
        refit: Gives the estimate for a task, and kriging's log_k.
    """
    fold_of = {
        name: generator(task.seed, f"folds of {name}").permutation(len(well.samples)) % folds
        for name, well in wells.items()
    }
    predicted = {name: np.empty((2, len(well.samples))) for name, well in wells.items()}
    for fold in range(folds):
        out = {name: numbers == fold for name, numbers in fold_of.items()}
        rest = replace(
            task,
            log_k=task.log_k.where(~out["log_k"]),
            u=task.u.where(~out["u"]),
            uncertainty=False,
            journal=Journal(),
            store=Store(),
        )

        def predict(rest: Task = rest) -> dict[str, Any]:
            fit, kriged = refit(rest)
            pair = [
                fit_at_wells(task, field, task.solve(field)[0]) for field in (fit.log_k, kriged)
            ]
            task.journal.count_solves(sum(rest.journal.solves.values()))
            record = {name: np.array([each[name].simulated for each in pair]) for name in wells}
            return record | {"converged": fit.converged}

        record = task.store.cached(f"fold-{fold}", predict)
        if not record["converged"]:
            task.journal.warn("An estimate within the cross-validation did not converge.")
        for name in wells:
            predicted[name][:, out[name]] = record[name][:, out[name]]
        task.journal.advance(fold + 1, folds)
    return {
        name: replace(well, held_out=predicted[name][0], held_out_kriging=predicted[name][1])
        for name, well in wells.items()
    }


def _judge(
    task: Task, quantity: str, well: WellFit, errors: Floats, stds: Floats, kriging_errors: Floats
) -> WellFit:
    samples = well.samples
    if len(samples) == 0:
        return well
    scores = np.abs(errors / stds)
    # Real fields have heavier tails than the prior: only what stands out from the rest counts.
    limit = max(_SURPRISING, np.sqrt(2 * np.log(200 * len(samples))))
    flagged = scores > limit * max(1.0, 1.48 * float(np.median(scores)))
    # Between close wells, the model can be surer of a value than is of any use.
    flagged &= np.abs(errors) > 0.01 * np.std(samples.values)
    if flagged.any():
        worst = np.argsort(-scores * flagged)[: flagged.sum()]
        names = [f"{samples.names[i]} (off by {errors[i]:.3g}, {scores[i]:.1f} σ)" for i in worst]
        task.journal.warn(
            f"The other samples and the prior cannot explain these samples of {quantity}: "
            f"{list_names(names)}. Check their values and places, or give them a larger std."
        )
    values = samples.values
    return WellFit(samples, well.simulated, flagged, values - errors, values - kriging_errors)
