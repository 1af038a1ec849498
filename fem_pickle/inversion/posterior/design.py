"""Greedy A-optimal design picks the measurements that lower the posterior variance most."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.base.reprs import with_short_repr
from fem_pickle.inversion.posterior.laplace import Laplace, draws_for
from fem_pickle.inversion.problem import RunContext

# A new reading of u is trusted to no better than this share of u's spread: finer differences are
# beyond the linearisation, and would draw all wells to one spot.
_LEAST_ERROR = 1e-3


@with_short_repr
@dataclass(frozen=True)
class Suggestions:
    """Suggestions are places to measure, best first.

    Attributes:
        quantity: "u", or the name of a field.
        points: Of shape (n, dim): the candidates as given, or else centroids or nodes.
        cells: The cell of each.
        names: The candidates' names, or else empty strings.
        reductions: The share of the present variance that each removes, after those before it.
        worth: For every cell, the share that one measurement there would remove now.
        prediction: The one whose variance that is, or None for that of the fields.
    """

    quantity: str
    points: Floats
    cells: Ints
    names: list[str]
    reductions: Floats
    worth: Floats
    prediction: str | None = None


def choose_places(
    laplace: Laplace,
    context: RunContext,
    quantity: str,
    count: int,
    allowed: Ints,
    std: float | None,
    state: int,
    target: Floats | None = None,
    counted: Sequence[Ints] = (),
) -> tuple[Ints, Floats, Floats]:
    """Return the chosen places, their reductions of variance, and every place's. Collective.

    A measurement y with error variance s² lowers the variance of x by cov(x, y)² / (var(y) + s²).
    Reductions are shares of the present variance: of the prediction whose local gradient is
    `target`, or else the mean share over the fields, whose `counted` values are given. The third
    result is for one measurement made now.

    Places are entries of the state for "u", and of the vector of fields for a field's name. In
    time, u is read at the last output time.
    """
    problem = laplace.problem
    partition = problem.states.partition if quantity == "u" else problem.cells.partition
    samples = (
        problem.log_k.where(np.isin(problem.log_k.places, problem.cells.entries_by_name[quantity]))
        if quantity != "u"
        else problem.readings.where(
            (problem.readings.states == state) & (problem.readings.places >= 0)
        )
    )
    is_open = np.zeros(partition.size, dtype=bool)
    earlier = problem.states.earlier if quantity == "u" else 0
    is_open[earlier + allowed] = True
    is_open[earlier + samples.places] = False
    if quantity == "u":
        is_open &= ~problem.states.held
    if not 0 < count <= is_open.sum():
        raise InputError(
            f"{count} places were asked for, and {is_open.sum()} are free of samples of "
            f"{quantity} and could take one. Ask for a number from 1 to that, or add candidates."
        )
    if std is None:
        std = float(np.median(samples.own_std)) if len(samples) else 0.0
    unit = problem.states.scale(laplace.point.states)[state] if quantity == "u" else 1.0
    noise = std**2 + (_LEAST_ERROR * unit) ** 2

    # Both are linear in the same independent normals, one for each row.
    spanning = laplace.spanning(context.seed, 4 * draws_for(len(problem.cells)))
    fields = laplace.prior.field_part(spanning)
    readings = (
        laplace.point.responses(spanning, np.array([state]))[:, 0]
        if quantity == "u"
        else fields.copy()
    )
    if target is None:
        cells, weights = problem.cells, np.zeros(len(problem.cells))
        variances = cells.partition.gather(np.square(fields).sum(axis=0))
        for own in counted:
            weights[own] = cells.volumes[own] / (cells.volumes[own] @ variances[own] + 1e-300)
        fields *= np.sqrt(cells.partition.own(weights))
        overlaps = partition.sum(fields @ fields.T)
    else:
        along = partition.sum(spanning @ target)
        overlaps = np.outer(along, along)
    overlaps /= max(np.trace(overlaps), 1e-300)
    chosen, reductions, first_shares = [], [], []
    for step in range(count):
        explained = np.einsum("mc,mc->c", overlaps @ readings, readings)
        shares = partition.gather(explained / (np.square(readings).sum(axis=0) + noise))
        cell = partition.comm.bcast(int(np.where(is_open, shares, -1).argmax()))
        is_open[cell] = False
        chosen.append(cell)
        reductions.append(shares[cell])
        first_shares += [] if step else [shares]
        # Condition the normals on that reading, by a square root of the covariance update.
        seen = partition.take(readings, np.array([cell]))[:, 0]
        total = seen @ seen + noise
        scaled = seen / (total + np.sqrt(total * noise))
        readings -= np.outer(scaled, seen @ readings)
        overlaps -= np.outer(scaled, seen @ overlaps)
        overlaps -= np.outer(overlaps @ seen, scaled)
        context.journal.advance(step + 1, count)
    return np.array(chosen) - earlier, np.array(reductions), first_shares[0][earlier:]
