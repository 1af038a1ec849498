"""Format the text that the commands print."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fem_pickle.grid.geometry import describe_point
from fem_pickle.inversion.plan import RunPlan
from fem_pickle.inversion.posterior.design import Suggestions
from fem_pickle.inversion.problem import InverseProblem
from fem_pickle.io.modflow.problem import Modflow
from fem_pickle.models.flow.diffusion import Diffusion
from fem_pickle.models.flow.predictions import Prediction
from fem_pickle.models.flow.terms import INFLOWS, ON_FACES, Term
from fem_pickle.models.groundwater.problem import Groundwater
from fem_pickle.models.observations import Readings, flow_name
from fem_pickle.models.problem import Problem
from fem_pickle.models.spaces import Number
from fem_pickle.numerics.machine import memory_per_rank

_MOST_ROWS = 15
_OWN_FIELD = "the model's own log_k"


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Format rows as aligned columns. Columns without any value are left out."""
    lines = [list(header), *([_cell(value) for value in row] for row in rows)]
    columns = [column for column in zip(*lines, strict=True) if any(column[1:])]
    aligned = [
        [(cell.rjust if number else cell.ljust)(max(map(len, column))) for cell in column]
        for number, column in enumerate(columns)
    ]
    return "\n".join("  ".join(line).rstrip() for line in zip(*aligned, strict=True))


def describe_case(
    problem: Diffusion | Modflow,
    data: InverseProblem,
    plan: RunPlan,
    mesh: dict[str, Any],
    predictions: Sequence[Prediction] = (),
) -> str:
    """Return the text of `check`: the model, observations, prior and memory. Collective."""
    comm = problem.comm
    lines = _modflow_model(problem, mesh) if isinstance(problem, Modflow) else _mesh(problem, mesh)
    is_flow = data.readings.places < 0
    heads, flows = data.readings.where(~is_flow), data.readings.where(is_flow)
    lines += ["Samples:", _samples("log_k (natural log)", data.log_k)]
    for state, name in enumerate(["u", *(f"u in {name}" for name in problem.experiments)]):
        lines.append(_samples(name, heads.where(heads.states == state)))
    for name in dict.fromkeys(flows.names):
        own = flows.where(flows.names == name)
        error = f"std {own.std[0]:.6g}" if own.std[0] else "exact"
        lines.append(
            _samples(name, own) if len(own) > 1 else f"  {name}: {own.values[0]:.6g}, {error}"
        )
    if predictions:
        lines += ["Predictions:", *map(_prediction, predictions[:_MOST_ROWS])]
        lines += [f"  and {len(predictions) - _MOST_ROWS:,} more"] * (len(predictions) > _MOST_ROWS)
    given = data.prior.model_dump(exclude_defaults=True)
    if isinstance(problem, Modflow):
        given["mean"] = _OWN_FIELD
    prior = ", ".join(f"{key} = {value}" for key, value in given.items())
    return "\n".join(
        [
            *lines,
            f"Prior: {prior}; anything else is fitted" if given else "Prior: fitted",
            f"Method: {plan.method(data).name}",
            f"Memory: about {plan.demand(data).bytes_per_rank(comm.size) / 1e9:.1f} GB for each of "
            f"{comm.size} rank(s), of {memory_per_rank(comm) / 1e9:.1f} GB",
        ]
    )


def _mesh(problem: Diffusion, mesh: dict[str, Any]) -> list[str]:
    """Return the lines that describe a mesh, its boundaries, its sources and its parameters."""
    grid = problem.grid
    named = sum(len(term.places) for term in problem.terms if term.kind in ON_FACES)
    lines = [
        f"Mesh: {grid.n_cells:,} cells ({grid.cell_type}) of size {_range(grid.sizes, 3)}, "
        f"from {describe_point(mesh['lower'])} to {describe_point(mesh['upper'])}",
        f"Patch test: two-point fluxes miss a linear u by {mesh['patch_test']:.2%} of its spread, "
        f"and its flow by {mesh['flow_error']:.1%}",
        f"Scheme: {mesh['scheme']}",
    ]
    if problem.well_field is not None:
        lower, upper = map(describe_point, problem.well_field)
        lines[1:] = [f"Made around the wells. Maps show {lower} to {upper}"]
    if isinstance(problem, Groundwater):
        lines += _aquifer(problem)
    for title, groups in (("Boundary", grid.face_groups), ("Region", grid.cell_groups)):
        if names := [name for name in groups if isinstance(name, str)] or list(map(str, groups)):
            lines.append(f"{title} names: {', '.join(names)}")
    lines += ["Boundaries and sources:", *map(_term, problem.terms)]
    lines.append(f"  closed: {len(grid.outer.cells) - named:,} faces")
    for name, terms in zip(problem.experiments, problem.experiment_terms, strict=True):
        lines += [f"Experiment {name} adds:", *map(_term, terms)]
    if problem.numbers:
        lines += ["Uncertain numbers:", *map(_number, problem.numbers)]
    return lines


