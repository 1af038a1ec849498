"""How well an estimate fits and predicts the wells, with no true field to compare."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import list_names
from fem_pickle.inversion.journal import Journal
from fem_pickle.inversion.posterior.fit import Fit
from fem_pickle.inversion.posterior.interpolation import krige_held_out
from fem_pickle.inversion.posterior.laplace import Laplace
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.prior.errors.outliers import outlier_threshold
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.models.observations.data import Readings
from fem_pickle.numerics.random_streams import generator

# A flow is missed beyond so many stated errors, or if it states none, beyond this share of it.
_FLOW_ERRORS, _FLOW_SHARE = 3.0, 0.1
# From gravel to unfractured rock, log_k spans about this.
_WIDEST = 30.0


@dataclass(frozen=True)
class WellFit:
    """The samples of one quantity beside what the estimate says there."""

    samples: Readings
    simulated: Floats  # for u, from a forward solve with the estimate
    flagged: Bools
    held_out: Floats | None = None  # the prediction without the sample
    held_out_kriging: Floats | None = None  # likewise from kriged log_k, for u by a forward solve
    used: Floats | None = None  # the errors that the estimate allowed, where some were fitted
    held_out_std: Floats | None = None  # of the observed value less `held_out`
    held_out_interpolation: Floats | None = None  # by kriging the other heads; NaN if too few

    @property
    def errors(self) -> Floats:
        return self.samples.std if self.used is None else self.used

    def where(self, kept: Bools | Ints) -> "WellFit":
        arrays = {
            name: each[kept] for name, each in vars(self).items() if isinstance(each, np.ndarray)
        }
        return replace(self, samples=self.samples.where(kept), **arrays)

    def quantity(self, usual: str) -> str:
        """What was read, in a word."""
        return "drawdown" if len(self.samples) and self.samples.are_drawdowns.all() else usual

    @property
    def discounted(self) -> Bools:
        """Mark the outliers whose errors were widened. With given errors, a flag widens none."""
        return self.flagged & (self.used is not None)

    @property
    def excess_of_flows(self) -> Floats:
        """Return each flow's misfit over what its stated error allows, and 0 for other data."""
        samples = self.samples
        allowed = np.where(
            samples.std > 0, _FLOW_ERRORS * samples.std, _FLOW_SHARE * samples.values
        )
        is_flow, excess = samples.places < 0, np.zeros(len(samples))
        excess[is_flow] = np.abs((self.simulated - samples.values)[is_flow] / allowed[is_flow])
        return excess

    def trusted(self) -> "WellFit":
        """Return the fit without the data that were discounted, which would swamp any mean."""
        return self if self.used is None else self.where(~self.flagged)

    def with_interpolation(self, components: Ints | None) -> "WellFit":
        """Return a copy in which heads that were held out are also kriged from the other heads."""
        if self.held_out is None:
            return self
        kriged = krige_held_out(self.samples, components, self.discounted)
        return replace(self, held_out_interpolation=kriged)

    def misfit(self) -> dict[str, float] | None:
        well = self.trusted()
        if len(well.samples) == 0:
            return None
        misfit, std = well.simulated - well.samples.values, well.samples.std
        figures = {"rms": rms(misfit), "max": float(np.abs(misfit).max())}
        return figures | (
            {"rms_over_std": rms(misfit[std > 0] / std[std > 0])} if std.any() else {}
        )

    def cross_validation(self) -> dict[str, float | None] | None:
        """Return the RMS errors of the held-out predictions, without and with discounted data."""
        well = self.trusted()
        if well.held_out is None or len(well.samples) == 0:
            return None
        figures = {
            "rmse": well._rmse(well.held_out),
            "kriging_rmse": well._rmse(well.held_out_kriging),
            "rmse_with_flagged": self._rmse(self.held_out),
        }
        if self.held_out_interpolation is not None:
            figures["interpolation_rmse"] = well._rmse(well.held_out_interpolation)
            figures["interpolation_rmse_with_flagged"] = self._rmse(self.held_out_interpolation)
        return figures

    def _rmse(self, predicted: Floats | None) -> float | None:
        """Return the RMS error, or None unless every sample has a prediction."""
        if predicted is None or np.isnan(predicted).any():
            return None
        return rms(predicted - self.samples.values)


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def fit_at_wells(problem: InverseProblem, log_k: Floats, predicted: Floats) -> dict[str, WellFit]:
    """Return the fit of each quantity, for a field and what the model predicts with it."""
    samples, readings = problem.log_k, problem.readings
    return {
        "log_k": WellFit(samples, log_k[samples.places], np.zeros(len(samples), bool)),
        "u": WellFit(readings, predicted, np.zeros(len(readings), bool)),
    }


