"""Heads and flows to predict, perhaps under a scenario, as the readings of a model."""

from collections.abc import Container, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.grid import locate
from fem_pickle.models.flow import terms
from fem_pickle.models.flow.conditions import Source
from fem_pickle.models.flow.diffusion import Diffusion
from fem_pickle.models.flow.gauges import variation_of
from fem_pickle.models.flow.model import FlowModel
from fem_pickle.models.flow.nodal_model import ElementModel
from fem_pickle.models.flow.probes import Probes, aim, key_of, state_of
from fem_pickle.models.interface import ForwardModel

type AnyFlowModel = FlowModel | ElementModel


@dataclass(frozen=True)
class Prediction:
    """u or its drawdown at a point, or the net inflow through a boundary or source.

    Attributes:
        drawdown: A point, for the fall of u since the experiment or the scenario began.
        flow: As `Flow.of`. It may name one of `sources`, or an equation's functional.
        sources: A scenario, which is added to the problem's own sources and the experiment's.
        change: Report the difference that the scenario makes.
        component: Of a vector u.
        gauge: As `Flow.gauge`, and likewise `reaches`.
    """

    name: str
    _: KW_ONLY
    u: ArrayLike | None = None
    drawdown: ArrayLike | None = None
    flow: str | int | None = None
    time: float | None = None
    sources: Sequence[Source] = ()
    change: bool = False
    experiment: str | None = None
    component: int = 0
    gauge: int | None = None
    reaches: tuple[int, int] | None = None
    label: str | None = field(default=None, repr=False)


def predictor(model: AnyFlowModel, predictions: Sequence[Prediction]) -> "Predictor":
    """A model with the same parameters, and a reading for each prediction. Collective."""
    problem, names = model.problem, [each.name for each in predictions]
    labels = [each.label or f"Prediction '{each.name}'" for each in predictions]
    states, scenarios = [], []
    for number, (each, label) in enumerate(zip(predictions, labels, strict=True)):
        check_prediction(each, label, names[:number])
        states.append(state_of(problem, each.experiment, label))
        scenarios.append(place_scenario(problem, each, f"prediction.{number}", label))

    # Wells and recharge make further states of the same matrix. Other sources change the matrix.
    extras = [[], *problem.experiment_terms]
    shares = [all(term.kind in terms.INFLOWS for term in each) for each in scenarios]
    further = {n: extras[states[n]] + s for n, s in enumerate(scenarios) if s and shares[n]}
    numbers = {n: len(extras) + position for position, n in enumerate(further)}
    parts = [_Part(problem.extended([], [*problem.experiment_terms, *further.values()]))]
    for n, (each, label) in enumerate(zip(predictions, labels, strict=True)):
        part, state = parts[0], numbers.get(n, states[n])
        if not shares[n]:
            part, state = _Part(problem.extended(extras[states[n]] + scenarios[n], [])), 0
            parts.append(part)
        target: str | tuple[Ints, Floats]
        if each.flow is not None:
            target = key_of(part.problem, state, each.flow, label)
        else:
            target = place_point(problem, each, label)
        part.add(n, 1.0, state, target)
        if each.change:
            parts[0].add(n, -1.0, states[n], target)
    return Predictor(model, [part.built(model, len(predictions)) for part in parts])


def flow_candidates(model: AnyFlowModel) -> tuple["Predictor", list[str]]:
    """The net inflow through each boundary or source that holds a level, and their names."""
    holding = (term for term in model.problem.terms if term.kind not in terms.INFLOWS)
    names = list(dict.fromkeys(term.name or term.key for term in holding))
    return predictor(model, [Prediction(name, flow=name) for name in names]), names


class Predictor(ForwardModel):
    """Sums of the readings of some flow models. The first also has the states of `model`."""

    def __init__(
        self, model: AnyFlowModel, parts: list[tuple[AnyFlowModel, sparse.csr_array]]
    ) -> None:
        self.parameters, self.states, self.parts = model.parameters, model.states, parts

    def linearise(self, values: Floats) -> "PredictorSolution":
        return PredictorSolution(self, values)

    def fingerprint(self) -> dict[str, str]:
        return self.parts[0][0].fingerprint()

    def variation(self, values: Floats) -> Floats:
        falls = np.sum([mix @ part.falls(values) for part, mix in self.parts], axis=0)
        return variation_of(falls, self.parameters.cells.dim)

    def alone(self) -> Self:
        single = super().alone()
        single.parts = [(part.alone(), mix) for part, mix in self.parts]
        return single


