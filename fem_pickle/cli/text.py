"""Format the text that the commands print."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fem_pickle.base.errors import describe_range
from fem_pickle.grid.geometry import describe_point
from fem_pickle.inversion.plan import RunPlan
from fem_pickle.inversion.posterior.design import Suggestions
from fem_pickle.inversion.problem import InverseProblem
from fem_pickle.io.results.verdict import (
    describe_chance,
    describe_held_out,
    describe_intervals,
    level_of,
    percent,
)
from fem_pickle.models.observations.data import Prediction, Readings, flow_name
from fem_pickle.models.problem import Problem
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
    problem: Problem,
    data: InverseProblem,
    plan: RunPlan,
    predictions: Sequence[Prediction] = (),
) -> str:
    """Return the text of `check`: the model, observations, prior and memory. Collective."""
    comm, lines = problem.comm, problem.describe()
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
    if np.ndim(problem.base_log_k):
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


def describe_estimate(summary: dict[str, Any], out: Path, has_report: bool) -> str:
    """Return the text of `run`: the fit, the intervals, the verdict and the files."""
    state = "done" if summary["converged"] else "NOT CONVERGED"
    lines = [f"{summary['method']}: {state} in {summary['seconds']['total']:.2f} s"]
    if prior := summary["settings"]["prior"]:
        lengths = prior["length"] if isinstance(prior["length"], list) else [prior["length"]]
        shape = " × ".join(f"{length:.3g}" for length in lengths if length) or "none"
        std = " to ".join(f"{each:.3g}" for each in prior.get("std_range", [prior["std"]]))
        mean = _OWN_FIELD if summary["mesh"]["scheme"] == "modflow" else f"{prior['mean']:.3g}"
        lines.append(f"Prior: {prior['kernel']}, length {shape}, std {std}, mean {mean}")
    if misfit := summary["misfit"]["u"]:
        lines.append(f"Misfit of u at the wells, by a forward solve: {misfit['rms']:.3g} RMS")
    for name in ("u", "log_k"):
        if held_out := (summary["validation"] or {}).get(name):
            lines.append(f"Cross-validated RMSE of {name}: {describe_held_out(held_out, name)}")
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
    header = ["value", f"{percent(level_of(summary))} from", "to", "with channels", "probability"]
    for key, title in (("parameters", "Uncertain number"), ("predictions", "Prediction")):
        columns = "name", "value", "low", "high", "with_channels"
        if rows := [[*map(each.get, columns), describe_chance(each)] for each in summary[key]]:
            lines.append(table([title, *header], rows[:_MOST_ROWS]))
            lines += [f"and {len(rows) - _MOST_ROWS:,} more in {key}.csv"] * (
                len(rows) > _MOST_ROWS
            )
    lines += describe_intervals(summary)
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
    """Return the text of `forward`: the water budget of each state, and the predictions."""
    lines = []
    for name, budget in [("", summary["budget"]), *summary["experiment_budgets"].items()]:
        rows = [[kind, budget["in"][kind], budget["out"][kind]] for kind in budget["in"]]
        rows.append(["total", budget["inflow"], budget["outflow"]])
        lines.append(table([f"Water budget {name}".strip(), "in", "out"], rows))
        lines.append(f"Imbalance: {budget['imbalance']:.1e} of the inflow")
    if rows := [[each["name"], each["value"]] for each in summary["predictions"][:_MOST_ROWS]]:
        lines.append(table(["Prediction", "value"], rows))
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
    errors = f"std {describe_range(samples.std)}" if samples.std.any() else "exact"
    if every := samples.each_series():
        name = name.replace("u", "drawdown", 1) if samples.are_drawdowns.all() else name
        times = np.concatenate(
            [
                [t] if b is None else b[:, 0]
                for b, t in zip(samples.behind, samples.times, strict=True)
            ]
        )
        errors += f"; {len(every)} series over the times {describe_range(times)}"
    return f"  {name}: {len(samples)}, values {describe_range(samples.values)}, {errors}"