def doubts(
    problem: InverseProblem, log_k: Floats, heads: WellFit, prior: ConditionedPrior | None
) -> list[str]:
    """Signs that the model and the samples disagree as a whole, which no single flag shows."""
    heads = heads.where(heads.samples.places >= 0)
    notes, samples = [], heads.samples
    if len(samples) == 0:
        return []
    remedy = problem.words.check_model
    misfit = rms(heads.simulated - samples.values)
    scale = max(float(np.std(samples.values)), float(np.std(heads.simulated)))
    if len(samples) > 1 and misfit > 3 * rms(samples.std) + 0.3 * scale:
        notes.append(f"The estimate misses the samples of u by {misfit:.3g} RMS. {remedy}")
    if prior is not None and is_strained(problem, log_k, prior):
        notes.append(
            f"To fit u, {problem.cells.called} had to range from {log_k.min():.3g} to "
            f"{log_k.max():.3g}, which is not plausible. {remedy}"
        )
    return notes


def is_strained(problem: InverseProblem, log_k: Floats, prior: ConditionedPrior) -> bool:
    """Whether a field lies far beyond what its prior allows."""
    departure = np.max(np.abs(log_k - prior.field.mean) / prior.field.covariance.variances**0.5)
    return prior.link.is_linear and prior.field.partition.comm.bcast(
        bool(departure > 7 or _span_of_log_k(problem, log_k) > _WIDEST)
    )


def is_absurd(problem: InverseProblem, log_k: Floats) -> bool:
    """Whether a field spans far more than its samples, its given prior and most ground do."""
    sampled = np.ptp(np.r_[problem.log_k.values, problem.prior.facies or problem.levels])
    widest = max(_WIDEST / 2, 2 * sampled, *(10 * (each.prior.std or 0) for each in problem.fields))
    return problem.comm.bcast(
        not (np.isfinite(log_k).all() and _span_of_log_k(problem, log_k) < widest)
    )


def _span_of_log_k(problem: InverseProblem, values: Floats) -> float:
    """Return the range of the field log_k. One of another name may have any unit, and any range."""
    own = problem.cells.entries_by_name.get("log_k")
    return 0.0 if own is None else float(np.ptp(values[own]))


def resisting(problem: InverseProblem, readings: WellFit) -> str:
    """The warning of a run whose readings had to be loosened."""
    samples, misfits = readings.samples, readings.samples.values - readings.simulated
    worst = np.argsort(-np.abs(misfits) / samples.std)[:5]
    remedy = "" if problem.fits_errors else ' Or set observations.errors = "auto".'
    return (
        "No plausible field fits the readings to their errors. This is the cKLE-MAP estimate with "
        f"errors of about {np.median(samples.std):.2g} instead. These resist most: "
        f"{list_names([f'{samples.called[i]} (off by {misfits[i]:+.3g})' for i in worst])}. Check "
        f"them. {problem.words.check_model}{remedy}"
    )


def overruled(samples: Readings, fit: Fit) -> list[str]:
    """One or two samples at the edge of a body may fall on its wrong side, but not many."""
    if fit.overruled is None or fit.overruled.sum() <= max(2, len(samples) / 10):
        return []
    return [
        "To fit u, the estimate surrounds these samples with the other facies, so whole regions "
        f"may be wrong: {list_names(samples.names[fit.overruled])}. Check them, or try a shorter "
        "prior.length."
    ]


def as_stated(
    problem: InverseProblem, noise: Noise, wells: dict[str, WellFit], journal: Journal
) -> dict[str, WellFit]:
    """The wells with their stated errors beside those used. Those discounted are named."""
    parts = {
        "log_k": (problem.log_k, noise.sample_misses),
        "u": (problem.readings, noise.reading_misses),
    }
    found = {}
    for quantity, (stated, misses) in parts.items():
        misses, well = np.broadcast_to(misses, len(stated)), wells[quantity]
        worst = np.argsort(-np.abs(misses))[: np.count_nonzero(misses)]
        if len(worst):
            called = stated.called
            names = list_names([f"{called[i]} (off by {misses[i]:+.3g})" for i in worst])
            of = "u" if quantity == "u" else problem.cells.called
            journal.warn(
                f"All other data disagree with, and so discount, these samples of {of}: "
                f"{names}. Check their values and places."
            )
        flagged = misses != 0
        # A flow is never discounted as an outlier, but its fitted error may have excused it.
        flagged = flagged | (replace(well, samples=stated).excess_of_flows > 1)
        used = well.samples.own_std / np.sqrt(noise.repeats if quantity == "u" else 1)
        found[quantity] = replace(well, samples=stated, flagged=flagged, used=used)
    return found