class PredictorSolution:
    def __init__(self, model: Predictor, values: Floats) -> None:
        self._parts = [(part.linearise(values), mix) for part, mix in model.parts]
        self._own = len(model.parameters.partition.cells)
        self.states = self._parts[0][0].states[: model.states.count]
        self.predicted = np.sum([mix @ part.predicted for part, mix in self._parts], axis=0)

    def jvp(self, change: Floats) -> Floats:
        return np.sum([mix @ part.jvp(change) for part, mix in self._parts], axis=0)

    def vjp(self, weights: Floats) -> Floats:
        return np.sum([part.vjp(weights @ mix) for part, mix in self._parts], axis=0)

    def jacobian(self, rows: Ints) -> Floats:
        local = np.zeros((len(rows), self._own))
        for part, mix in self._parts:
            if len(needed := np.unique(mix[rows].indices)):
                local += mix[rows][:, needed] @ part.jacobian(needed)
        return local

    def responses(self, changes: Floats, states: Ints) -> Floats:
        return self._parts[0][0].responses(changes, states)


class _Part:
    """What is to be read in one problem, and for which predictions."""

    def __init__(self, problem: Diffusion) -> None:
        self.problem = problem
        self._entries: list[tuple[int, float, int, int]] = []
        self._points: list[Floats] = []
        self._keys: dict[int, str] = {}

    def add(
        self, prediction: int, sign: float, state: int, target: str | tuple[Ints, Floats]
    ) -> None:
        if isinstance(target, str):
            self._keys[len(self._entries)] = target
            cell, point = -1, np.full(self.problem.grid.dim, np.nan)
        else:
            (cell,), (point,) = aim(self.problem, state, *target)
        self._entries.append((prediction, sign, state, cell))
        self._points.append(point)

    def built(self, model: AnyFlowModel, count: int) -> tuple[AnyFlowModel, sparse.csr_array]:
        rows, signs, states, cells = np.array(self._entries, dtype=int).reshape(-1, 4).T
        points = np.reshape(self._points, (-1, self.problem.grid.dim))
        probes = Probes(states, cells, points, self._keys)
        mix = sparse.csr_array((1.0 * signs, (rows, np.arange(len(rows)))), (count, len(rows)))
        return type(model)(self.problem, probes, model.parameters.numbers), mix


def check_prediction(
    prediction: Prediction, label: str, earlier: Container[str], is_groundwater: bool = False
) -> None:
    if not is_groundwater and (prediction.time is not None or prediction.drawdown is not None):
        raise InputError(f"{label}: a time or a drawdown needs a fem_pickle.Groundwater problem.")
    if not isinstance(prediction.name, str) or not prediction.name.strip():
        raise InputError(f"{label}: a prediction needs a name. Give it one.")
    if prediction.name in earlier:
        raise InputError(f"{label}: two predictions are named '{prediction.name}'. Rename one.")
    if sum(each is not None for each in (prediction.u, prediction.drawdown, prediction.flow)) != 1:
        raise InputError(
            f"{label}: give either u, a point, or flow, a boundary's or source's name, or drawdown."
        )
    if prediction.change and not prediction.sources:
        raise InputError(
            f"{label}: change needs a scenario. Give the sources that it adds, or remove change."
        )


def place_scenario(
    problem: Diffusion, prediction: Prediction, key: str, label: str
) -> list[terms.Term]:
    placed = []
    for number, source in enumerate(prediction.sources):
        term = terms.place(problem.grid, source, label, f"{key}.source.{number}")
        if term.kind in terms.ON_FACES:
            raise InputError(f"{term.label}: a scenario adds sources, not boundaries. Remove it.")
        if term.numbers:
            raise InputError(
                f"{term.label}: {term.numbers[0].name} is uncertain, but no data bear on a "
                "scenario. Give a plain number, and a prediction for each value of interest."
            )
        placed.append(term)
    return placed


def place_point(problem: Diffusion, prediction: Prediction, label: str) -> tuple[Ints, Floats]:
    """Its cell and its point, each in an array of one."""
    given: Any = prediction.drawdown if prediction.u is None else prediction.u
    point = locate.as_points(np.atleast_1d(given), problem.grid, label)
    if len(point) != 1:
        raise InputError(f"{label}: u is one point, not {len(point)}. Give each its own.")
    return locate.locate_cells(problem.grid, point, [label]), point
