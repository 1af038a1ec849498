"""The places that could be measured are listed here, and the best ones are chosen. Collective."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError, suggest_name
from fem_pickle.inversion.posterior.design import Suggestions, choose_places
from fem_pickle.inversion.result import Inversion
from fem_pickle.models.observations.data import meant_by_log_k
from fem_pickle.models.problem import Problem, Sites


def suggest(
    problem: Problem,
    inversion: Inversion,
    count: int,
    quantity: str,
    candidates: ArrayLike | None,
    names: Sequence[str] | None,
    std: float | None,
    experiment: str | None,
    prediction: str | None,
) -> Suggestions:
    """Return the suggestions of `Estimate.suggest`, which explains the arguments."""
    fields = problem.field_names
    field = meant_by_log_k(fields) if quantity == "log_k" else quantity
    if field not in ("u", *fields):
        advice = suggest_name(str(quantity), ["u", *fields])
        raise InputError(f"The quantity must be 'u' or the name of a field. {advice}")
    if not (std is None or 0 <= std < np.inf):
        raise InputError(f"std is {std}. Give zero or more.")
    given = [] if names is None else list(map(str, names))
    if given and (candidates is None or len(given) != len(np.asarray(candidates))):
        raise InputError("Give one name for each candidate, or no names.")
    by_field = {name: problem.field_sites(name) for name in fields}
    if candidates is None:
        sites = _every_reading(problem) if field == "u" else by_field[field]
    else:
        labels = given or [f"candidate {i + 1}" for i in range(len(np.atleast_1d(candidates)))]
        points, cells = locate_candidates(problem, candidates, labels)
        if field == "u":
            entries = _readings_at(problem, points, cells)
        else:
            entries = _samples_at(problem, field, points, cells, by_field[field])
        sites = Sites(entries, cells, points)
    posterior, state = inversion.posterior, problem.state_of(experiment)
    if experiment is None:
        state = posterior.problem.first_stressed(posterior.point.states)
    with inversion.context.journal.stage("suggestions"):
        found, reductions, shares = choose_places(
            posterior,
            inversion.context,
            field,
            count,
            sites.entries[sites.entries >= 0],
            std,
            state,
            None if prediction is None else inversion.gradient(prediction),
            [each.entries for each in by_field.values()],
        )
    rows = [int(np.argwhere(sites.entries == each)[0, 0]) for each in found]
    if field != "u":
        is_read = np.isin(np.arange(len(shares)), by_field[field].entries)
        shares = np.nan_to_num(problem.fields_in_cells(shares * is_read)[field]).clip(0)
    elif nodes := problem.nodes:
        shares = shares.reshape(-1, nodes.components).max(axis=1)[nodes.of_cells].max(axis=1)
    chosen = [given[row] if given else "" for row in rows]
    points, cells = sites.points[rows], sites.cells[rows]
    return Suggestions(field, points, cells, chosen, reductions, shares, prediction)


def locate_candidates(
    problem: Problem, candidates: ArrayLike, labels: Sequence[str]
) -> tuple[Floats, Ints]:
    """Return the coordinates of candidate points, and their cells."""
    points = problem.as_points(candidates, "The candidates")
    cells = problem.locate(points, labels)
    return problem.from_prior(problem.to_prior(points), cells), cells


def _every_reading(problem: Problem) -> Sites:
    """Return all places at which u has values: the cells, or each node with its components."""
    if (nodes := problem.nodes) is None:
        cells = np.arange(len(problem.centroids))
        return Sites(cells, cells, problem.centroids)
    entries = nodes.readable()
    points = nodes.points[entries[:, 0] // nodes.components]
    return Sites(entries, nodes.cells_of_entries[entries[:, 0]], points)


def _readings_at(problem: Problem, points: Floats, cells: Ints) -> Ints:
    """Return the entries of u that stand for each point: any component at the nearest node."""
    if (nodes := problem.nodes) is None:
        return cells
    return nodes.readable_near(cells, points)


def _samples_at(problem: Problem, field: str, points: Floats, cells: Ints, sites: Sites) -> Ints:
    """Return the value of a field at each point, or -1 where the model does not depend on it."""
    entries = np.full(len(cells), -1)
    for row in range(len(cells)):
        with suppress(InputError):
            entries[row] = problem.field_entries(field, cells[[row]], points[[row]], [""], [])[0]
    return np.where(np.isin(entries, sites.entries), entries, -1)
