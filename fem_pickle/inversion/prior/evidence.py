"""This module maximises the marginal likelihood, or evidence, of all data under a linearised PDE.

The samples of log_k and the readings form one Gaussian vector d, with the covariance

    S = std² J K Jᵀ + nugget J Jᵀ + G Gᵀ + B Bᵀ + stated errors + fitted errors + v (J 1)(J 1)ᵀ.

K is the kernel's correlation matrix. J is the Jacobian by the field, whose rows for samples of
log_k pick cells, G that by the scalar parameters, and B that by the equation's residual. The last
term integrates out an unknown mean of prior variance v. Up to a constant, the log marginal
likelihood is

    log p(d | θ) = −½ dᵀ S⁻¹ d − ½ log det S.

Fisher scoring maximises it, with the log hyperprior added, over the hyperparameters θ. Several
unknown fields each add their own terms to S, and their kernels are fitted in turn.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.covariances.given import BlockCovariance
from fem_pickle.fields.covariances.operators import Covariance
from fem_pickle.fields.covariances.scaled import ScaledCovariance
from fem_pickle.fields.fitting import MEAN_STD
from fem_pickle.fields.kernels import Kernel
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.descent.shared_errors import covariance_of, slow_errors
from fem_pickle.numerics.cores import product
from fem_pickle.numerics.random_streams import generator

# "stretch" and "shear" are the log of the ratio of horizontal lengths, as a traceless matrix, and
# "height" the log of the vertical length over the horizontal. The others are logs too.
SHAPE = ("length", "stretch", "shear", "height")
# The logs of the fitted errors: a share of the scale of a reading at a point, and of a flow; a
# multiple of a reading's change across its cell; the std of a sample of log_k about its cell's
# mean; and a further share of the scales that is correlated within a series.
ERRORS = "reading error", "flow error", "within cell", "sample error", "drift"
READING_ERROR, FLOW_ERROR, WITHIN_CELL, SAMPLE_ERROR, DRIFT = ERRORS
# Without fitted errors, this share of the scales takes up the error of the linearisation, which
# would otherwise count against smooth kernels. The estimate does not get it.
LINEARISATION = "linearisation"
_DIFFERENCE = 1e-3
# Below this standard error of ln std, the mean of std² is within 2% of its mode.
_SHARP = 0.1
# Gains of log evidence that are not worth a step: one of the sizes, and one of the kernel's shape,
# which alone needs a product with the covariance for every datum.
_ENOUGH_GAIN, _ENOUGH_FOR_SHAPE = 0.05, 0.25
# Below so many data × cells those products cost next to nothing, and the search goes further.
_SMALL, _ENOUGH_IF_SMALL = 2e5, 0.01
# Hutchinson's trace estimator takes so many random vectors. Its error moves a hyperparameter by a
# sixth of its standard error.
_TRACE_VECTORS = 36


@dataclass(frozen=True)
class Range:
    """A hyperparameter has the hyperprior N(centre, width²), truncated to [lower, upper]."""

    lower: float
    upper: float
    centre: float = 0.0
    width: float = math.inf


@dataclass(frozen=True)
class Hyperparameters:
    """This holds the hyperparameters θ of the kernel and the errors, with the result of their fit.

    Attributes:
        values: The value of each by its name, on a logarithmic scale.
        open: The names of those of the kernel that are fitted.
        angle: The angle of the axes in which stretch and shear are measured.
        errors: The names of the errors that the data are taken to have.
        score: The log marginal likelihood, plus the log hyperprior after `Evidence.maximise`.
        standard_errors: The standard error of each, from the Fisher information of the data alone.
    """

    family: Any  # of the `Kernel`
    values: Mapping[str, float]
    open: tuple[str, ...]
    angle: float = 0.0
    errors: tuple[str, ...] = (LINEARISATION,)
    score: float = -math.inf
    standard_errors: Mapping[str, float] | None = None

    @classmethod
    def of(cls, fields: Mapping[str, Any]) -> "Hyperparameters":
        """Return the hyperparameters with these attributes, as they come back from JSON."""
        return replace(cls(**fields), open=tuple(fields["open"]), errors=tuple(fields["errors"]))

    @property
    def free(self) -> tuple[str, ...]:
        """Return the names of all that are fitted, the errors included."""
        return *self.open, *(name for name in self.errors if name in self.values)

    @property
    def has_errors(self) -> bool:
        """Say whether the readings have fitted errors, and so the equation may have a residual."""
        return LINEARISATION not in self.errors

    def error(self, name: str) -> float:
        """Return the size of an error, or 0 if the data have none of that kind."""
        return math.exp(self.values[name]) if name in self.free else 0.0

    def kernel(self, dim: int) -> Kernel:
        """Return the kernel that these values describe in `dim` dimensions."""
        length, stretch, shear, height = (self.values[name] for name in SHAPE)
        ratio, turn = stretch, 0.0
        if shear:
            ratio, turn = math.hypot(stretch, shear), math.degrees(math.atan2(shear, stretch)) / 2
        logs = (length + ratio, length - ratio, length + height)[: dim if ratio or height else 1]
        return Kernel(
            self.family,
            math.exp(self.values["std"]),
            tuple(map(math.exp, logs)),
            self.angle + turn,
            math.exp(self.values["nugget"]),
        )

    def with_errors_of(self, other: "Hyperparameters") -> "Hyperparameters":
        """Return this kernel with the errors that were fitted beside another."""
        sizes = {
            name: other.values[name] for name in (*ERRORS, LINEARISATION) if name in other.values
        }
        return replace(self.with_values(**sizes), errors=other.errors)

    def with_values(self, **values: float) -> "Hyperparameters":
        """Return a copy with some values changed or added."""
        return replace(self, values={**self.values, **values})


class _Whitening:
    """This is a matrix W with WᵀW = S⁻¹, for S = root rootᵀ + common commonᵀ.

    The few columns of `common` are kept out of the Cholesky factor `root`. Vectors are columns.
    """

    def __init__(self, root: Floats, common: Floats) -> None:
        self._root = root
        self._common = self._solve(common) if common.size else common
        squares, turn = np.linalg.eigh(self._common.T @ self._common)
        self._common, growth = self._common @ turn, np.sqrt(1 + squares.clip(0))
        self._shrinking = self._common / (growth * (1 + growth))
        self.log_determinant = 2 * float(np.log(root.diagonal()).sum() + np.log(growth).sum())

    def apply(self, vectors: Floats) -> Floats:
        """Return W @ vectors."""
        return self._shrink(self._solve(vectors))

    def transposed(self, vectors: Floats) -> Floats:
        """Return Wᵀ @ vectors."""
        return self._solve(self._shrink(vectors), transposed=True)

    def precision(self) -> Floats:
        """Return S⁻¹."""
        inverse = self._shrink(scipy.linalg.lapack.dtrtri(self._root, lower=1)[0])
        return inverse.T @ inverse

    def _solve(self, vectors: Floats, transposed: bool = False) -> Floats:
        return scipy.linalg.lapack.dtrtrs(self._root, vectors, lower=1, trans=transposed)[0]

    def _shrink(self, vectors: Floats) -> Floats:
        return vectors - self._shrinking @ (self._common.T @ vectors)


type _Assessed = tuple[Hyperparameters, _Whitening | None]


class Evidence:
    """This is the marginal likelihood p(d | θ) at one linearisation. Every method is collective.

    Attributes:
        rows: J, as a local stack of shape (data, own cells).
        data: d, the innovation: the samples and then the readings in their `units`, less what the
            linearised model predicts at the prior mean.
        residual_responses: The readings' changes for a unit of each mode of the residual.
        outlier_variances: Further variances of the data, by which outliers are discounted.
    """

    def __init__(
        self,
        point: Linearisation,
        slopes: Floats,
        units: Floats,
        means: Sequence[float],
        builders: Sequence[Callable[[Kernel], Covariance]],
        changes: Floats,
        residual_responses: Floats,
    ) -> None:
        """Take the readings' Jacobian as `slopes`, and their `changes` across their cells."""
        self.point, self.residual_responses, problem = point, residual_responses, point.problem
        self._partition, self._builders, self._dim = (
            problem.cells.partition,
            builders,
            problem.cells.dim,
        )
        self._means, mean = np.array(means), problem.mean_field(means)
        self._places = problem.log_k.places
        picks = problem.log_k.places[:, None] == problem.partition.cells
        self._by_residual = np.pad(residual_responses / units[:, None], ((len(picks), 0), (0, 0)))
        self._of_residual: Floats | float = 0.0
        rows = np.vstack([picks, slopes])
        rows[len(picks) :] /= units[:, None]
        self.rows, by_scalars = np.split(rows, [len(self._partition.cells)], axis=1)
        self.rows = np.ascontiguousarray(self.rows)
        self._of_scalars = (
            self._partition.sum(by_scalars @ by_scalars.T) if problem.parameters.scalars else 0.0
        )
        departure = point.latent - problem.parameters.join(mean)
        moved = problem.partition.sum(slopes @ problem.partition.own(departure))
        heads = (problem.readings.values - point.predicted + moved) / units
        self.data = np.concatenate([problem.log_k.values - mean[self._places], heads])
        self._errors = np.concatenate(
            [problem.log_k.std**2 + 1e-8, (problem.readings.std / units) ** 2]
        )
        is_reading = np.arange(len(self.data)) >= len(picks)
        is_flow = np.r_[np.zeros(len(picks), bool), problem.readings.places < 0]
        slow, representation = slow_errors(problem.readings), changes / units
        self._patterns = {
            READING_ERROR: 1.0 * (is_reading & ~is_flow),
            FLOW_ERROR: 1.0 * is_flow,
            WITHIN_CELL: np.r_[np.zeros(len(picks)), representation * ~slow.any(axis=1)] ** 2,
            SAMPLE_ERROR: 1.0 * ~is_reading,
            LINEARISATION: 1.0 * is_reading,
        }
        self._shared = (
            {WITHIN_CELL: slow * representation[:, None], DRIFT: slow} if slow.size else {}
        )
        self._blocks = {
            name: np.pad(covariance_of(problem.readings, each).toarray(), (len(picks), 0))
            for name, each in self._shared.items()
        }
        self.outlier_variances = np.zeros(len(self.data))
        self._log_units = float(np.log(units).sum())  # so that fits in other units compare
        self._is_fitted = np.array([each.prior.mean is None for each in problem.fields])
        self._are_own = [np.isin(self._partition.cells, each.entries) for each in problem.fields]
        by_means = self._partition.sum(self.rows @ np.transpose(self._are_own).astype(float))
        self._by_means = MEAN_STD * by_means[:, self._is_fitted]
        self._field, self._recent, self._whites = 0, dict[Any, Floats](), dict[int, Floats]()
        self._of_other_fields: Floats | float = 0.0
        is_small = len(self.data) * len(problem.cells) < _SMALL
        self._enough = (_ENOUGH_IF_SMALL,) * 2 if is_small else (_ENOUGH_GAIN, _ENOUGH_FOR_SHAPE)
        self._trace_vectors = trace_vectors(len(self.data), _TRACE_VECTORS)

    def select_field(self, field: int, fits: Sequence[Hyperparameters]) -> None:
        """Let the hyperparameters describe this field, with the others' kernels held at `fits`."""
        self._of_other_fields = 0.0
        for other in (each for each in range(len(fits)) if each != field):
            self._field = other
            self._of_other_fields = self._of_other_fields + self._of_kernel(fits[other])
        self._field = field

    def build(self, kernel: Kernel) -> Covariance:
        """Return the present field's covariance of a kernel, as one of all cells."""
        problem, own = self.point.problem, self._builders[self._field](kernel)
        if len(self._builders) == 1:
            return own
        return BlockCovariance(
            problem.cells.centroids, [(problem.fields[self._field].entries, own)]
        )

    def maximise(
        self, start: Hyperparameters, ranges: Mapping[str, Range], to_beat: float = -math.inf
    ) -> Hyperparameters:
        """Return the hyperparameters that maximise the marginal likelihood times the hyperprior.

        The std, the nugget and the errors cost little, so they are fitted anew for each shape of
        the kernel. The search gives up once the score `to_beat` is far out of reach.
        """
        if not set(start.open) & set(SHAPE):
            return self.maximise_sizes(start, ranges)
        with_best_sizes = partial(self._best_sizes, ranges=ranges, enough=self._enough[0])
        return self._fisher_scoring(
            with_best_sizes, start, start.free, ranges, self._enough[1], to_beat
        )[0]

    def maximise_sizes(
        self, start: Hyperparameters, ranges: Mapping[str, Range]
    ) -> Hyperparameters:
        """Return the best std, nugget and errors, with the kernel's shape held."""
        return self._best_sizes(start, ranges, _ENOUGH_GAIN)[0]

    def _best_sizes(
        self, start: Hyperparameters, ranges: Mapping[str, Range], enough: float
    ) -> _Assessed:
        def assess(trial: Hyperparameters) -> _Assessed:
            score, whitening = self._score(trial)
            for name in start.free:
                score -= ((trial.values[name] - ranges[name].centre) / ranges[name].width) ** 2 / 2
            # The first rank's values decide, so that all ranks take the same branches.
            return replace(trial, score=self._partition.comm.bcast(float(score))), whitening

        within = {
            n: min(max(start.values[n], ranges[n].lower), ranges[n].upper) for n in start.free
        }
        sizes = tuple(name for name in start.free if name not in SHAPE)
        first = start.with_values(**within)
        return self._fisher_scoring(assess, first, sizes, ranges, enough, -math.inf)

    def _fisher_scoring(
        self,
        assess: Callable[[Hyperparameters], _Assessed],
        start: Hyperparameters,
        names: tuple[str, ...],
        ranges: Mapping[str, Range],
        enough: float,
        to_beat: float,
    ) -> _Assessed:
        """Return the maximum over `names`, by bounded Fisher scoring with a backtracking search.

        It stops once a step promises or brings a gain below `enough`.
        """
        bounds = np.array([[ranges[n].lower, ranges[n].upper] for n in names]).reshape(-1, 2).T
        centres = np.array([ranges[name].centre for name in names])
        precisions = np.array([ranges[name].width ** -2 for name in names])
        best, whitening = assess(start)
        for _ in range(20 if names else 0):
            if whitening is None or not math.isfinite(best.score):
                break
            x = np.array([best.values[name] for name in names])
            gradient, fisher = self._partition.comm.bcast(self._derivatives(best, whitening, names))
            errors = np.sqrt(np.diag(np.linalg.inv(fisher + 1e-6 * np.eye(len(x)))))
            best = replace(best, standard_errors=dict(zip(names, map(float, errors), strict=True)))
            gradient -= precisions * (x - centres)
            step = _bounded_step(fisher + np.diag(precisions + 1e-3), gradient, x, bounds)
            gain = gradient @ step / 2
            if len(self._trace_vectors) < len(self.data):  # their own error could promise this much
                gain -= math.sqrt(max(step @ fisher @ step, 0) / _TRACE_VECTORS) / 2
            if gain < enough or best.score + 4 * gain + 2 < to_beat:
                break
            for shortening in (1, 0.4, 0.1) if gain > 4 * enough else (1,):
                moved = dict(zip(names, map(float, x + shortening * step), strict=True))
                trial, trial_whitening = assess(best.with_values(**moved))
                if trial.score > best.score:
                    break
            else:
                break
            has_stalled = trial.score - best.score < enough
            best, whitening = replace(trial, standard_errors=best.standard_errors), trial_whitening
            if has_stalled:
                break
        return best, whitening

    def with_mean_variance(
        self, best: Hyperparameters, ranges: Mapping[str, Range]
    ) -> Hyperparameters:
        """Return the hyperparameters with std² near its posterior mean, in place of its mode.

        Few data leave the std in doubt, most of all upwards, and the error bars must count that.
        This maximises std² times the posterior, which gives that mean for independent samples.
        """
        if (best.standard_errors or {}).get("std", 0.0) < _SHARP:
            return best
        std = ranges["std"]
        tilted = replace(std, centre=std.centre + 2 * std.width**2)
        found = self.maximise(best, {**ranges, "std": tilted})
        return replace(found, score=best.score, standard_errors=best.standard_errors)

    def rest(self, hyperparameters: Hyperparameters) -> Floats:
        """Return all of S but the part that the kernel makes."""
        matrix = self._by_means @ self._by_means.T
        self._add_errors(matrix, hyperparameters)
        return matrix

    def set_residual(self, sizes: Floats) -> None:
        """Give the modes of the residual these stds."""
        root = self._by_residual * sizes
        self._of_residual = root @ root.T

    def whitened_residual_responses(self, at: Hyperparameters) -> tuple[Floats, Floats] | None:
        """Return the responses to the residual's modes and the data, both whitened by S."""
        if (whitening := self._score(at)[1]) is None:
            return None
        return whitening.apply(self._by_residual), whitening.apply(self.data)

    def means(self, at: Hyperparameters, scales: Floats | None = None) -> list[float]:
        """Return each field's likeliest constant mean. `scales` are factors on the std."""
        weights, means = np.zeros(len(self.data)), self._means.copy()
        if scales is not None:
            covariance = ScaledCovariance(self.build(at.kernel(self._dim)), scales)
            matrix = covariance.project_with_samples(self._partition, self._places, self.rows)
            weights = np.linalg.solve(matrix + self.rest(at), self.data)
        elif (whitening := self._score(at)[1]) is not None:
            weights = whitening.transposed(whitening.apply(self.data))
        means[self._is_fitted] += MEAN_STD * weights @ self._by_means
        return self._partition.comm.bcast(means.tolist())

    def fitted_variances(self, hyperparameters: Hyperparameters) -> Floats:
        """Return the independent variance that each datum has on top of the stated one."""
        errors = (hyperparameters.error(n) ** 2 * self._patterns.get(n, 0) for n in ERRORS)
        return self.outlier_variances + sum(errors)

    def fitted_shares(self, hyperparameters: Hyperparameters) -> Floats:
        """Return the fitted serially correlated errors, as `Readings.shared` divided by `units`."""
        parts = [hyperparameters.error(name) * each for name, each in self._shared.items()]
        return np.hstack(parts) if parts and hyperparameters.has_errors else np.zeros((1, 0))

    def score(self, hyperparameters: Hyperparameters) -> float:
        """Return the log marginal likelihood, without the hyperprior."""
        return self._partition.comm.bcast(self._score(hyperparameters)[0])

    def precision(self, hyperparameters: Hyperparameters) -> Floats | None:
        """Return S⁻¹, or None if S is singular."""
        whitening = self._score(hyperparameters)[1]
        return None if whitening is None else whitening.precision()

    @property
    def _white(self) -> Floats:
        """Return J Jᵀ, the data's covariance if the present field is white with variance 1."""
        if self._field not in self._whites:
            rows = self.rows[:, self._are_own[self._field]]
            self._whites[self._field] = self._partition.sum(rows @ rows.T)
        return self._whites[self._field]

    def _of_kernel(self, at: Hyperparameters) -> Floats:
        """Return the present field's part of S."""
        matrix = math.exp(2 * at.values["std"]) * self._correlation(at)
        if at.values["nugget"] > -math.inf:
            matrix += math.exp(at.values["nugget"]) * self._white
        return matrix

    def _add_errors(self, matrix: Floats, at: Hyperparameters) -> None:
        """Add the covariance of other fields, scalars, the residual and the errors to a matrix."""
        of_residual = self._of_residual if at.has_errors else 0.0
        for each in (self._of_other_fields, self._of_scalars, of_residual):
            if np.ndim(each):
                matrix += each
        for name, block in self._blocks.items():
            matrix += at.error(name) ** 2 * block
        linearisation = at.error(LINEARISATION) ** 2 * self._patterns[LINEARISATION]
        matrix.flat[:: len(matrix) + 1] += self._errors + self.fitted_variances(at) + linearisation

    def _correlation(self, hyperparameters: Hyperparameters) -> Floats:
        """Return J K Jᵀ, which is cached for the last few kernels."""
        if (key := (self._field, unit := self._unit(hyperparameters))) not in self._recent:
            if len(self._recent) > 8:
                del self._recent[next(iter(self._recent))]
            self._recent[key] = self.build(unit).project_with_samples(
                self._partition, self._places, self.rows
            )
        return self._recent[key]

    def _unit(self, hyperparameters: Hyperparameters) -> Kernel:
        return replace(hyperparameters.kernel(self._dim), std=1.0, nugget=0.0)

    def _score(self, at: Hyperparameters) -> tuple[float, _Whitening | None]:
        """Return the log marginal likelihood, and the whitening."""
        self._add_errors(matrix := self._of_kernel(at), at)
        root, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
        if self._partition.comm.allreduce(failed):
            return -math.inf, None
        whitening = _Whitening(root, self._by_means)
        data = whitening.apply(self.data)
        return -float(data @ data + whitening.log_determinant) / 2 - self._log_units, whitening

    def _derivatives(
        self, at: Hyperparameters, whitening: _Whitening, names: tuple[str, ...]
    ) -> tuple[Floats, Floats]:
        """Return the gradient of the log marginal likelihood, and the Fisher information.

        With Sᵢ = ∂S/∂θᵢ, these are

            gᵢ = ½ dᵀ S⁻¹ Sᵢ S⁻¹ d − ½ tr(S⁻¹ Sᵢ),    Fᵢⱼ = ½ tr(S⁻¹ Sᵢ S⁻¹ Sⱼ).

        The traces are Hutchinson's estimates. For the kernel's shape, Sᵢ is a finite difference.
        """
        values, variance, partition = at.values, math.exp(2 * at.values["std"]), self._partition
        white = np.vstack([whitening.apply(self.data), self._trace_vectors])
        weights = whitening.transposed(white.T).T
        here = weights @ self._correlation(at)
        fields = product(weights, self.rows) if set(names) & set(SHAPE) else weights
        changes = []
        for name in names:
            if name in (*ERRORS, LINEARISATION):
                change = weights * self._patterns.get(name, 0)
                change += weights @ self._blocks[name] if name in self._blocks else 0
                change *= 2 * math.exp(2 * values[name])
            elif name == "nugget":
                change = math.exp(values[name]) * (weights @ self._white)
            elif name == "std":
                change = 2 * variance * here
            else:
                near = self.build(self._unit(at.with_values(**{name: values[name] + _DIFFERENCE})))
                there = product(partition.map(near.apply, fields, near.batch), self.rows.T)
                change = variance / _DIFFERENCE * (partition.sum(there) - here)
            changes.append(whitening.apply(change.T).T)
        seen = np.array([np.einsum("pd,pd->p", white, each) for each in changes])
        sampled = np.array([each[1:].ravel() for each in changes])
        return (seen[:, 0] - seen[:, 1:].sum(axis=1)) / 2, sampled @ sampled.T / 2


def trace_vectors(size: int, count: int) -> Floats:
    """Return rows z for Hutchinson's estimate tr A ≈ Σ zᵀ A z, which is exact for a small size."""
    if size <= 64:
        return np.eye(size)
    return generator(0, "probes").choice([-1.0, 1.0], (count, size)) / math.sqrt(count)


def _bounded_step(hessian: Floats, gradient: Floats, x: Floats, bounds: Floats) -> Floats:
    """Return the step that maximises the quadratic model, within the bounds and 1.5 of x.

    This is coordinate ascent. SciPy's `lsq_linear` gives the same estimates, but importing it
    would add a tenth to the time of a small run.
    """
    lower, upper = np.maximum(bounds[0] - x, -1.5), np.minimum(bounds[1] - x, 1.5)
    step = np.linalg.solve(hessian, gradient)
    if np.all((lower <= step) & (step <= upper)):
        return step
    step = np.zeros(len(x))
    for _ in range(300):
        before = step.copy()
        for i in range(len(x)):
            free = step[i] + (gradient[i] - hessian[i] @ step) / hessian[i, i]
            step[i] = min(max(free, lower[i]), upper[i])
        if np.abs(step - before).max() < 1e-4:
            break
    return step