def leave_one_out(
    problem: InverseProblem,
    context: RunContext,
    prior: ConditionedPrior,
    laplace: Laplace,
    wells: dict[str, WellFit],
) -> dict[str, WellFit]:
    """Predict each sample from all others, in the model linearised at the estimate, and flag it."""
    point = laplace.point
    checked = dict(wells)
    if prior.link.is_linear:
        errors, stds = laplace.leave_log_k_out()
        kriging_errors = Laplace(prior.gaussian, point).leave_log_k_out()[0]
        called = problem.cells.called
        checked["log_k"] = _judge(context, called, wells["log_k"], errors, stds, kriging_errors)
    if len(problem.readings):
        # Kriging sees no sample of u, so its misfit is already that of a prediction.
        kriging_errors = problem.readings.values - prior.typical(problem).predicted
        errors, stds = kriging_errors, np.full(len(problem.readings), np.inf)
        if laplace.covariance is not None:
            errors, stds = laplace.leave_readings_out()
        if not prior.link.is_linear:
            # The soft link misses the heads near sharp edges by more than its own error bars.
            stds = np.maximum(stds, np.quantile(np.abs(errors), 0.9))
        checked["u"] = _judge(context, "u", wells["u"], errors, stds, kriging_errors)
    return checked


def k_fold(
    problem: InverseProblem,
    context: RunContext,
    folds: int,
    refit: Callable[[InverseProblem], tuple[Fit, Fit]],
    wells: dict[str, WellFit],
) -> dict[str, WellFit]:
    """Predict each fold of the samples by a whole new estimate from the others.

    Args:
        refit: Gives the estimate for a problem, and kriging's.
    """
    fold_of = {
        name: generator(context.seed, f"folds of {name}").permutation(len(well.samples)) % folds
        for name, well in wells.items()
    }
    predicted = {name: np.empty((2, len(well.samples))) for name, well in wells.items()}
    for fold in range(folds):
        out = {name: numbers == fold for name, numbers in fold_of.items()}
        rest = replace(
            problem,
            log_k=problem.log_k.where(~out["log_k"]),
            readings=problem.readings.where(~out["u"]),
        )

        def predict(rest: InverseProblem = rest) -> dict[str, Any]:
            fit, kriged = refit(rest)
            pair = [
                fit_at_wells(problem, each.log_k, problem.simulate(each.values).predicted)
                for each in (fit, kriged)
            ]
            record = {name: np.array([each[name].simulated for each in pair]) for name in wells}
            return record | {"converged": fit.converged}

        record = context.store.cached(f"fold-{fold}", predict)
        if not record["converged"]:
            context.journal.warn("An estimate within the cross-validation did not converge.")
        for name in wells:
            predicted[name][:, out[name]] = record[name][:, out[name]]
        context.journal.advance(fold + 1, folds)
    return {
        name: replace(
            well,
            held_out=predicted[name][0],
            held_out_kriging=predicted[name][1],
            held_out_std=None,
        )
        for name, well in wells.items()
    }


def _judge(
    context: RunContext,
    quantity: str,
    well: WellFit,
    errors: Floats,
    stds: Floats,
    kriging_errors: Floats,
) -> WellFit:
    samples = well.samples
    if len(samples) == 0:
        return well
    scores = np.abs(errors / stds)
    flagged = scores > outlier_threshold(scores)
    # Between close wells, the model can be surer of a value than is of any use.
    at_points = samples.places >= 0
    flagged &= np.abs(errors) > 0.01 * np.std(samples.values[at_points] if at_points.any() else 0)
    if flagged.any():
        worst = np.argsort(-scores * flagged)[: flagged.sum()]
        called = samples.called
        names = [f"{called[i]} (off by {errors[i]:.3g}, {scores[i]:.1f} σ)" for i in worst]
        context.journal.warn(
            f"The other samples and the prior cannot explain these samples of {quantity}: "
            f"{list_names(names)}. Check their values and places, or give them a larger std."
        )
    values = samples.values
    return replace(
        well,
        flagged=flagged,
        held_out=values - errors,
        held_out_kriging=values - kriging_errors,
        held_out_std=stds if np.isfinite(stds).all() else None,
    )
