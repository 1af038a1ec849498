"""Give the intervals of the scalar parameters, and of quantities that nobody measured.

They are quantiles of a posterior ensemble where there is one, and otherwise linearised.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Bools, Floats
from fem_pickle.base.errors import InputError, SolveError, suggest_name
from fem_pickle.inversion.posterior.laplace import Laplace
from fem_pickle.inversion.posterior.quantiles import (
    Coordinates,
    normal_reach,
    probability_below,
    quantiles_of,
)
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.models.interface import ForwardModel
from fem_pickle.models.spaces import ScalarParameter

# A probability is interpolated among the quantiles at these normal scores.
_SCORES = np.linspace(-5, 5, 201)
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
        limits: For each, the values `below` and `above` which its probability is wanted, or None.
    """

    model: ForwardModel
    names: Sequence[str]
    levels: Bools
    changes: Bools
    totals: tuple[ForwardModel, Sequence[str]] | None = None
    tests: int = 0
    scatter: float = 0.0
    largest: Floats | float = np.nan
    limits: Sequence[tuple[float | None, float | None]] = ()

    def with_inflows(self, spread: Any, root: Floats) -> "Questions":
        """Return the same questions of a model with unexplained inflows: see `HasInflows`."""

        def widened(model: Any) -> ForwardModel:
            return model.with_inflows(spread, root)

        totals = self.totals and (widened(self.totals[0]), self.totals[1])
        return replace(self, model=widened(self.model), totals=totals)


@dataclass(frozen=True)
class Estimated:
    """An estimated number has a value, a std and an interval at the run's level.

    Attributes:
        name: Its key in `parameters` or `predictions`.
        value: The estimate.
        std: Its posterior standard deviation.
        low, high: The ends of its interval, which may be lopsided.
        prior_std: The standard deviation had there been no data.
    """

    name: str
    value: float
    std: float
    low: float
    high: float
    prior_std: float


@dataclass(frozen=True)
class Predicted(Estimated):
    """A prediction has all that an `Estimated` number has, and may have the answer to a limit.

    Attributes:
        prior_low, prior_high: The ends of its interval without data.
        probability: The chance that it lies below `below` and above `above`, if either was given.
        with_channels: Its value if the ground held connected channels, where the data allow that.
    """

    prior_low: float
    prior_high: float
    below: float | None = None
    above: float | None = None
    probability: float | None = None
    with_channels: float | None = None


