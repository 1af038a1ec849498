"""Made-up data have the places, times and errors that the user states, and a model's values."""

from dataclasses import replace
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.models.binding.locating import Located, each_table, locate_flows, locate_samples
from fem_pickle.models.observations.data import Observations, Readings, Samples, meant_by_log_k
from fem_pickle.models.observations.operator import ObservationOperator, Places
from fem_pickle.models.problem import Problem
from fem_pickle.numerics.random_streams import generator


def simulated(
    problem: Problem, fields: Floats, data: Observations, seed: int | None
) -> Observations:
    """Return the data with the values that the fields give, and with a seed noise. Collective."""
    parts: list[Located] = []
    filled: list[tuple[Floats, Any]] = []  # the arrays of values, each with its std

    def located(
        samples: Samples, what: str, components: list[int]
    ) -> tuple[Samples, list[Located]]:
        points = problem.as_points(samples.points, f"Samples of {what}")
        blank = replace(samples, values=np.zeros(len(points)), std=None)
        values = np.zeros((len(points), len(components))[: 1 + (len(components) > 1)])
        found = [locate_samples(problem, blank, what, [], each) for each in components]
        return replace(samples, values=values), found

    def of_state(given: Any, experiment: str | None) -> Any:
        state, tables = problem.state_of(experiment), []
        for samples, what in each_table(given, "u" + f" in {experiment}" * bool(state)):
            table, found = located(samples, what, problem.quantities(samples.of, what))
            parts.extend(each.with_readings(states=state) for each in found)
            filled.append((table.values, table.std))  # type: ignore[arg-type]
            tables.append(table)
        return None if given is None else tables[0] if isinstance(given, Samples) else tables

    def of_field(samples: Samples, name: str) -> Samples:
        table, (found,) = located(samples, name, [0])
        places = found.places
        values = fields[
            problem.field_entries(name, places.cells, places.points, list(found.labels), [])
        ]
        return replace(table, values=values + noise(values, samples.std))

    def noise(values: Floats, std: Any) -> Floats:
        std = np.nan_to_num(np.asarray(np.nan if std is None else std, float))
        std = std[:, None] if values.ndim == 2 and std.shape == values.shape[:1] else std
        return (seed is not None) * std * random.standard_normal(values.shape)

    if data.drawdown:
        raise InputError("This problem has no drawdowns. Remove them.")
    random = generator(seed or 0, "made-up errors")
    u, experiments = (
        of_state(data.u, None),
        {k: of_state(v, k) for k, v in data.experiments.items()},
    )
    parts.append(locate_flows(problem, [replace(f, value=1.0, std=None) for f in data.flows], []))
    filled.append((totals := np.zeros(len(data.flows)), [each.std for each in data.flows]))
    predicted = _predicted(problem, fields, parts)
    for values, std in filled:
        values.T.flat, predicted = predicted[: values.size], predicted[values.size :]
        values += noise(values, std)
    return replace(
        data,
        log_k=data.log_k and of_field(data.log_k, meant_by_log_k(problem.field_names)),
        u=u,
        experiments=experiments,
        fields={name: of_field(each, name) for name, each in data.fields.items()},
        flows=[replace(f, value=v) for f, v in zip(data.flows, totals.tolist(), strict=True)],
    )


def _predicted(problem: Problem, fields: Floats, parts: list[Located]) -> Floats:
    rows = Readings.joined([each.readings for each in parts])
    places, place_of = Places.joined([each.places for each in parts]).distinct()
    labels, every = np.concatenate([each.labels for each in parts]), np.arange(len(rows))
    times = np.nan_to_num(problem.checked_times(rows.times, labels))
    weights = np.ones(len(rows))
    model = problem.model(
        ObservationOperator(places, every, place_of, rows.states, times, weights, every < 0)
    )
    return model.simulate(model.parameters.join(fields)).predicted
