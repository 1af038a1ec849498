"""The user's samples and flows are checked row by row, and located by asking the problem."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fem_pickle.base.arrays import Bools, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.models.observations.data import Flow, Readings, Samples
from fem_pickle.models.observations.merging import check_readings, group_rows, usable_errors
from fem_pickle.models.observations.operator import Places
from fem_pickle.models.problem import Problem


@dataclass(frozen=True)
class Located:
    """A row has a reading, the place that it observes, and a label that says where it stood."""

    readings: Readings
    places: Places
    labels: np.ndarray

    def where(self, kept: Bools | Ints) -> "Located":
        return Located(self.readings.where(kept), self.places.where(kept), self.labels[kept])

    def with_readings(self, **columns: object) -> "Located":
        return replace(self, readings=replace(self.readings, **columns))  # type: ignore[arg-type]


def locate_samples(
    problem: Problem, samples: Samples | None, what: str, notes: list[str], component: int = 0
) -> Located:
    """Return the samples in their cells, less those that a huge std switches off. Collective."""
    samples = samples or Samples([], [])
    points = problem.as_points(samples.points, f"Samples of {what}")
    count, values = len(points), np.atleast_1d(np.asarray(samples.values, float))
    std, times = (
        np.asarray(np.nan if a is None else a, float) for a in (samples.std, samples.times)
    )
    labels = list(samples.labels or (f"{what} sample {n + 1}" for n in range(count)))
    names = labels if samples.names is None else list(map(str, samples.names))
    if values.shape != (count,) or std.shape not in ((), (count,)) or len(names) != count:
        raise InputError(
            f"Samples of {what}: there are {count} points, but {values.size} values, {std.size} "
            f"std and {len(names)} names. Give one of each for each point, or one std for all."
        )
    if times.shape not in ((), (count,)):
        raise InputError(
            f"Samples of {what}: {times.size} times for {count} values. Give one each."
        )
    cells = np.empty(0, int)
    if count:  # a logger repeats one point very often
        firsts, point_of = group_rows(points)
        cells = problem.locate(points[firsts], [labels[row] for row in firsts.tolist()])[point_of]
    named = np.array([name or label for name, label in zip(names, labels, strict=True)], object)
    readings = Readings(cells, 0, problem.to_prior(points), values, std, named, 0, times)  # type: ignore[arg-type]
    readings = replace(readings, components=component)  # type: ignore[arg-type]
    found = Located(readings, Places(cells, points, component), np.array(labels, object))
    return _with_usable_errors(found, notes)


def locate_flows(problem: Problem, flows: Sequence[Flow], notes: list[str]) -> Located:
    """Return the flows, less those that the case itself gives or a huge std switches off."""
    labels = [flow.label or f"flow {n}" for n, flow in enumerate(flows, 1)]
    states, keys, known = [], [], {}
    for flow, label in zip(flows, labels, strict=True):
        states.append(problem.state_of(flow.experiment, label))
        asked = states[-1], flow.of, flow.gauge, flow.reaches and tuple(flow.reaches)
        if asked not in known:
            known[asked] = problem.find_flow(*asked, label)  # type: ignore[arg-type]
        keys.append(known[asked])
    values, std, times = np.array([(f.value, f.std, f.time) for f in flows], float).reshape(-1, 3).T
    names = np.array([problem.flow_name(flow) for flow in flows], object)
    places = Places.of_flows(keys, problem.dim)
    nowhere = problem.to_prior(np.full(places.points.shape, np.nan))
    readings = Readings(places.cells, np.array(states, int), nowhere, values, std, names, 0, times)  # type: ignore[arg-type]
    is_given = np.isnan(std) & np.array([problem.gives_flow(key) for key in keys], bool)
    for name, key in dict(zip(names[is_given], places.flows[is_given], strict=True)).items():  # type: ignore[index]
        notes.append(
            f"The {name} is given by {key} itself, so its measurement is left out. Make that "
            "rate uncertain if it is to be estimated."
        )
    # A flow's misfit is measured against its value or its std, so it needs one of them.
    for row in np.flatnonzero((values == 0) & np.isnan(std) & ~is_given).tolist():
        raise InputError(
            f"{labels[row]}: a flow of 0 needs a std. Give the least flow you would notice."
        )
    found = Located(readings, places, np.array(labels, object))
    return _with_usable_errors(found.where(~is_given), notes)


def each_table(given: Samples | Sequence[Samples] | None, what: str) -> list[tuple[Samples, str]]:
    """Return the user's samples, or each of a list of them, with what messages call it."""
    if given is None or isinstance(given, Samples):
        return [(given or Samples([], []), what)]
    if not isinstance(given, Sequence) or not all(isinstance(each, Samples) for each in given):
        raise InputError(f"The data for {what} must be fp.Samples, or a list of them.")
    return [
        (each, f"{what} (set {n})" if len(given) > 1 else what) for n, each in enumerate(given, 1)
    ]


def split_components(problem: Problem, samples: Samples, what: str) -> list[tuple[Samples, int]]:
    """Return the samples of each component of what was read, with its number. NaN is not read."""
    numbers = problem.quantities(samples.of, f"Samples of {what}")
    is_scalar = len(numbers) == 1 and np.ndim(samples.values) < 2
    if is_scalar or problem.nodes is None or np.size(samples.points) == 0:
        return [(samples, numbers[0])]
    points = problem.as_points(samples.points, f"Samples of {what}")
    values, shape = np.asarray(samples.values, float), (len(points), len(numbers))
    std = np.asarray(np.nan if samples.std is None else samples.std, float)
    values, std = (a.reshape(len(a), -1) if a.ndim > 2 else a for a in (values, std))
    std = std[:, None] if std.shape == shape[:1] else std
    numbered = [f"{what} sample {n + 1}" for n in range(len(points))]
    names = np.array(numbered if samples.names is None else samples.names, str)
    shapes = (), shape, shape[1:], (shape[0], 1)
    if values.shape != shape or std.shape not in shapes or len(names) != len(points):
        raise InputError(
            f"Samples of {what}: values has shape {values.shape}, and "
            f"{'`of`' if samples.of else 'u'} needs {shape}: a column for each component, with NaN "
            "for what was not read. Give one std, or one for each point or value."
        )
    if np.asarray(samples.times).shape not in ((), shape[:1]):
        raise InputError(f"Samples of {what}: give one time, or one for each point.")
    times = None if samples.times is None else np.broadcast_to(samples.times, len(points))
    tables = [
        Samples(
            points[read],
            values[read, n],
            np.broadcast_to(std, shape)[read, n],
            times=None if times is None else times[read],
            labels=[f"{name}[{n}]" for name in names[read]],
        )
        for n, read in enumerate(~np.isnan(values.T))
    ]
    return list(zip(tables, numbers, strict=True))


def _with_usable_errors(found: Located, notes: list[str]) -> Located:
    readings = found.readings
    check_readings(readings.values, readings.std, found.labels)
    is_kept, std = usable_errors(readings.values, readings.std, readings.names, notes)
    return found.with_readings(std=std).where(is_kept)