def estimate_numbers(
    numbers: Sequence[ScalarParameter],
    scores: Floats,
    stds: Floats,
    level: float,
    drawn: Floats | None = None,
    mode: Floats | None = None,
) -> list[Estimated]:
    """Return the scalar parameters' intervals, from their standardised values and stds.

    The members' standardised values `drawn`, (members, numbers), take the place of the stds. An
    estimate off the posterior's `mode` then keeps the same room around its own value.
    """
    reaches, found = normal_reach(level) * np.array([-1.0, 1.0]), []
    ends = scores + np.outer(reaches, stds)
    if drawn is not None:
        ends, stds = quantiles_of(drawn, reaches), _rms_about(scores, drawn)
        if mode is not None:
            ends += np.sort([scores - mode, 0 * mode], axis=0)
    for number, score, std, own in zip(numbers, scores.tolist(), stds, ends.T, strict=True):
        if number.meaning != "mode":
            low, _, high = sorted(number.at(z) for z in (score, *own.tolist()))
            high = min(high, max(number.largest, number.at(score)))
            slope = abs(number.slope(score))
            std = float(slope * std)
            found.append(Estimated(number.name, number.at(score), std, low, high, slope))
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
    level: float,
    drawn: tuple[Floats, Floats] | None,
    channels: Floats | None,
) -> list[Predicted]:
    """Predict at the parameters `values`, with intervals at `level`. Collective.

    Args:
        drawn: The predictions of a posterior and of a prior ensemble, each (members, predictions).
            Without them, the intervals are linearised.
        channels: See `channel_shift`. The readings pin the levels, so it moves the others alone.
    """
    from scipy.special import ndtr, stdtrit

    model, reach = questions.model, normal_reach(level)
    scores = np.union1d(_SCORES, [-reach, reach])
    ends = np.searchsorted(scores, [-reach, reach])

    def simulate(each: Floats) -> Floats:
        laplace.problem.count_solves(model.states.count)
        return model.simulate(each).predicted

    value, mode = simulate(values), simulate(laplace.point.link(laplace.point.latent))
    errors = _errors(questions, noise, value, model.change_across_cell(values))
    if drawn is None:
        spread = _linearised(questions, laplace, simulate, value, mode, scores, reach)
    else:
        spread = _of_members(questions, *drawn, value, scores, reach)
    coordinates, centre = spread.coordinates, spread.centre
    sizes = coordinates.std(coordinates.back(centre), errors)
    # An estimate off the posterior's mode keeps the same room around its own value.
    off = np.outer(np.clip(scores / reach, -1, 1), coordinates.to(value) - coordinates.to(mode))
    distances, std = (
        np.hypot(spread.distances, np.outer(scores, sizes)),
        np.hypot(spread.std, errors),
    )
    if questions.tests:
        # The series of one test err together, so a few tests size a new one's errors but roughly.
        doubt = stdtrit(questions.tests + 1, ndtr(scores)) / np.where(scores, scores, 1)
        doubt = np.where(questions.changes, doubt[:, None], 1)
        distances, std = doubt * distances, doubt[ends[1]] * std
    quantiles = coordinates.back(
        centre + np.sign(scores)[:, None] * (distances + np.maximum(off, 0))
    )

    low, high = np.minimum(quantiles[ends[0]], value), np.maximum(quantiles[ends[1]], value)
    prior_std = np.maximum(np.hypot(spread.prior_std, errors), std)
    before = np.minimum(spread.prior_ends[0], low), np.maximum(spread.prior_ends[1], high)
    rows = np.column_stack([value, std, low, high, prior_std, *before]).tolist()
    found = [Predicted(name, *row) for name, row in zip(questions.names, rows, strict=True)]
    for n, (below, above) in enumerate(questions.limits):
        if (below, above) != (None, None):
            under = 1.0 if below is None else probability_below(quantiles[:, n], scores, below)
            under -= 0.0 if above is None else probability_below(quantiles[:, n], scores, above)
            found[n] = replace(found[n], below=below, above=above, probability=under)
    with suppress(SolveError):
        far = value if channels is None else simulate(values + channels)
        for n in np.flatnonzero(~questions.levels & ~np.isclose(far, value, 1e-6, 0)).tolist():
            found[n] = replace(found[n], with_channels=float(far[n]))
    return found


def _errors(questions: Questions, noise: Noise, value: Floats, across: Floats | float) -> Floats:
    """Return the std of what the model's cells cannot show, given the change `across` each."""
    # What is finer than the cells bends a new pattern of flow otherwise than the one that was read.
    # A flow that is the share s of the pumping has this error in proportion to 2 s (1 − s).
    share = np.minimum(np.abs(value) / questions.largest, 1)
    size = value * np.where(np.isfinite(questions.largest), 2 * (1 - share), 1)
    of_cells = noise.within_cell * np.hypot(across, questions.changes * size / 2)
    return np.hypot(of_cells, questions.levels * np.hypot(noise.constant, questions.scatter))


@dataclass(frozen=True)
class _Spread:
    """This is the spread that the parameters give the predictions, before their own errors.

    Attributes:
        centre, distances: In `coordinates`, the median and each quantile's distance from it.
        std: The RMS distance from the estimate.
        prior_ends: Of the intervals without data, (2, predictions).
    """

    coordinates: Coordinates
    centre: Floats
    distances: Floats
    std: Floats
    prior_std: Floats
    prior_ends: Floats


