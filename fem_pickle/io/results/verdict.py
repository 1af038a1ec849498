"""Whether to believe a run, and what to do next, in plain words."""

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


def is_of_form(summary: Mapping[str, Any]) -> bool:
    """Whether the run is of the user's own equation, for which the words of groundwater mislead."""
    return bool(summary["mesh"].get("scheme") == "form")


def verdict(summary: Mapping[str, Any], doubts: Sequence[str]) -> dict[str, Any]:
    """`believe` is "yes", "with care" or "no". `doubts` are warnings about the fit as a whole."""
    grave, slight, steps = list[str](), list[str](), list[str]()
    of_form = is_of_form(summary)
    reading = "reading of u" if of_form else "head"
    for each in summary["contradictions"][:1]:
        grave.append(f"The data contradict {each['about']}.")
        steps.append(each["remedy"])
    if doubts:
        grave.append("The model and the data disagree as a whole.")
        steps.append(
            "Check the units of u, and the form's signs, coefficients and boundary conditions."
            if of_form
            else "Check the units and datum of u, the boundaries and the sources."
        )
    if not summary["converged"]:
        grave.append("The search did not converge.")
        steps.append("Follow the warning about convergence, and run again.")
    if flagged := summary["flagged"]:
        discounted = summary["settings"]["observations"]["errors"] == "auto"
        fate = "Discounted" if discounted else "Fitted as stated"
        slight.append(f"{fate}, at odds with all other data: {list_names(flagged, 4)}.")
        steps.append(f"Check {list_names(flagged, 4)} for a slip in the value or the place.")
    if TOO_WILD in summary["warnings"]:
        slight.append(TOO_WILD)
        steps.append("Add samples of log_k, or compare with the method uniform.")
    weak = [each for each in summary["predictions"] if each["advice"]]
    for each in weak[:_MOST_NAMED]:
        slight.append(f"The data say little about '{each['name']}'.")
        steps.append(f"For '{each['name']}': {each['advice']}")
    if len(weak) > _MOST_NAMED:
        slight.append(f"So too for {len(weak) - _MOST_NAMED:,} more, which summary.json names.")
    held_out = (summary["validation"] or {}).get("u")
    if held_out and held_out["rmse"] > 1.1 * (held_out["kriging_rmse"] or held_out["rmse"]):
        slight.append(f"A {reading} that is left out is predicted no better than by kriging.")
    believe = "no" if grave else "with care" if slight else "yes"
    finder = (
        "estimate.suggest finds the next places to measure"
        if of_form
        else "the command suggest finds the next wells"
    )
    return {
        "believe": believe,
        "sentence": _SENTENCES[believe],
        "reasons": grave + slight or [_support(held_out, reading)],
        "next": steps or [f"To narrow the error bars, {finder}."],
    }


def _support(held_out: Mapping[str, float] | None, reading: str) -> str:
    if held_out is None:
        return f"Nothing speaks against it, though no {reading} was predicted without itself."
    rmse = held_out["rmse"]
    return (
        f"The data agree with the model: a {reading} that is left out is predicted to {rmse:.2g}."
    )
