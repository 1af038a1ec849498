"""One loop fits the kernel, the errors and the residual to all data, by empirical Bayes.

A floor under the readings' errors is lowered in rounds, so that no estimate is made to fit the data
more closely than they can bear. Each round

1. finds a rough MAP estimate, and linearises the model there;
2. fits the errors, the outliers and the residual to the marginal likelihood, and asks whether the
   stated errors would do as well;
3. fits the kernel to the same marginal likelihood.

Everything here is collective.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.inversion.descent.data_covariance import DataCovariance
from fem_pickle.inversion.descent.gaussian_map import Search, error_variances, find_map
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.descent.tempering import rough_tolerance, tempering
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.prior.errors import sizes
from fem_pickle.inversion.prior.evidence import Evidence
from fem_pickle.inversion.prior.hyperparameters import Hyperparameters, first_guess, hyperpriors
from fem_pickle.inversion.prior.kernel_choice import Families, are_close, fit_kernel, scales_of_std
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.prior.residual import ModelError
from fem_pickle.inversion.prior.start import Start
from fem_pickle.inversion.problem import RunContext
from fem_pickle.inversion.store import Record

# The error that each round adds to the readings, as a share of their scales.
_FLOORS = (0.2, 0.05, 0.015, 0.004, 1e-3, 2e-4, 2e-4, 2e-4)
_STEPS = 8
# A linear model's estimate starts the next round only if it changes log_k by no more than this.
_FARTHEST = 4.0


@dataclass(frozen=True)
class Round:
    """A round holds what the fit has found so far.

    Attributes:
        number: How many rounds are done.
        fits: Each unknown field's hyperparameters. The last has the errors and the score.
        means: Each field's constant mean.
        families: For each field, the last fit of each kernel family that was tried.
        weights: The representer weights from which the next MAP estimate starts, if any.
        scales: The factor on the std in each cell, where it varies.
        scatter: The share of their scales by which readings exceed errors that were given.
    """

    number: int
    fits: Sequence[Hyperparameters]
    means: Sequence[float]
    families: Sequence[Families]
    residual: ModelError | None
    noise: Noise = field(default_factory=Noise)
    weights: Floats | None = None
    scales: Floats | None = None
    scatter: float = 0.0

    @property
    def best(self) -> Hyperparameters:
        return self.fits[-1]

    def prior(self, start: Start, final: bool = False) -> ConditionedPrior:
        """Return the conditioned prior that these hyperparameters give."""
        kernels = [each.kernel(start.problem.cells.dim) for each in self.fits]
        return start.condition(self.noise, kernels, self.means, self.scales, final)

    def record(self) -> Record:
        """Return a checkpoint's record of a round that is not the last."""
        return self.noise.record() | {
            "number": self.number,
            "fits": [asdict(each) for each in self.fits],
            "means": list(self.means),
            "families": [[asdict(fit) for fit in each.values()] for each in self.families],
            **({} if self.weights is None else {"weights": self.weights}),
            **({} if self.residual is None else {"sizes": self.residual.sizes}),
        }

    def resumed(self, record: Record) -> "Round":
        """Return the round that a checkpoint holds, where this one is the first."""
        return Round(
            record["number"],
            [Hyperparameters.of(each) for each in record["fits"]],
            record["means"],
            [{f["family"]: Hyperparameters.of(f) for f in each} for each in record["families"]],
            self.residual and replace(self.residual, sizes=record["sizes"]),
            Noise.of(record),
            record.get("weights"),
        )


def fit_hyperparameters(start: Start, context: RunContext) -> Round:
    """Return the last round of the fit of all that the user's prior and errors leave open."""
    fields = range(len(start.kernels))
    fits = [first_guess(start, each) for each in fields]
    last = Round(
        0, fits, start.means, [{} for _ in fields], start.residual and start.residual.negligible()
    )
    if saved := context.store.load("hyperparameters"):
        last = last.resumed(saved)
    prior = last.prior(start) if saved else start.conditioned
    while True:
        floor = max(_FLOORS[last.number], prior.link.model_error)
        point = _rough_estimate(start, context, last, prior, floor)
        del prior  # frees its covariance for the evidence's
        evidence = start.evidence(point, last.residual)
        now = _fit(start, evidence, last, floor)
        if is_last := _is_last(start, evidence, last, now, floor):
            now = _finished(start, evidence, now, floor)
        point, responses = evidence.point, evidence.residual_responses
        del evidence
        prior = now.prior(start, is_last)
        last = replace(now, weights=_linear_estimate(start, now, prior, point, responses, floor))
        if is_last:
            return last
        context.store.save("hyperparameters", last.record())


