"""Judge from a run's summary whether it can be believed, and advise what to do next."""

from collections.abc import Mapping, Sequence
from typing import Any

from fem_pickle.base.errors import list_names
from fem_pickle.inversion.prior.selection import TOO_WILD

_SENTENCES = {
    "yes": "This run can be believed, within its error bars.",
    "with care": "Use this run with care.",
    "no": "Do not rely on this run yet.",
}
_MOST_NAMED = 6


def is_user_equation(summary: Mapping[str, Any]) -> bool:
    """Return whether the run is of a user's UFL equation, for which groundwater terms mislead."""
    return bool(summary["mesh"].get("scheme") == "form")


def describe_held_out(figures: Mapping[str, Any], quantity: str, unit: str = "") -> str:
    """Return a cross-validated RMSE beside kriging's, and again with any discounted data counted.

    Heads are compared with kriging of the heads themselves, which needs no model.
    """
    key = "interpolation_rmse" if quantity == "u" else "kriging_rmse"

    def pair(suffix: str) -> str:
        kriged = figures.get(key + suffix)
        beside = "" if kriged is None else f" (kriging of {quantity} alone: {kriged:.3g})"
        return f"{figures['rmse' + suffix]:.3g}{unit}{beside}"

    if figures.get("rmse_with_flagged", figures["rmse"]) == figures["rmse"]:
        return pair("")
    return f"{pair('')}, or with the flagged samples {pair('_with_flagged')}"


def verdict(summary: Mapping[str, Any], fit_warnings: Sequence[str]) -> dict[str, Any]:
    """Return the summary's `verdict`, with the keys believe, sentence, reasons and next.

    `believe` is "no" if the data contradict an input, if there are `fit_warnings` about the fit as
    a whole, or if the search did not converge. It is "with care" for lesser findings, such as
    outliers or poorly constrained predictions, and otherwise "yes".
    """
    serious, minor, steps = list[str](), list[str](), list[str]()
    is_equation = is_user_equation(summary)
    reading = "reading of u" if is_equation else "head"
    for each in summary["contradictions"][:1]:
        serious.append(f"The data contradict {each['about']}.")
        steps.append(each["remedy"])
    if fit_warnings:
        serious.append("The model and the data disagree as a whole.")
        steps.append(
            "Check the units of u, and the form's signs, coefficients and boundary conditions."
            if is_equation
            else "Check the units and datum of u, the boundaries and the sources."
        )
    if not summary["converged"]:
        serious.append("The search did not converge.")
        steps.append("Follow the warning about convergence, and run again.")
    if flagged := summary["flagged"]:
        discounted = summary["settings"]["observations"]["errors"] == "auto"
        treatment = "Discounted" if discounted else "Fitted as stated"
        minor.append(f"{treatment}, at odds with all other data: {list_names(flagged, 4)}.")
        steps.append(f"Check {list_names(flagged, 4)} for a mistake in the value or the place.")
    if not summary["contradictions"] and (
        findings := (summary["model_error"] or {}).get("findings")
    ):
        minor += findings
        steps.append("Add what the model lacks, and run again.")
    if TOO_WILD in summary["warnings"]:
        minor.append(TOO_WILD)
        steps.append("Add samples of log_k, or compare with the method uniform.")
    weak = [each for each in summary["predictions"] if each["advice"]]
    for each in weak[:_MOST_NAMED]:
        minor.append(f"The data say little about '{each['name']}'.")
        steps.append(f"For '{each['name']}': {each['advice']}")
    if len(weak) > _MOST_NAMED:
        minor.append(f"So too for {len(weak) - _MOST_NAMED:,} more, which summary.json names.")
    held_out = (summary["validation"] or {}).get("u")
    if held_out and held_out["rmse"] > 1.1 * (held_out["kriging_rmse"] or held_out["rmse"]):
        minor.append(f"A {reading} that is left out is predicted no better than by kriging.")
    believe = "no" if serious else "with care" if minor else "yes"
    finder = (
        "estimate.suggest finds the next places to measure"
        if is_equation
        else "the command suggest finds the next wells"
    )
    return {
        "believe": believe,
        "sentence": _SENTENCES[believe],
        "reasons": serious + minor or [_support(held_out, reading)],
        "next": steps or [f"To narrow the error bars, {finder}."],
    }


def _support(held_out: Mapping[str, float] | None, reading: str) -> str:
    """Return the reason that is given when nothing speaks against a run."""
    if held_out is None:
        return f"Nothing speaks against it, though no {reading} was predicted without itself."
    rmse = held_out["rmse"]
    return (
        f"The data agree with the model: a {reading} that is left out is predicted to {rmse:.2g}."
    )
