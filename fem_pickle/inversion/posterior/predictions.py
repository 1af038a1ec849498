"""What the estimate says of the uncertain numbers and of quantities that nobody measured."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Bools, Floats
from fem_pickle.base.errors import InputError, suggest_name
from fem_pickle.inversion.posterior.laplace import Laplace
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.models.interface import ForwardModel
from fem_pickle.models.spaces import ScalarParameter

# Standard deviations to either end of a 95% interval.
_REACH = 1.96
# With fewer realisations, their outer quantiles say less than their std does.
_FOR_QUANTILES = 100
# Beyond so many predictions, each borrows the skew of another with which it correlates so well.
_MOST_LINES, _ALIKE = 24, 0.7


@dataclass(frozen=True)
class Questions:
    """Quantities to predict, as the readings of a model with the problem's parameters.

    Attributes:
        levels: Which are values of a state, and so have the constant error of a reading.
        changes: Which are the response to a stress, which no reading has seen.
        totals: A model of quantities at no point that could be measured, and their names.
        tests: How many tests in time were read, if the errors rest on those.
        scatter: Of one reading in a series, which a level in time has too.
        largest: The bound on the size of each that cannot turn its sign, and NaN for others.
    """

    model: ForwardModel
    names: Sequence[str]
    levels: Bools
    changes: Bools
    totals: tuple[ForwardModel, Sequence[str]] | None = None
    tests: int = 0
    scatter: float = 0.0
    largest: Floats | float = np.nan

    def with_inflows(self, spread: Any, root: Floats) -> "Questions":
        """Return the same questions of a model with unexplained inflows: see `HasInflows`."""

        def widened(model: Any) -> ForwardModel:
            return model.with_inflows(spread, root)

        totals = self.totals and (widened(self.totals[0]), self.totals[1])
        return replace(self, model=widened(self.model), totals=totals)


@dataclass(frozen=True)
class Estimated:
    """A number or a prediction, with its 95% interval."""

    name: str
    value: float
    std: float
    low: float
    high: float
    prior_std: float  # about the same estimate, had there been no data


def estimate_numbers(
    numbers: Sequence[ScalarParameter], scores: Floats, stds: Floats
) -> list[Estimated]:
    """Return the scalar parameters' intervals, from their standardised values and stds."""
    found = []
    for number, score, std in zip(numbers, scores.tolist(), stds.tolist(), strict=True):
        if number.meaning == "mode":
            continue
        low, high = sorted(number.at(score + side * _REACH * std) for side in (-1, 1))
        slope = abs(number.slope(score))
        found.append(Estimated(number.name, number.at(score), slope * std, low, high, slope))
    return found


def require_prediction(name: str, names: Sequence[str]) -> None:
    if name not in names:
        advice = suggest_name(name, names) if names else "Add a [[prediction]] of that name."
        raise InputError(f"The case has no prediction '{name}'. {advice}")


def gradients(model: ForwardModel, laplace: Laplace) -> Floats:
    """A local stack: of each of a model's readings by the Gaussian parameters. Collective."""
    point = laplace.point
    there = model.linearise(point.link(point.latent))
    rows = there.jacobian(np.arange(len(there.predicted)))
    point.problem.count_solves(model.states.count + len(rows))
    return rows * laplace.partition.own(point.link.derivative(point.latent))


