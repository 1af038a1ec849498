"""Collect and write the results of a MODFLOW model, by its own cells and packages."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import list_names
from fem_pickle.inversion.posterior.predictions import estimate_numbers
from fem_pickle.inversion.posterior.validation import WellFit
from fem_pickle.inversion.result import Inversion
from fem_pickle.io.modflow.problem import Modflow
from fem_pickle.io.modflow.writer import levels_below_bottoms, write_simulation
from fem_pickle.io.results import files
from fem_pickle.io.results.outcome import Outcome, Reference, TransientStates
from fem_pickle.io.results.summary import errors, header
from fem_pickle.models.flow.predictions import Prediction
from fem_pickle.models.modflow.factors import Factors
from fem_pickle.models.modflow.forward import Solution, solve_whole
from fem_pickle.models.modflow.model import ModflowModel, Unknowns
from fem_pickle.models.modflow.predictions import predictor
from fem_pickle.models.spaces import Number

FOLDER, REALISATIONS = "modflow", "modflow-realisations"


@dataclass(frozen=True, kw_only=True)
class CalibratedOutcome(Outcome):
    """This is the outcome of calibrating a MODFLOW model.

    Attributes:
        factors: The map from the parameters to the multipliers and offsets of the model's inputs.
        simulations: The parameter vector of each simulation to be written, by its folder.
    """

    factors: Factors
    simulations: Mapping[str, Floats]


def describe_model(problem: Modflow) -> tuple[dict[str, Any], list[str]]:
    """Return the summary's `mesh` entry for a MODFLOW model, and warnings. Collective."""
    layout, timing, agreement = problem.layout, problem.simulation.inputs.timing, problem.agreement
    outline, cells = problem.places.outline, layout.nodes
    mesh = {
        "cells": len(cells),
        "cell_type": "DIS" if len(layout.shape) == 3 else "DISV",
        "lower": [*outline.min(axis=0).tolist(), float(layout.bottom.min())],
        "upper": [*outline.max(axis=0).tolist(), float(layout.tops[cells].max())],
        "scheme": "modflow",
        "shape": list(layout.shape),
        "periods": len(timing.is_steady),
        "steps": len(timing.ends),
        "head_file": agreement and asdict(agreement),
    }
    mismatch = [agreement.sentence] if agreement and not agreement.agrees else []
    return mesh, [*problem.notes, *mismatch]


def solve_modflow(
    problem: Modflow,
    log_k: Floats,
    reference: Reference | None,
    notes: list[str],
    predictions: Sequence[Prediction] = (),
) -> Outcome:
    """Run the whole simulation for a given log_k, and return the outcome. Collective."""
    started, solution = time.perf_counter(), problem.solve(log_k)
    mesh, warnings = describe_model(problem)
    summary: dict[str, Any] = header(problem, "forward") | {
        "converged": True,
        "warnings": [*notes, *warnings],
        "mesh": mesh,
        "settings": {"solver": problem.describe_solver()},
        "budget": _last_budget(solution),
        "experiment_budgets": {},
    }
    if predictions:
        unknowns = Unknowns(problem.simulation.inputs, problem.places.cells(problem.comm))
        model = predictor(unknowns, problem.places, predictions)
        found = model.simulate(log_k - problem.base_log_k).predicted.tolist()
        dry = model.dry_readings(log_k - problem.base_log_k)
        summary["warnings"] += _dry_cell_warning(predictions[n].name for n in dry)
        summary["predictions"] = [
            {"name": each.name, "value": v, "std": 0.0, "low": v, "high": v, "prior_std": 0.0}
            for each, v in zip(predictions, found, strict=True)
        ]
    if reference is not None:
        summary["errors"] = errors(log_k, solution.heads[-1], reference)
    summary["seconds"] = {"total": time.perf_counter() - started}
    outcome = Outcome(problem, log_k, solution.heads[-1:], summary, reference=reference)
    return _with_transient(outcome, solution)


def calibrated(problem: Modflow, inversion: Inversion, outcome: Outcome) -> CalibratedOutcome:
    """Extend an inversion's outcome by a run of all periods with the estimate. Collective.

    The inversion itself stops at the last time step that has an observation.
    """
    model, fit, summary = inversion.stated.model, inversion.fit, outcome.summary
    assert isinstance(model, ModflowModel)
    started, solution = (
        time.perf_counter(),
        solve_whole(model.unknowns, fit.log_k, fit.scores, model),
    )
    summary["parameters"] += _itemised_parameters(inversion, model.factors)
    summary["mesh"]["time_of_u"] = float(problem.simulation.inputs.timing.ends[model.steps - 1])
    summary["seconds"]["whole run"] = spent = time.perf_counter() - started
    summary["seconds"]["total"] += spent
    simulations = {FOLDER: fit.values}
    if problem.write_realisations and inversion.realisations is not None:
        drawn = enumerate(inversion.realisations, 1)
        simulations |= {f"{REALISATIONS}/{n}": values for n, values in drawn}
    warnings, readings, asked = (
        summary["warnings"],
        inversion.stated.readings,
        inversion.plan.questions,
    )
    if asked and isinstance(asked.model, ModflowModel) and model.balances[0].can_dry.any():
        warnings += _dry_cell_warning(asked.names[n] for n in asked.model.dry_readings(fit.values))
    warnings += _dry_cell_warning(
        readings.names[np.isin(readings.rows, model.dry_readings(fit.values))]
    )
    warnings += levels_below_bottoms(model.factors, fit.values)
    outcome = replace(
        _with_transient(outcome, solution),
        u=np.where(model.wet[0][-1], outcome.u, np.nan),
        wells=_in_world(problem, outcome.wells or {}),
        unrefined=outcome.unrefined
        and replace(outcome.unrefined, wells=_in_world(problem, outcome.unrefined.wells or {})),
    )
    return CalibratedOutcome(**vars(outcome), factors=model.factors, simulations=simulations)


