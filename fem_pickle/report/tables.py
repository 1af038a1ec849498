"""Build the page's summary sentences and tables from a run's summary, as plain text."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_pickle.base.errors import join_names
from fem_pickle.grid.geometry import describe_point
from fem_pickle.io.results.outcome import Outcome
from fem_pickle.io.results.verdict import (
    describe_held_out,
    field_names,
    level_of,
    percent,
)
from fem_pickle.models.words import Words
from fem_pickle.report import units

type Summary = Mapping[str, Any]

_METHODS = {
    "pickle": "PICKLE",
    "ckle-map": "cKLE-MAP",
    "map": "MAP",
    "pinn": "PINN",
    "pilot-points": "Pilot points",
    "forward": "Forward solve",
}


@dataclass(frozen=True)
class Table:
    """This is a table of the page. The first cell of a row names it, and `header` may be empty."""

    title: str
    header: Sequence[str]
    rows: list[list[str]]


def method_name(summary: Summary) -> str:
    """Return the method's name as the page shows it, such as "PICKLE with refinement"."""
    name = _METHODS.get(summary["method"], summary["method"].capitalize())
    return f"{name} with refinement" if summary.get("unrefined") else name


def headline(summary: Summary, words: Words) -> list[str]:
    """Return a few sentences on what was run and how well it fits."""
    cells, seconds = f"{summary['mesh']['cells']:,} cells", _seconds(summary["seconds"]["total"])
    errors, fields = summary.get("errors", {}), field_names(summary)
    if "budget" in summary:
        lines = [
            f"u was solved for the given log_k on {cells} in {seconds}.",
            f"The water budget closes to {summary['budget']['imbalance']:.1e} of the inflow.",
        ]
    else:
        counts = summary["observations"]
        count = counts.get("flow", 0)
        flows = f", with {count} measured {words.total}{'s' * (count > 1)}," if count else ""
        sampled = [name for name in fields if counts[name] or len(fields) == 1]
        data = " and ".join(f"{_samples(counts[name])} of {name}" for name in [*sampled, "u"])
        lines = [
            f"{method_name(summary)} estimated {join_names(fields)} on {cells} from "
            f"{data}{flows} in {seconds}."
        ]
        lines += _fit(summary)
    for name in (*fields, "u"):
        if name in errors:
            kriging = _at(errors, "kriging", name, "rmse")
            beside = "" if kriging is None else f" (kriging: {text(kriging)})"
            rmse = text(errors[name]["rmse"]) + units.after(summary, name)
            lines.append(f"Against the reference, the RMS error of {name} is {rmse}{beside}.")
    for name in fields:
        if (coverage := _at(errors, name, "coverage")) is not None:
            in_cells = _at(summary, "fields", name) in (None, summary["mesh"]["cells"])
            lines.append(
                f"The {percent(level_of(summary))} bands hold the reference {name} in "
                f"{coverage:.0%} of unsampled {'cells' if in_cells else 'values'}."
            )
    if (compared := summary["mesh"].get("head_file")) and compared["agrees"]:
        lines.append(f"For the model as given: {compared['sentence']}")
    if summary["mesh"]["scheme"] == "modflow" and "misfit" in summary:
        lines.append("Kriging stands for the model as given, moved to any samples of log_k.")
    return lines + units.sentences(summary)


def scores(summary: Summary) -> Table | None:
    """Return the table of the estimate's scores, beside those of unrefined PICKLE and kriging."""
    if "misfit" not in summary:
        return None
    fields = field_names(summary)
    columns: dict[str, Summary] = {method_name(summary): summary}
    if first := summary["unrefined"]:
        costs = {key: {"total": first[key]} for key in ("seconds", "pde_solves")}
        columns = {"PICKLE alone": first | costs, "Refined": summary}
    if summary["method"] not in ("kriging", "uniform"):
        held_out = {
            name: {"rmse": _at(summary, "validation", name, "kriging_rmse")}
            for name in ("u", *fields)
        }
        kriging = {"errors": _at(summary, "errors", "kriging"), "validation": held_out}
        if kriging["errors"] or summary["validation"]:
            columns[f"Kriging of {fields[0] if len(fields) == 1 else 'the fields'}"] = kriging
    if (interpolated := _at(summary, "validation", "u", "interpolation_rmse")) is not None:
        columns["Kriging of u"] = {"validation": {"u": {"rmse": interpolated}}}
    paths: dict[str, tuple[str, ...]] = {
        "Converged": ("converged",),
        "Seconds from the start": ("seconds", "total"),
        "PDE solves": ("pde_solves", "total"),
        "RMS misfit of u": ("misfit", "u", "rms"),
        "Largest misfit of u": ("misfit", "u", "max"),
        "Cross-validated RMSE of u": ("validation", "u", "rmse"),
    }
    for name in fields:
        paths |= {
            f"Cross-validated RMSE of {name}": ("validation", name, "rmse"),
            f"RMSE of {name} against the reference": ("errors", name, "rmse"),
            f"Relative ℓ2 error of {name}": ("errors", name, "relative_l2"),
            f"Relative ℓ1 error of {name}": ("errors", name, "relative_l1"),
        }
    paths["RMSE of u against the reference"] = ("errors", "u", "rmse")
    found = {name: [_at(each, *path) for each in columns.values()] for name, path in paths.items()}
    rows = [
        [name + units.in_brackets(summary, "u") * (paths[name][1:2] == ("u",)), *map(text, values)]
        for name, values in found.items()
        if any(value is not None for value in values)
    ]
    return Table("", ["", *columns], rows)