def _aquifer(problem: Groundwater) -> list[str]:
    """Return the lines that describe the aquifer and any initial state and output times."""
    ground, kept = problem.ground, problem.outputs
    parts = ["confined" if ground.bottom is None else f"water table over {_range(ground.bottom)}"]
    parts += [
        f"{name} {'estimated' if name == ground.guessed else _range(each.given)}"
        for name, each in ground.stores.items()
    ]
    if problem.time is None:
        return [f"Aquifer: {parts[0]}, in a steady state"]
    start = "a steady state" if problem.start is None else f"u = {_range(problem.start)}"
    outputs = f", with {len(kept)} output(s) at {_range(kept)}" if len(kept) else ""
    return [f"Aquifer: {', '.join(parts)}", f"Time: from {start}{outputs}"]


def _modflow_model(problem: Modflow, mesh: dict[str, Any]) -> list[str]:
    """Return the lines that describe a MODFLOW model, and how its heads compare with MODFLOW's."""
    inputs, agreement = problem.simulation.inputs, problem.agreement
    timing, shape = inputs.timing, " × ".join(map(str, mesh["shape"]))
    lines = [
        f"MODFLOW 6 model: {mesh['cell_type']} {shape}, with {mesh['cells']:,} active cells, from "
        f"{describe_point(mesh['lower'])} to {describe_point(mesh['upper'])}",
        f"Time: 0 to {timing.ends[-1]:g} in {mesh['periods']} period(s), of which "
        f"{timing.is_steady.sum()} steady, and {mesh['steps']} step(s)",
        f"K: {_range(inputs.aquifer.k, 3)}, with {inputs.aquifer.is_convertible.sum():,} "
        f"convertible cells, {'with' if inputs.is_newton else 'without'} NEWTON",
        "Packages:",
    ]
    for each in inputs.packages:
        most = max((len(entries.cells) for entries in each.periods if entries), default=0)
        lines.append(f"  {each.name} ('{each.own_name}'): up to {most:,} entries")
    for key, prior in problem.doubts.values():
        stated = ", ".join(
            f"{name} = {value}" for name, value in prior.model_dump(mode="json").items() if value
        )
        lines.append(f"Uncertain: {key}, {stated}")
    absent = "none was found. Run MODFLOW with SAVE HEAD once, to have the two compared."
    return [*lines, f"MODFLOW's own heads: {agreement.sentence if agreement else absent}"]


def describe_estimate(summary: dict[str, Any], out: Path, has_report: bool) -> str:
    """Return the text of `run`: the fit, the intervals, the verdict and the files."""
    state = "done" if summary["converged"] else "NOT CONVERGED"
    lines = [f"{summary['method']}: {state} in {summary['seconds']['total']:.2f} s"]
    if prior := summary["settings"]["prior"]:
        lengths = prior["length"] if isinstance(prior["length"], list) else [prior["length"]]
        shape = " × ".join(f"{length:.3g}" for length in lengths)
        std = " to ".join(f"{each:.3g}" for each in prior.get("std_range", [prior["std"]]))
        mean = _OWN_FIELD if summary["mesh"]["scheme"] == "modflow" else f"{prior['mean']:.3g}"
        lines.append(f"Prior: {prior['kernel']}, length {shape}, std {std}, mean {mean}")
    if misfit := summary["misfit"]["u"]:
        lines.append(f"Misfit of u at the wells, by a forward solve: {misfit['rms']:.3g} RMS")
    for name in ("u", "log_k"):
        if held_out := (summary["validation"] or {}).get(name):
            kriged = held_out["kriging_rmse"]
            beside = "" if kriged is None else f" (kriging: {kriged:.3g})"
            lines.append(f"Cross-validated RMSE of {name}: {held_out['rmse']:.3g}{beside}")
    if errors := summary.get("errors"):
        others = {
            "kriging": errors["kriging"],
            "unrefined": (summary["unrefined"] or {}).get("errors"),
        }
        beside = ", ".join(
            f"{name}: {each['log_k']['rmse']:.3g}" for name, each in others.items() if each
        )
        lines.append(
            f"RMSE of log_k against the reference: {errors['log_k']['rmse']:.3g} ({beside})"
        )
    if (fitted := summary["fitted_errors"])["log_k"] or fitted["u"]:
        lines.append(
            f"Fitted errors: {fitted['log_k']:.2g} for log_k, typically {fitted['u']:.2g} for u"
        )
    for key, title in (("parameters", "Uncertain number"), ("predictions", "Prediction")):
        if rows := [[each[n] for n in ("name", "value", "low", "high")] for each in summary[key]]:
            lines.append(table([title, "value", "95% from", "to"], rows[:_MOST_ROWS]))
            lines += [f"and {len(rows) - _MOST_ROWS:,} more in {key}.csv"] * (
                len(rows) > _MOST_ROWS
            )
    verdict = summary["verdict"]
    lines.append(" ".join(["Verdict:", verdict["sentence"], *verdict["reasons"]]))
    lines += _head_file(summary)
    lines.append(f"Results: {out / 'cells.csv'}")
    if summary["mesh"]["scheme"] == "modflow":
        lines.append(f"Calibrated simulation: {out / 'modflow' / 'mfsim.nam'}")
    if has_report:
        lines += [f"Figure: {out / 'estimate.png'}", f"Report: {out / 'report.html'}"]
    return "\n".join(lines)


