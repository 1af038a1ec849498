"""Heads, drawdowns and flows at any time, as further readings of a site's model."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Bools, Floats
from fem_pickle.base.errors import InputError
from fem_pickle.models.digest import contents, digest
from fem_pickle.models.flow.predictions import (
    Prediction,
    Predictor,
    check_prediction,
    place_point,
    place_scenario,
)
from fem_pickle.models.flow.probes import Probes, aim, key_of, state_of
from fem_pickle.models.flow.terms import INFLOWS, Term
from fem_pickle.models.groundwater.binding import check_times
from fem_pickle.models.groundwater.circuit import Circuit
from fem_pickle.models.groundwater.gauges import Tally, with_all_wells
from fem_pickle.models.groundwater.model import SiteModel
from fem_pickle.models.groundwater.site import Site
from fem_pickle.models.observations import Readings


class SitePredictor(Predictor):
    def variation(self, values: Floats) -> Floats:
        return np.abs(np.sum([mix @ part.variation(values) for part, mix in self.parts], axis=0))


def site_predictor(model: SiteModel, predictions: Sequence[Prediction]) -> SitePredictor:
    """A model with the same parameters, and a reading for each prediction. Collective."""
    site, names = model.circuit.site, set[str]()
    extras, placed = [[], *site.experiment_terms], []
    states: dict[tuple[int, str], int] = {}  # of an experiment with a scenario's wells
    for n, each in enumerate(predictions):
        label = each.label or f"Prediction '{each.name}'"
        check_prediction(each, label, names, is_groundwater=True)
        names.add(each.name)
        state = own = state_of(site, each.experiment, label)
        scenario = place_scenario(site, each, f"prediction.{n}", label)
        if scenario and all(term.kind in INFLOWS for term in scenario):
            state = states.setdefault((own, _signature(scenario, each)), len(extras))
            extras += [extras[own] + scenario] * (state == len(extras))
            scenario = []
        elif scenario and site.time and site.start is None:
            raise InputError(
                f"{label}: this scenario would change the steady start too. Use wells or "
                "recharge, or give time.start."
            )
        placed.append((each, label, own, state, scenario))

    parts = [_Part(site.extended([], extras[1:]))]
    for n, (each, label, own, state, scenario) in enumerate(placed):
        part, time = parts[0], _time_of(site, each, label)
        if scenario:
            part, state = _Part(site.extended(extras[own] + scenario, [])), 0
            parts.append(part)
        falls = each.drawdown is not None
        if each.flow is not None:
            target: str | tuple[float, ...] = key_of(part.site, state, each.flow, label)
        else:
            (cell,), (point,) = aim(with_all_wells(part.site), 0, *place_point(site, each, label))
            target = (cell, *point)
        part.entries.append((n, target, state, time, -1.0 if falls else 1.0))
        if each.change:
            parts[0].entries.append((n, target, own, time, 1.0 if falls else -1.0))
        elif falls:
            parts[0].entries.append((n, target, 0, 0.0, 1.0))
    are_drawdowns = np.array([each.drawdown is not None for each in predictions])
    every = sparse.eye_array(len(predictions), format="csr")
    return SitePredictor(model, [(part.built(model, are_drawdowns), every) for part in parts])  # type: ignore[arg-type, misc]


def site_flows(model: SiteModel) -> tuple[SitePredictor, list[str]] | None:
    """The net inflow through each boundary or source that holds a level, and their names."""
    site = model.circuit.site
    if site.well_field is not None:
        return None
    names = list(dict.fromkeys(t.name or t.key for t in site.terms if t.kind not in INFLOWS))
    time = float(model.moments[-1]) if site.time else None
    if not names or (time == 0 and site.start is not None):
        return None
    return site_predictor(model, [Prediction(name, flow=name, time=time) for name in names]), names


def new_tests(
    site: Site, readings: Readings, predictions: Sequence[Prediction]
) -> tuple[Bools, int]:
    """Which are drawdowns by pumping that no reading has seen, and how many tests were read."""
    read = {site.experiments[state - 1] for state in readings.states if state}
    is_new = [
        each.drawdown is not None and (bool(each.sources) or each.experiment not in read)
        for each in predictions
    ]
    return np.array(is_new), len(read) if readings.each_series() else 0


def _time_of(site: Site, prediction: Prediction, label: str) -> float:
    if site.time is None and prediction.time is not None:
        raise InputError(f"{label} has a time, but the problem is steady. Remove it.")
    time = np.array([prediction.time if site.time else 0.0], float)
    check_times(site, time, [label], prediction.flow is not None)
    return float(time[0])


def _signature(scenario: list[Term], prediction: Prediction) -> str:
    """Equal for scenarios that one state can serve."""
    return digest(contents(scenario, np.float64)) + (scenario[0].key if prediction.flow else "")


class _Part:
    """What is to be read in one problem: the prediction, target, state, time and weight."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self.entries: list[tuple[int, str | tuple[float, ...], int, float, float]] = []

    def built(self, model: SiteModel, are_drawdowns: np.ndarray) -> SiteModel:
        targets = {target: n for n, target in enumerate(dict.fromkeys(e[1] for e in self.entries))}
        nowhere = (-1, *[np.nan] * self.site.grid.dim)
        spots = np.array([nowhere if isinstance(t, str) else t for t in targets], float)
        spots = spots.reshape(-1, len(nowhere))
        cells, keys = (
            spots[:, 0].astype(int),
            {n: t for t, n in targets.items() if isinstance(t, str)},
        )
        table = np.array([(n, targets[t], *rest) for n, t, *rest in self.entries]).reshape(-1, 5)
        (readings, gauges, states), (times, weights) = table[:, :3].T.astype(int), table[:, 3:].T
        probes = Probes(0 * cells, cells, spots[:, 1:], keys)
        tally = Tally(probes, readings, gauges, states, times, weights, are_drawdowns)
        return model.like(Circuit(self.site, model.circuit.details), tally, model.moments)