def write_results(problem: Modflow, outcome: Outcome, directory: Path) -> None:
    """Write the tables, the summary and any calibrated simulations, on one rank."""
    layout, tables = problem.layout, files.tables_of(outcome)
    for name, columns in tables.items():
        nodes = np.arange(len(layout.domain)) if name == "states.csv" else layout.nodes
        cells = layout.cell_of_node[nodes]
        places = {"node": nodes + 1} | dict(zip("xyz", layout.node_points[nodes].T, strict=True))
        values = {key: np.where(cells < 0, np.nan, each[cells]) for key, each in columns.items()}
        files.write_columns(directory / name, places | values)
    files.write_findings(outcome, directory)
    if isinstance(outcome, CalibratedOutcome):
        for folder, vector in outcome.simulations.items():
            write_simulation(problem.simulation, outcome.factors, vector, directory / folder)


def _dry_cell_warning(names: Iterable[str]) -> list[str]:
    """Return a warning that these heads lie in dry cells, or none if there are no names."""
    if not (distinct := dict.fromkeys(names)):
        return []
    return [
        "These heads lie in cells that are dry, so the model gives the cells' bottoms for them: "
        f"{list_names(distinct)}. Place them in a lower layer, or run the model with NEWTON."
    ]


def _with_transient(outcome: Outcome, solution: Solution) -> Outcome:
    """Return the outcome with the solution's heads and water budget at each output time."""
    times, budget = solution.times.tolist(), solution.budget
    rows = [(t, name, float(budget[name][n]), "") for n, t in enumerate(times) for name in budget]
    return replace(
        outcome, transient=TransientStates(solution.times, solution.heads[None]), budget=rows
    )


def _last_budget(solution: Solution) -> dict[str, object]:
    """Return the water budget at the last time, with the largest imbalance of any time."""
    into, out = (sum(each.values(), np.zeros(1)) for each in (solution.inflows, solution.outflows))
    return {
        "in": {name: float(flows[-1]) for name, flows in solution.inflows.items()},
        "out": {name: abs(float(flows[-1])) for name, flows in solution.outflows.items()},
        "inflow": float(into[-1]),
        "outflow": abs(float(out[-1])),
        "imbalance": float(np.abs(into - out).max() / max(into.max(), out.max(), 1e-300)),
    }


def _in_world(problem: Modflow, wells: Mapping[str, WellFit]) -> dict[str, WellFit]:
    """Convert the observations from the inversion's terms to the user's.

    Points get their world x and y and their cell's z. Values of log_k, which the inversion holds as
    departures from the model's own K, get that added back.
    """
    found = {}
    for quantity, well in wells.items():
        samples, cells = well.samples, well.samples.places
        plan = problem.places.from_prior(samples.points)[:, :2]
        points = np.column_stack([plan, np.where(cells < 0, np.nan, problem.centroids[cells, 2])])
        base = problem.log_k[cells] if quantity == "log_k" else 0.0
        found[quantity] = replace(
            well,
            samples=replace(samples, points=points, values=samples.values + base),
            simulated=well.simulated + base,
            held_out=_shifted(well.held_out, base),
            held_out_kriging=_shifted(well.held_out_kriging, base),
        )
    return found


def _shifted(values: Floats | None, by: Floats | float) -> Floats | None:
    return None if values is None else values + by


def _itemised_parameters(inversion: Inversion, factors: Factors) -> list[dict[str, Any]]:
    """Return the estimates of the multipliers and offsets of single periods, layers and entries.

    Each depends on several parameters, so its posterior variance is propagated from the Laplace
    approximation: in standardised units, 1 minus the variance that the data explain.
    """
    if not factors.listed:
        return []
    laplace, indices = inversion.fit.laplace or inversion.posterior, list(factors.listed)
    numbers: list[Number] = list(factors.listed.values())
    setting = factors.knobs.at(inversion.fit.values)
    prior_std = np.array([each.slope(0) for each in numbers])
    moved, slopes = setting.knobs[indices], setting.slopes[indices]
    standardised = (
        np.where([each.meaning == "factor" for each in numbers], np.log(slopes), moved) / prior_std
    )
    explained = np.zeros(len(indices))
    if laplace.covariance is not None:
        for row in laplace.whiten(laplace.covariance.crosses):
            change = setting.push(laplace.partition.gather(row)[None])[0, indices]
            explained += (change / slopes / prior_std) ** 2
    after = estimate_numbers(numbers, standardised, np.sqrt(np.maximum(1 - explained, 0)))
    before = estimate_numbers(numbers, 0 * standardised, np.ones(len(standardised)))
    return [
        asdict(each)
        | {"meaning": number.meaning}
        | {f"prior_{key}": getattr(prior, key) for key in ("value", "low", "high")}
        for number, each, prior in zip(numbers, after, before, strict=True)
    ]