def describe_forward(summary: dict[str, Any], out: Path) -> str:
    """Return the text of `forward`: the water budget of each state."""
    lines = []
    for name, budget in [("", summary["budget"]), *summary["experiment_budgets"].items()]:
        rows = [[kind, budget["in"][kind], budget["out"][kind]] for kind in budget["in"]]
        rows.append(["total", budget["inflow"], budget["outflow"]])
        lines.append(table([f"Water budget {name}".strip(), "in", "out"], rows))
        lines.append(f"Imbalance: {budget['imbalance']:.1e} of the inflow")
    return "\n".join([*lines, *_head_file(summary), f"Results: {out / 'cells.csv'}"])


def describe_suggestions(found: Suggestions, problem: Problem) -> str:
    """Return the text of `suggest`: a table of the locations, the best first."""
    axes = problem.place_columns(found.points, found.cells)
    points = np.column_stack(list(axes.values()))
    rows = [
        [rank, *(f"{x:.8g}" for x in point), f"{gain:.1%}", name]
        for rank, (point, gain, name) in enumerate(
            zip(points, found.reductions, found.names, strict=True), 1
        )
    ]
    header = ["rank", *axes, "variance removed", "name"]
    aim = f" for '{found.prediction}'" if found.prediction else ""
    return f"Where to measure {found.quantity} next{aim}:\n{table(header, rows)}"


def _head_file(summary: dict[str, Any]) -> list[str]:
    """Return a line if the heads agree with MODFLOW's. A disagreement is a warning instead."""
    found = summary["mesh"].get("head_file")
    return [f"MODFLOW's own heads: {found['sentence']}"] if found and found["agrees"] else []


def _cell(value: Any) -> str:
    return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def _term(term: Term) -> str:
    """Return the line that describes one boundary condition or source."""
    places = f"{len(term.places):,} {'face' if term.kind in ON_FACES else 'cell'}(s)"
    stress = (
        f"total inflow {term.values.sum():.6g}"
        if term.kind in INFLOWS
        else f"level {_range(term.values)}"
    )
    name = f" '{term.name}'" if term.name else ""
    radius = f", radius {_range(term.bores[1][term.bores[1] > 0])}" if term.bores else ""
    if (changes := term.changes) is not None and len(changes.times):
        size = term.values.sum()
        values = changes.values * (size if term.kind in INFLOWS else term.values.mean())
        word = "total inflow" if term.kind in INFLOWS else "level"
        stress = f"{word} {_range(values)}, changing at {len(changes.times):,} time(s) in "
        stress += _range(changes.times)
    return f"  {term.kind}{name}: {places}, {stress}{radius}"


def _number(number: Number) -> str:
    """Return the line that describes the prior of one scalar parameter."""
    centre = {"value": f"{number.centre:.6g}", "offset": "one offset", "factor": "one factor"}
    width = f"std {number.std:.6g}" if number.std else f"within a factor of {number.factor:.3g}"
    return f"  {number.name}: {centre[number.meaning]}, {width}"


def _prediction(prediction: Prediction) -> str:
    """Return the line that describes one prediction and its scenario."""
    what = flow_name(prediction.flow, prediction.gauge, prediction.reaches)
    if prediction.u is not None:
        what = f"u at {describe_point(np.ravel(prediction.u))}"
    if prediction.drawdown is not None:
        what = f"drawdown at {describe_point(np.ravel(prediction.drawdown))}"
    what += "" if prediction.time is None else f" at time {prediction.time:g}"
    within = f" in {prediction.experiment}" if prediction.experiment else ""
    scenario = f", with {len(prediction.sources)} more source(s)" if prediction.sources else ""
    return f"  {prediction.name}: {'change of ' * prediction.change}{what}{within}{scenario}"


def _samples(name: str, samples: Readings) -> str:
    """Return the line that gives the count, range and errors of some observations."""
    if len(samples) == 0:
        return f"  {name}: none"
    errors = f"std {_range(samples.std)}" if samples.std.any() else "exact"
    if every := samples.each_series():
        name = name.replace("u", "drawdown", 1) if samples.are_drawdowns.all() else name
        times = np.concatenate(
            [
                [t] if b is None else b[:, 0]
                for b, t in zip(samples.behind, samples.times, strict=True)
            ]
        )
        errors += f"; {len(every)} series over the times {_range(times)}"
    return f"  {name}: {len(samples)}, values {_range(samples.values)}, {errors}"


def _range(values: Any, digits: int = 6) -> str:
    """Format the range of some values as "low to high", or as one number if all are equal."""
    lower, upper = f"{values.min():.{digits}g}", f"{values.max():.{digits}g}"
    return lower if lower == upper else f"{lower} to {upper}"