def _fit(start: Start, evidence: Evidence, last: Round, floor: float) -> Round:
    """Return the errors, the outliers and the residual, and then each field's kernel in turn."""
    fits, families, count = list(last.fits), list(last.families), len(last.fits)
    evidence.select_field(count - 1, fits)
    ranges = hyperpriors(start, count - 1, floor)
    fits[-1], outliers, residual = sizes.fit_errors(start, evidence, fits[-1], ranges, floor)
    # The first, loose estimate leaves errors of linearisation, which would pass for a residual.
    if residual and last.number == 0:
        residual = residual.negligible()
        evidence.set_residual(residual.sizes)
    for each in range(count):
        evidence.select_field(each, fits)
        # The errors come from the field fitted just before, which for the first is the last.
        at, ranges = fits[each].with_errors_of(fits[each - 1]), hyperpriors(start, each, floor)
        fits[each], families[each] = fit_kernel(
            start, each, evidence, at, ranges, families[each], last.number > 0
        )
    noise = sizes.noise_of(start, evidence, fits[-1], outliers)
    return Round(last.number + 1, fits, evidence.means(fits[-1]), families, residual, noise)


def _finished(start: Start, evidence: Evidence, now: Round, floor: float) -> Round:
    """Return the last round, with a std that varies, or else with the doubt about each std."""
    fits, ranges = list(now.fits), hyperpriors(start, len(now.fits) - 1, floor)
    scatter = sizes.unstated_scatter(start, evidence, now.best, ranges)
    scales = scales_of_std(start.problem, evidence, now.best, ranges["std"])
    for each in range(len(fits) if scales is None and start.problem.fits_errors else 0):
        evidence.select_field(each, fits)
        at = fits[each].with_errors_of(now.best)
        fits[each] = evidence.with_mean_variance(at, hyperpriors(start, each, floor))
    means, residual = (
        evidence.means(fits[-1], scales),
        now.residual if now.best.has_errors else None,
    )
    return replace(now, fits=fits, means=means, residual=residual, scales=scales, scatter=scatter)


def _rough_estimate(
    start: Start, context: RunContext, last: Round, prior: ConditionedPrior, floor: float
) -> Linearisation:
    """Return the model linearised at the MAP estimate under the last round's hyperparameters."""
    problem, prior = replace(prior, residual=last.residual).with_residual(
        last.noise.added_to(start.problem)
    )
    tolerance = rough_tolerance(problem) / 4
    stages = tempering(
        problem, prior.link, start.units, model_error=floor, tolerance=tolerance, most_steps=_STEPS
    )
    search, name = Search(problem, prior.gaussian, prior.link), f"rough-map-{last.number}"
    stages = stages if last.weights is None else stages[-1:]
    return find_map(search, context, stages, last.weights, name).point


def _is_last(start: Start, evidence: Evidence, last: Round, now: Round, floor: float) -> bool:
    """Say whether the floor no longer matters, and linearising again would change little."""
    problem = now.noise.added_to(start.problem)
    errors = np.median(problem.readings.own_std / start.units) if len(start.units) else np.inf
    is_tight = floor <= max(_FLOORS[-1], start.conditioned.link.model_error, errors)
    if not is_tight and not now.best.has_errors:
        is_tight = sizes.is_fitted_as_stated(start, evidence, now.best, floor)
    # Fitted errors still take up the looseness of the first two estimates.
    least_rounds = 3 if now.best.has_errors else 2
    has_stalled = all(map(are_close, last.fits, now.fits)) or now.best.score < last.best.score
    is_settled = now.number >= least_rounds and has_stalled
    is_settled &= last.best.errors == now.best.errors
    return problem.comm.bcast(now.number == len(_FLOORS) or bool(is_tight and is_settled))


def _linear_estimate(
    start: Start,
    now: Round,
    prior: ConditionedPrior,
    point: Linearisation,
    responses: Floats,
    floor: float,
) -> Floats | None:
    """Return the representer weights of the linearised model's estimate under a new prior.

    `responses` are the readings' to the residual's modes. The result is None if it lies far from
    the last estimate: heads that no field explains can throw a linear estimate any distance.
    """
    problem = now.noise.added_to(start.problem)
    partition, gaussian = problem.partition, prior.gaussian
    covariance = DataCovariance(point.posed_as(problem), gaussian)
    by_residual = responses * now.residual.sizes if now.residual else responses[:, :0]
    covariance.among = covariance.among + by_residual @ by_residual.T
    solve = covariance.solver(error_variances(problem, start.units, floor))
    of_readings = solve(covariance.innovation(problem.readings.values))
    weights = of_readings @ covariance.rows
    moved = gaussian.mean + partition.gather(gaussian.apply(weights)) - point.latent
    is_near = problem.comm.bcast(bool(np.abs(moved / problem.parameter_units).max() < _FARTHEST))
    return np.r_[partition.gather(weights), of_readings @ by_residual] if is_near else None
