"""A prediction is an observation without a value, which may be made under a scenario."""

from collections.abc import Container, Sequence
from numbers import Real
from typing import Any, Self

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.models.interface import ForwardModel
from fem_pickle.models.observations.data import Prediction
from fem_pickle.models.observations.operator import ObservationOperator, Places
from fem_pickle.models.observations.representation import AcrossCells
from fem_pickle.models.problem import Problem, Scenario


def predictor(problem: Problem, like: ForwardModel, asked: Sequence[Prediction]) -> ForwardModel:
    """Return a model with the parameters of `like`, which observes each prediction. Collective."""
    scenarios, names = [], set[str]()
    for n, each in enumerate(asked):
        label = each.label or f"Prediction '{each.name}'"
        _check(problem, each, label, names)
        names.add(each.name)
        state = problem.state_of(each.experiment, label)
        scenarios.append(Scenario(state, each.sources, f"prediction.{n}", label, each.flow))
    base, variants = problem.with_scenarios(scenarios)

    # For each variant of the problem, the place, prediction, state, time and weight of its entries.
    entries: dict[Problem, list[tuple[Places, int, int, float, float]]] = {base: []}
    for n, (each, scenario, (variant, state)) in enumerate(
        zip(asked, scenarios, variants, strict=True)
    ):
        given, label = np.array([each.time], float), scenario.label
        time = float(np.nan_to_num(problem.checked_times(given, [label], each.flow is not None))[0])
        place, sign = _place(variant, each, state, label), 1.0 if each.drawdown is None else -1.0
        entries.setdefault(variant, []).append((place, n, state, time, sign))
        # A change is less the value without the scenario, and a drawdown is from the start.
        if each.change or (sign < 0 and not problem.has_drawdowns):
            entries[base].append((place, n, scenario.state, time, -sign))
        elif sign < 0:
            entries[base].append((place, n, 0, 0.0, 1.0))

    are_drawdowns, parts = np.array([each.drawdown is not None for each in asked], bool), []
    for variant, own in entries.items():
        every = Places.joined([Places.of_flows([], problem.dim), *(entry[0] for entry in own)])
        places, place_of = every.distinct()
        table = np.array([entry[1:] for entry in own]).reshape(-1, 4).T
        (rows, states), (times, weights) = table[:2].astype(int), table[2:]
        operator = ObservationOperator(
            places, rows, place_of, states, times, weights, are_drawdowns
        )
        parts.append(variant.model(operator, like))
    return parts[0] if len(parts) == 1 else ModelSum(parts)


def _check(problem: Problem, prediction: Prediction, label: str, earlier: Container[str]) -> None:
    if not isinstance(prediction.name, str) or not prediction.name.strip():
        raise InputError(f"{label}: a prediction needs a name. Give it one.")
    if prediction.name in earlier:
        raise InputError(f"{label}: two predictions are named '{prediction.name}'. Rename one.")
    if sum(each is not None for each in (prediction.u, prediction.drawdown, prediction.flow)) != 1:
        raise InputError(
            f"{label}: give either u, a point, or flow, the name of a {problem.words.total}, or "
            "drawdown."
        )
    if prediction.change and not prediction.sources:
        raise InputError(
            f"{label}: change needs a scenario. Give the sources that it adds, or remove change."
        )
    if prediction.drawdown is not None and not (prediction.sources or problem.has_drawdowns):
        raise InputError(f"{label}: a drawdown needs a scenario. Give the sources that cause it.")
    if prediction.flow is None and (prediction.gauge or prediction.reaches):
        raise InputError(f"{label}: give gauge or reaches with flow alone.")
    limits = [each for each in (prediction.above, prediction.below) if each is not None]
    if not all(isinstance(each, Real) and np.isfinite(each) for each in limits):
        raise InputError(f"{label}: below and above must be finite numbers.")
    if len(limits) == 2 and limits[0] >= limits[1]:
        raise InputError(
            f"{label}: nothing is both above {limits[0]:g} and below {limits[1]:g}. Swap the two, "
            "or give each a prediction of its own."
        )
    if prediction.of is not None and prediction.u is None:
        raise InputError(f"{label}: `of` needs a point. Give it as u.")
    if prediction.component not in range(count := len(problem.quantities(prediction.of, label))):
        what = "`of`" if prediction.of else "u"
        raise InputError(f"{label}: {what} has {count} component(s). Count them from 0.")


def _place(problem: Problem, prediction: Prediction, state: int, label: str) -> Places:
    if prediction.flow is not None:
        key = problem.find_flow(state, prediction.flow, prediction.gauge, prediction.reaches, label)
        return Places.of_flows([key], problem.dim)
    given: Any = prediction.drawdown if prediction.u is None else prediction.u
    point = problem.as_points(np.atleast_1d(given), label)
    if len(point) != 1:
        raise InputError(f"{label}: u is one point, not {len(point)}. Give each its own.")
    component = problem.quantities(prediction.of, label)[prediction.component]
    return problem.snapped(Places(problem.locate(point, [label]), point, component))


class ModelSum(AcrossCells):
    """The sum of several models' observations serves scenarios that change the matrix.

    Its states are those of the first model.
    """

    def __init__(self, parts: list[Any]) -> None:
        self.parts, self.operator = parts, parts[0].operator
        self.parameters, self.states = parts[0].parameters, parts[0].states

    def linearise(self, values: Floats) -> "_SumOfSolutions":
        return _SumOfSolutions([part.linearise(values) for part in self.parts])

    def fingerprint(self) -> dict[str, str]:
        return self.parts[0].fingerprint()

    def differences(self, values: Floats) -> Floats:
        return np.sum([part.differences(values) for part in self.parts], axis=0)

    def with_inflows(self, spread: Any, root: Floats) -> Self:
        return type(self)([part.with_inflows(spread, root) for part in self.parts])

    def alone(self) -> Self:
        return type(self)([part.alone() for part in self.parts])


class _SumOfSolutions:
    def __init__(self, parts: list[Any]) -> None:
        self._parts, self.states = parts, parts[0].states
        self.predicted = np.sum([part.predicted for part in parts], axis=0)

    def jvp(self, change: Floats) -> Floats:
        return np.sum([part.jvp(change) for part in self._parts], axis=0)

    def vjp(self, weights: Floats) -> Floats:
        return np.sum([part.vjp(weights) for part in self._parts], axis=0)

    def jacobian(self, rows: Ints) -> Floats:
        return np.sum([part.jacobian(rows) for part in self._parts], axis=0)

    def responses(self, changes: Floats, states: Ints) -> Floats:
        return self._parts[0].responses(changes, states)