def predict(
    questions: Questions,
    laplace: Laplace,
    noise: Noise,
    values: Floats,
    realisations: Floats | None,
    channels: Floats | None,
) -> list[Estimated]:
    """Predict at `values`, with intervals from realisations if there are any. Collective.

    Args:
        channels: See `channel_shift`. The readings pin the levels, so it widens the others alone.
    """
    model, partition, point = questions.model, laplace.partition, laplace.point

    def simulate(each: Floats) -> Floats:
        point.problem.count_solves(model.states.count)
        return model.simulate(each).predicted

    rows, value = gradients(model, laplace), simulate(values)
    errors = np.hypot(
        noise.constant * questions.levels, noise.within_cell * model.change_across_cell(values)
    )
    # What is finer than the cells bends a new pattern of flow otherwise than the one that was read.
    # A flow that is the share s of the pumping has this error in proportion to 2 s (1 − s).
    share = np.minimum(np.abs(value) / questions.largest, 1)
    size = value * np.where(np.isfinite(questions.largest), 2 * (1 - share), 1)
    errors = np.hypot(errors, questions.changes * noise.within_cell / 2 * size)
    errors = np.hypot(errors, questions.scatter * questions.levels)
    if realisations is not None and len(realisations) > 2:
        centre, std, reaches = _of_realisations(np.array([simulate(each) for each in realisations]))
    else:
        centre, std, reaches = _of_laplace(
            laplace, rows, lambda latent: simulate(point.link(latent))
        )
        # An estimate off the posterior's centre keeps the same room around its own value.
        reaches = reaches + np.maximum([centre - value, value - centre], 0)
    if questions.tests:
        from scipy.special import stdtrit

        # The series of one test err together, so a few tests size a new one's errors but roughly.
        doubt = np.where(questions.changes, stdtrit(questions.tests + 1, 0.975) / _REACH, 1)
        std, reaches, errors = doubt * std, doubt * reaches, doubt * errors
    below, above = np.hypot(reaches, _REACH * errors)
    low, high = np.minimum(centre - below, value), np.maximum(centre + above, value)

    std = np.sqrt(std**2 + errors**2 + (centre - value) ** 2)
    if channels is not None:
        far = np.where(questions.levels, value, simulate(values + channels))
        low, high = np.minimum(low, far), np.maximum(high, far)
        std = np.maximum(std, np.abs(far - value) / _REACH)
    # The errors above are additive, and know nothing of what physics allows.
    is_bounded = (1e-6 * (high - low) < np.abs(value)) & (np.abs(value) < questions.largest)
    limit = np.copysign(questions.largest, value)
    low = np.where(is_bounded, np.maximum(low, np.minimum(limit, 0)), low)
    high = np.where(is_bounded, np.minimum(high, np.maximum(limit, 0)), high)

    field = laplace.prior.field
    seen = partition.sum(
        np.hstack([laplace.prior.field_part(rows) @ field.explained.T, rows @ laplace.mean_shift.T])
    )
    before = partition.sum(np.sum(laplace.prior.apply(rows) * rows, axis=1)) + np.sum(
        seen**2, axis=1
    )
    columns = value, std, low, high, np.maximum(np.sqrt(before + errors**2), std)
    return [
        Estimated(name, *map(float, row))
        for name, *row in zip(questions.names, *columns, strict=True)
    ]


def _of_laplace(
    laplace: Laplace, rows: Floats, simulate: Callable[[Floats], Floats]
) -> tuple[Floats, Floats, Floats]:
    """The centres, stds, and distances to both ends of the intervals.

    The model is solved at both ends of the line along which each prediction changes most. That
    shows the skew of one that goes with exp(log_k).
    """
    partition, latent = laplace.partition, laplace.point.latent
    directions, centre = laplace.covary(rows), simulate(latent)
    std = np.sqrt(np.maximum(partition.sum(np.sum(directions * rows, axis=1)), 0))
    reaches = np.tile(_REACH * std, (2, 1))
    likeness = np.where(std > 0, 0.0, 2.0)  # to the best line so far
    for _ in range(_MOST_LINES):
        if (row := partition.comm.bcast(int(likeness.argmin()) if likeness.min() < 2 else -1)) < 0:
            break
        step = _REACH * directions[row] / std[row]
        along = partition.sum(rows @ step) / np.where(std > 0, _REACH * std, 1)
        served = np.abs(along) > np.maximum(likeness, _ALIKE)
        likeness = np.maximum(likeness, np.abs(along))
        served[row], likeness[row], whole = True, 2.0, partition.gather(step)
        moved = np.array([side * (simulate(latent + side * whole) - centre) for side in (-1, 1)])
        moved = np.where(along > 0, moved, moved[::-1])[:, served] / along[served]
        reaches[:, served] = np.maximum(moved, _REACH * std[served] / 2)
    return centre, std, reaches


def _of_realisations(drawn: Floats) -> tuple[Floats, Floats, Floats]:
    from scipy.special import stdtrit

    count, centre, std = len(drawn), drawn.mean(axis=0), drawn.std(axis=0, ddof=1)
    if count >= _FOR_QUANTILES:
        return centre, std, np.abs(np.quantile(drawn, [0.025, 0.975], axis=0) - centre)
    return centre, std, np.tile(stdtrit(count - 1, 0.975) * np.sqrt(1 + 1 / count) * std, (2, 1))
