"""What is read: u at points, and the net inflows through conditions."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError, suggest_name
from fem_pickle.grid.interpolation import NEAR, is_centroid
from fem_pickle.models.flow.diffusion import Diffusion
from fem_pickle.models.flow.wiring import Wiring


@dataclass(frozen=True)
class Probes:
    """A flow has the cell -1, no point, and the key of its condition."""

    states: Ints
    cells: Ints
    points: Floats
    keys: Mapping[int, str] = field(default_factory=dict)  # by the number of the probe


@dataclass(frozen=True)
class Bore:
    """A well that has a radius."""

    row: int  # of the wiring
    state: int  # that adds it, or 0 if all have it
    cell: int
    point: Floats
    radius: float


def bores(wiring: Wiring) -> Iterator[Bore]:
    for term, start, state in zip(wiring.terms, wiring.starts, wiring.added_in, strict=False):
        if term.bores is not None:
            points, radii = term.bores
            for n in np.flatnonzero((radii > 0) & ~wiring.fixed[term.cells]):
                yield Bore(start + n, state, term.cells[n], points[n], radii[n])


def aim(problem: Diffusion, state: int, cells: Ints, points: Floats) -> tuple[Ints, Floats]:
    """The cells and points that readings stand for: a well's own, or a centroid that they name."""
    grid = problem.grid
    central = problem.fixed[cells] | is_centroid(grid, cells, points)
    cells, spots = cells.copy(), np.where(central[:, None], grid.centroids[cells], points)
    nearest = np.full(len(cells), np.inf)
    for bore in (each for each in bores(problem.wiring) if each.state in (0, state)):
        distances = np.linalg.norm(points - bore.point, axis=1)
        inside = distances <= np.minimum(nearest, max(bore.radius, NEAR * grid.sizes[bore.cell]))
        cells[inside], spots[inside], nearest[inside] = bore.cell, bore.point, distances[inside]
    return cells, spots


def key_of(problem: Diffusion, state: int, word: str | int, label: str) -> str:
    """The key of the boundary or source that has a word as its name, its key or its `where`."""
    terms = [problem.wiring.terms[n] for n in problem.wiring.acting_in(state)]
    for attribute in ("name", "key", "where"):
        keys = list(dict.fromkeys(t.key for t in terms if getattr(t, attribute) == str(word)))
        if len(keys) == 1:
            return keys[0]
        if keys:
            raise InputError(
                f"{label}: '{word}' is the place of {' and '.join(keys)}. Give the one that you "
                "mean a name, and use that."
            )
    if any(str(word) in (term.name, term.key) for term in problem.wiring.terms):
        raise InputError(f"{label}: '{word}' belongs to an experiment. Set experiment to its name.")
    valid = [term.name or term.where or term.key for term in terms]
    raise InputError(
        f"{label}: no boundary or source is named '{word}'. {suggest_name(str(word), valid)}"
    )


def state_of(problem: Diffusion, experiment: str | None, label: str) -> int:
    try:
        return problem.state_of(experiment)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