def _of_members(
    questions: Questions, drawn: Floats, before: Floats, value: Floats, scores: Floats, reach: float
) -> _Spread:
    """Return the spread of a posterior ensemble's predictions, and of a prior ensemble's."""
    coordinates = Coordinates.of(value, drawn, questions.largest)
    centre = quantiles_of(mapped := coordinates.to(drawn), np.zeros(1))[0]
    distances = np.abs(quantiles_of(mapped, scores) - centre)
    # The prior's tails are so heavy that one member would set its RMS.
    prior = coordinates.back(quantiles_of(coordinates.to(before), np.array([-reach, -1, 1, reach])))
    std, prior_std = _rms_about(value, drawn), (prior[2] - prior[1]) / 2
    return _Spread(coordinates, centre, distances, std, prior_std, prior[[0, 3]])


def _linearised(
    questions: Questions,
    laplace: Laplace,
    simulate: Callable[[Floats], Floats],
    value: Floats,
    mode: Floats,
    scores: Floats,
    reach: float,
) -> _Spread:
    """Return the Laplace posterior's spread: in the coordinates, normal on each side of `mode`."""
    partition, point = laplace.partition, laplace.point
    rows = gradients(questions.model, laplace)
    coordinates = Coordinates.of(value, mode[None], questions.largest)
    centre = coordinates.to(mode)

    def moved(step: Floats) -> Floats:
        return coordinates.to(simulate(point.link(point.latent + step))) - centre

    directions = laplace.covary(rows)
    std = np.sqrt(np.maximum(partition.sum(np.sum(directions * rows, axis=1)), 0))
    reaches = np.tile(reach * coordinates.std(mode, std), (2, 1))
    reaches = _skewed(reaches, laplace, rows, reach * directions, std, moved)
    distances = reaches[(scores > 0).astype(int)] * np.abs(scores[:, None]) / reach

    of_samples = laplace.prior.field_part(rows) @ laplace.prior.field.explained.T
    seen = partition.sum(np.hstack([of_samples, rows @ laplace.mean_shift.T]))
    before = partition.sum(np.sum(laplace.prior.apply(rows) * rows, axis=1))
    before = np.sqrt(before + np.sum(seen**2, axis=1))
    ends = coordinates.back(centre + np.outer([-reach, reach], coordinates.std(mode, before)))
    return _Spread(coordinates, centre, distances, np.hypot(std, mode - value), before, ends)


def _skewed(
    reaches: Floats,
    laplace: Laplace,
    rows: Floats,
    directions: Floats,
    std: Floats,
    moved: Callable[[Floats], Floats],
) -> Floats:
    """Return the distances to both ends of the intervals, given the linear model's `reaches`.

    The model is solved at both ends of the line along which each prediction changes most, which is
    its direction over its std. That shows the skew of one that goes with exp(log_k).
    """
    partition, found = laplace.partition, reaches.copy()
    likeness = np.where(std > 0, 0.0, 2.0)  # to the best line so far
    for _ in range(_MOST_LINES):
        if (row := partition.comm.bcast(int(likeness.argmin()) if likeness.min() < 2 else -1)) < 0:
            break
        step = directions[row] / std[row]
        along = partition.sum(rows @ step) / np.where(std > 0, std, 1)
        along /= along[row]  # the correlations with this prediction
        served = np.abs(along) > np.maximum(likeness, _ALIKE)
        likeness = np.maximum(likeness, np.abs(along))
        served[row], likeness[row], whole = True, 2.0, partition.gather(step)
        try:
            both = np.array([side * moved(side * whole) for side in (-1, 1)])
        except SolveError:  # the linear model's interval then stands
            continue
        both = np.where(along > 0, both, both[::-1])[:, served] / along[served]
        found[:, served] = np.maximum(both, reaches[:, served] / 2)
    return found


def _rms_about(centre: Floats, drawn: Floats) -> Floats:
    return np.sqrt(np.mean((drawn - centre) ** 2, axis=0))
