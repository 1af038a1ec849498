"""Build the page's tables of predictions, scalar parameters and measured flows."""

import numpy as np

from fem_pickle.io.results.outcome import Outcome
from fem_pickle.io.results.verdict import (
    describe_chance,
    field_names,
    level_of,
    percent,
)
from fem_pickle.report import units
from fem_pickle.report.intervals import meaning_of
from fem_pickle.report.tables import Summary, Table, text

_MOST_NUMBERS = 30


def predictions(summary: Summary) -> list[Table]:
    """Return the table of predictions, with the share of the prior std that remains."""
    every = summary.get("predictions", ())
    header = ["Prediction", "Value", f"{percent(level_of(summary))} interval", "Spread left"]
    rows = [[p["name"], *_interval(p), _remaining(p["std"], p["prior_std"])] for p in every]
    optional = {
        "Probability": [describe_chance(each) for each in every],
        "With channels": [_with_channels(each) for each in every],
    }
    for title, column in optional.items():
        if any(column):
            header, rows = [*header, title], [[*r, c] for r, c in zip(rows, column, strict=True)]
    return [Table("", header, rows)]


def parameters(summary: Summary) -> list[Table]:
    """Return the table of scalar parameters, with their prior and posterior intervals."""
    rows, every = [], summary.get("parameters", ())
    for each in every[:_MOST_NUMBERS]:
        name = f"{each['name']} ({meaning_of(each)})" if meaning_of(each) else each["name"]
        given = [text(None)] * 2 if each["prior_value"] is None else _interval(each, "prior_")
        rows.append([name, *given, *_interval(each)])
    title = f"The first {len(rows)}: parameters.csv has all" if len(every) > len(rows) else ""
    level = percent(level_of(summary))
    header = ["Number", "Given", f"{level} before", "Estimated", f"{level} after"]
    return [Table(title, header, rows)]


def flows(outcome: Outcome) -> list[Table]:
    """Return the table of measured and simulated flows, if there are any."""
    if (well := (outcome.wells or {}).get("flow")) is None:
        return []
    samples, rows = well.samples, []
    states = ["", *(f" in {name}" for name in outcome.problem.experiments)]
    for i, name in enumerate(map(str, samples.called)):
        error, state = well.errors[i], states[samples.states[i]]
        values = [samples.values[i], well.simulated[i]]
        values.append(None if well.held_out is None else well.held_out[i])
        measured, *modelled = (format_to_spread(value, 4 * error) for value in values)
        name += ("" if state in name else state) + (" (flagged)" if well.flagged[i] else "")
        rows.append([name, measured, text(error, 2) if error else "exact", *modelled])
    kind = outcome.problem.words.total.capitalize()
    return [Table("", [kind, "Measured", "Error used", "Simulated", "Held out"], rows)]


def fitted_errors(summary: Summary) -> str:
    """Return a sentence on the errors that the fit added to the stated ones."""
    if "fitted_errors" not in summary:
        return ""
    if summary["settings"]["observations"]["errors"] == "given":
        return "The errors were held as stated, and none was fitted."
    parts = [
        f"{lead}{text(float(size), 2)}{units.after(summary, name)} to a sample of {name}"
        for name, lead in ({"u": "typically "} | dict.fromkeys(field_names(summary), "")).items()
        if summary["observations"][name] and (size := summary["fitted_errors"][name]) > 0
    ]
    if not parts:
        return "No error was added to those stated."
    return (
        "For noise and for detail finer than the mesh, the fit adds an error of "
        f"{' and '.join(parts)}, on top of any stated std."
    )


def format_to_spread(value: float | None, spread: float) -> str:
    """Format a value with enough digits to resolve a tenth of `spread`."""
    if not value or not np.isfinite(value) or not 0 < spread < np.inf:
        return text(value, 6)
    last, first = (int(np.floor(np.log10(size))) for size in (spread / 10, abs(value)))
    last = max(min(last, first - 1), first - 11)
    if -4 <= first < 7:
        return f"{value:.{max(0, -last)}f}"
    return f"{value:.{first - last}e}"


def _interval(each: Summary, prefix: str = "") -> list[str]:
    """Return the formatted value and its "low to high", from keys with this prefix."""
    numbers = [each[prefix + key] for key in ("value", "low", "high")]
    value, low, high = (format_to_spread(number, numbers[2] - numbers[1]) for number in numbers)
    return [value, f"{low} to {high}"]


def _with_channels(prediction: Summary) -> str:
    value = prediction.get("with_channels")
    return "" if value is None else format_to_spread(value, prediction["high"] - prediction["low"])


def _remaining(std: float, prior_std: float) -> str:
    """Format the posterior std as a percentage of the prior std."""
    if not prior_std > 0:
        return text(None)
    return "under 1%" if std < 0.01 * prior_std else f"{std / prior_std:.0%}"