def flagged(outcome: Outcome) -> list[Table]:
    """Return the table of outliers: observations that the others and the prior cannot explain."""
    rows, states = [], ["", *(f" in {name}" for name in outcome.problem.experiments)]
    for quantity, well in (outcome.wells or {}).items():
        samples = well.samples
        for i in np.flatnonzero(well.flagged):
            held_out = None if well.held_out is None else well.held_out[i]
            where = outcome.problem.words.total if quantity == "flow" else quantity
            where += states[samples.states[i]]
            if samples.places[i] >= 0:
                where += f" at {describe_point(samples.points[i])}"
            value = samples.values[i]
            off = value - (well.simulated[i] if held_out is None else held_out)
            rows.append(
                [
                    str(samples.called[i]),
                    where,
                    text(value, 6),
                    f"{off:+.3g}{units.after(outcome.summary, quantity)}",
                ]
            )
    header = ["Name", "Sample", "Observed", "Off by"]
    is_fitted = _at(outcome.summary, "settings", "observations", "errors") == "auto"
    title = "Flagged and discounted" if is_fitted else "Flagged, but held to their stated errors"
    return [Table(title, header, rows)] if rows else []


def budgets(summary: Summary) -> list[Table]:
    """Return a water-budget table for each state of a forward solve."""
    if "budget" not in summary:
        return []
    named = {f"Experiment {name}": each for name, each in summary["experiment_budgets"].items()}
    tables = []
    for title, budget in {"": summary["budget"], **named}.items():
        flows = [(kind, budget["in"][kind], budget["out"][kind]) for kind in budget["in"]]
        flows.append(("total", budget["inflow"], budget["outflow"]))
        rows = [[kind, text(inflow, 6), text(outflow, 6)] for kind, inflow, outflow in flows]
        unit = units.in_brackets(summary, "flow")
        tables.append(Table(title, ["Kind", f"In{unit}", f"Out{unit}"], rows))
    return tables


def settings(summary: Summary) -> list[Table]:
    """Return a table for each group of settings, under the keys of the case file."""
    given = summary["settings"]
    groups = {name: group for name, group in given.items() if isinstance(group, Mapping)}
    loose = {name: str(value) for name, value in given.items() if isinstance(value, int)}
    if fields := _at(groups, "prior", "fields"):
        del groups["prior"]
        groups = {f"prior of {name}": each for name, each in fields.items()} | groups
    groups = {"run": {"method": summary["method"], **loose}, **groups}
    tables = [Table(name, [], list(_flattened(group))) for name, group in groups.items()]
    return [table for table in tables if table.rows]


def record(summary: Summary) -> list[Table]:
    """Return the tables of timings, mesh, run and library versions."""
    seconds, solves = summary["seconds"], summary.get("pde_solves", {})
    stages = [*(name for name in seconds | solves if name not in ("total", "imports")), "total"]
    rows = [[name, f"{seconds.get(name, 0):.2f}", text(solves.get(name))] for name in stages]
    machine = {
        key: summary[key] for key in ("ranks", "threads", "prepared", "resumed") if key in summary
    }
    return [
        Table("Stages", ["Stage", "Seconds", "PDE solves"], rows),
        Table("Mesh", [], list(_flattened(summary["mesh"], digits=10))),
        Table("Run", [], list(_flattened(machine))),
        Table("Versions", [], list(_flattened(summary["versions"]))),
    ]


def text(value: Any, digits: int = 3) -> str:
    """Format a value of the summary for a reader, with `digits` significant digits."""
    match value.item() if isinstance(value, np.generic) else value:
        case None:
            return "–"
        case bool():
            return "yes" if value else "no"
        case int():
            return f"{value:,}"
        case float():
            return f"{value:.0f}" if 10**digits <= abs(value) < 1e7 else f"{value:z.{digits}g}"
        case list() | tuple():
            return ", ".join(text(each, digits) for each in value) or "none"
        case _:
            return str(value)


def _fit(summary: Summary) -> Iterator[str]:
    """Yield sentences on the misfit of u and on the cross-validation."""
    if misfit := summary["misfit"]["u"]:
        among = (
            " That leaves out those that were discounted."
            if summary["flagged"] and summary["settings"]["observations"]["errors"] == "auto"
            else ""
        )
        ratio = misfit.get("rms_over_std")
        beside = "" if ratio is None else f", {text(ratio, 2)} times their stated error"
        yield (
            "A forward solve with the estimate misses the samples of u by "
            f"{text(misfit['rms'])}{units.after(summary, 'u')} RMS{beside}.{among}"
        )
    if misfit and (first := summary["unrefined"]):
        yield (
            f"PICKLE alone took {_seconds(first['seconds'])} and missed them by "
            f"{text(_at(first, 'misfit', 'u', 'rms'))}; the refinement against the exact PDE took "
            f"{_seconds(summary['seconds'].get('refinement', 0))} more."
        )
    for name in (*field_names(summary), "u"):
        if held_out := _at(summary, "validation", name):
            figures = describe_held_out(held_out, name, f"{units.after(summary, name)} RMS")
            yield f"A sample of {name} that is left out is predicted to {figures}."


def _at(tree: Any, *path: str) -> Any:
    """Return the entry at a path of keys in nested mappings, or None if it is absent."""
    for key in path:
        tree = tree.get(key) if tree else None
    return tree


def _flattened(tree: Summary, prefix: str = "", digits: int = 5) -> Iterator[list[str]]:
    """Yield a [dotted key, formatted value] row for each entry of nested mappings."""
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.", digits)
        elif value is not None:
            yield [f"{prefix}{key}", text(value, digits if isinstance(value, list) else 5)]


def _samples(count: int) -> str:
    return "1 sample" if count == 1 else f"{count or 'no'} samples"


def _seconds(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds < 10 else f"{seconds:,.0f} s"
