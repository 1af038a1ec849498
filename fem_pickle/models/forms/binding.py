"""Measurements and predictions bound to the user's equation."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError, suggest_name
from fem_pickle.grid import locate
from fem_pickle.models.flow.placing import combine, place_samples
from fem_pickle.models.flow.predictions import Prediction, check_prediction
from fem_pickle.models.forms.equation import Equation
from fem_pickle.models.merging import check_readings
from fem_pickle.models.nodal.model import NodalModel, Sensors
from fem_pickle.models.observations import (
    Flow,
    Observations,
    Readings,
    Samples,
    check_size,
    refuse_times,
)
from fem_pickle.models.on_mesh import cells_of


def bind_equation(
    problem: Equation, data: Observations
) -> tuple[NodalModel, Readings, Readings, list[str]]:
    """The model, the samples of log_k, its readings, and notes on what was combined. Collective."""
    notes: list[str] = []
    refuse_times(data, "An Equation has no time: leave them out.")
    for name in (*data.experiments, *data.drawdown):
        problem.state_of(name)
    log_k = place_samples(problem, data.log_k, "log_k", 0, notes)
    log_k = combine(
        log_k, problem.centroids[log_k.places], "Samples of log_k that share a cell", notes, False
    )
    parts = [place_samples(problem, each, "u", 0, notes) for each in _components(problem, data.u)]
    parts = [combine(each, each.points, "Samples of u that share a point", notes) for each in parts]
    components = np.repeat(np.arange(len(parts)), [len(each) for each in parts])
    readings = Readings.joined([*parts, *(_total(problem, each) for each in data.flows)]).numbered()
    keys = {row: flow.of for row, flow in enumerate(data.flows, len(components))}
    model = _model(
        problem, readings.places, readings.points, np.pad(components, (0, len(keys))), keys
    )
    return model, log_k, replace(readings, places=model.places()), notes


def predictor_of(problem: Equation, predictions: Sequence[Prediction]) -> NodalModel:
    """A model with the same parameters, and a reading for each prediction. Collective."""
    cells, points = (
        np.full(len(predictions), -1),
        np.full((len(predictions), problem.grid.dim), np.nan),
    )
    keys = {}
    for row, each in enumerate(predictions):
        label = f"Prediction '{each.name}'"
        check_prediction(each, label, [earlier.name for earlier in predictions[:row]])
        problem.state_of(each.experiment)
        if each.sources:
            raise InputError(
                f"{label}: an Equation takes no scenario. Solve a second one with the estimate."
            )
        if each.component not in range(problem.nodes.components):
            raise InputError(
                f"{label}: u has {problem.nodes.components} component(s). Count them from 0."
            )
        if each.u is None:
            keys[row] = _functional(problem, each.flow, label)
            continue
        point = locate.as_points(np.atleast_1d(each.u), problem.grid, label)
        if len(point) != 1:
            raise InputError(f"{label}: u is one point, not {len(point)}. Give each its own.")
        (cells[row],), (points[row],) = locate.locate_cells(problem.grid, point, [label]), point
    return _model(problem, cells, points, np.array([each.component for each in predictions]), keys)


class EquationModel(NodalModel):
    """It counts the members for which Newton's method fails."""

    def __init__(self, problem: Equation, sensors: Sensors) -> None:
        self._equation = problem.system()
        self._equation.reset()
        super().__init__(self._equation, sensors, cells_of(problem), problem.fingerprint)

    def notes(self) -> list[str]:
        if not (count := self.parameters.cells.comm.allreduce(self._equation.failures)):
            return []
        return [
            f"Newton's method failed for {count} member(s) of the ensemble, even with damping. "
            "Their linearised solutions stand in for them. If they are many, narrow the prior or "
            "refine."
        ]


def _model(
    problem: Equation, cells: Ints, points: Floats, components: Ints, keys: Mapping[int, Hashable]
) -> NodalModel:
    return EquationModel(problem, Sensors(0 * cells, cells, points, components, keys))


def _components(problem: Equation, samples: Samples | None) -> list[Samples | None]:
    """Those of each component that were read."""
    if samples is None or problem.space.value_shape == ():
        return [samples]
    points = locate.as_points(samples.points, problem.grid, "Samples of u")
    values, shape = np.asarray(samples.values, float), (len(points), problem.nodes.components)
    std = np.asarray(np.nan if samples.std is None else samples.std, float)
    std = std[:, None] if std.shape == shape[:1] else std
    names = np.array(
        [f"u sample {n + 1}" for n in range(len(points))]
        if samples.names is None
        else samples.names,
        str,
    )
    if (
        values.shape != shape
        or std.shape not in ((), shape, shape[1:], (shape[0], 1))
        or len(names) != len(points)
    ):
        raise InputError(
            f"Samples of u: values has shape {values.shape}, and u needs {shape}: a column for "
            "each component, with NaN for what was not read. Give one std, or one for each point "
            "or value."
        )
    found: list[Samples | None] = []
    for column, read in enumerate(~np.isnan(values.T)):
        labels = [f"{name}[{column}]" for name in names[read]]
        found.append(
            Samples(
                points[read],
                values[read, column],
                np.broadcast_to(std, shape)[read, column],
                labels=labels,
            )
        )
    return found


def _functional(problem: Equation, name: object, label: str) -> str:
    if name not in problem.functionals:
        raise InputError(
            f"{label}: the equation has no functional '{name}'. "
            f"{suggest_name(str(name), problem.functionals)}"
        )
    return str(name)


def _total(problem: Equation, flow: Flow) -> Readings:
    name = _functional(problem, flow.of, "A flow")
    problem.state_of(flow.experiment)
    value, std = np.array([[flow.value], [np.nan if flow.std is None else flow.std]], float)
    check_readings(value, std, [name])
    check_size(flow, name)
    nowhere, first = np.full((1, problem.grid.dim), np.nan), np.zeros(1, int)
    return Readings(
        first - 1, first, nowhere, value, np.nan_to_num(std), np.array([name], object), first
    )
