"""Judge from a run's summary whether it can be believed, and advise what to do next."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from fem_pickle.base.errors import join_names, list_names
from fem_pickle.inversion.posterior.quantiles import normal_reach
from fem_pickle.inversion.prior.warnings import OPEN_LEVEL, TOO_WILD
from fem_pickle.inversion.problem import LEVEL
from fem_pickle.models.words import Words

type Summary = Mapping[str, Any]

_SENTENCES = {
    "yes": "This run can be believed, within its error bars.",
    "with care": "Use this run with care.",
    "no": "Do not rely on this run yet.",
}
_MOST_NAMED = 6
# The prior's mean, std and length and the errors are all fitted, which takes a few data for each.
_FEWEST_DATA = 10
# As shares of the readings' spread: a held-out error that leaves a tenth of their variance, a
# misfit that is poor for a calibrated model, and one whose pattern is of no consequence.
_SMALL_ERROR, _POOR_FIT, _NEGLIGIBLE = 1 / 3, 0.2, 0.05
# An RMSE over some fifty wells is itself uncertain by a tenth, so a smaller gap is a tie.
_CLEARLY_WORSE = 1.1
# Chance exceeds this z-score in one run of a hundred.
_SIGNIFICANT = 2.33
# At most this is the chance that any number lies further from a right prior than is allowed.
_CHANCE = 0.005
# A confined aquifer stores at least what its water's compression gives. A water table yields from
# about a hundredth of its volume, in clay or fractured rock, to a half.
_USUAL = {"aquifer.storage": (1e-7, 0.5), "aquifer.specific_yield": (0.005, 0.5)}
_ANY = -math.inf, math.inf


class Finding(NamedTuple):
    """A finding is a reason to doubt a run, with any step that would remove it."""

    reason: str
    step: str = ""
    is_serious: bool = False


def level_of(summary: Summary) -> float:
    """Return the level of a run's intervals. A forward solve states none."""
    return summary["settings"].get("uncertainty", {}).get("level", LEVEL)


def field_names(summary: Summary) -> list[str]:
    """Return the names of a run's unknown fields."""
    return list(summary.get("fields", ["log_k"]))


def percent(level: float) -> str:
    """Return a level in words, such as "95%" or "99.5%"."""
    return f"{100 * level:.10g}%"


def describe_chance(prediction: Summary) -> str:
    """Return the probability of a prediction's limits, such as "12% below 41", or ""."""
    if (chance := prediction.get("probability")) is None:
        return ""
    limits = [f"{k} {prediction[k]:g}" for k in ("above", "below") if prediction[k] is not None]
    # No ensemble or linearisation can vouch for the far tails.
    size = "under 1%" if chance < 0.01 else "over 99%" if chance > 0.99 else f"{chance:.0%}"
    return f"{size} {' and '.join(limits)}"


def describe_intervals(summary: Summary) -> list[str]:
    """Return sentences on where the intervals come from, and on what they leave out."""
    found = [summary["intervals"]["method"]] if summary.get("intervals") else []
    if any(each.get("with_channels") is not None for each in summary.get("predictions", ())):
        found.append(
            "They leave out connected channels, which readings of u cannot show. 'With channels' "
            "is the value if the field held them."
        )
    return found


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


def verdict(summary: Summary, fit_warnings: Sequence[str], words: Words) -> dict[str, Any]:
    """Return the summary's `verdict`, with the keys believe, sentence, reasons and next.

    `believe` is "no" if any finding is serious, "with care" if there are only lesser ones, and
    "yes" if there is none. `fit_warnings` are about the fit as a whole.
    """
    findings = [
        *_failures(summary, fit_warnings, words),
        *_implausible(summary, words),
        *_misfits(summary, words),
        *_too_few_data(summary, words),
        *_weak_predictions(summary),
        *_held_out(summary, words),
    ]
    findings.sort(key=lambda each: not each.is_serious)
    believe = "yes" if not findings else "no" if findings[0].is_serious else "with care"
    steps = list(dict.fromkeys(each.step for each in findings if each.step))
    reasons = [each.reason for each in findings] or [_support(summary, words)]
    return {
        "believe": believe,
        "sentence": _SENTENCES[believe],
        "reasons": list(dict.fromkeys(reasons + _no_better(summary, words))),
        "next": steps
        or [f"To narrow the error bars, {words.suggest} finds the next {words.place}s."],
    }


def _failures(summary: Summary, fit_warnings: Sequence[str], words: Words) -> Iterator[Finding]:
    """Yield what shows that the inputs are wrong, or that the estimate was not found."""
    for each in summary["contradictions"][:1]:
        yield Finding(f"The data contradict {each['about']}.", each["remedy"], True)
    if fit_warnings:
        yield Finding("The model and the data disagree as a whole.", words.check_model, True)
    if not summary["converged"]:
        step = "Follow the warning about convergence, and run again."
        yield Finding("The search did not converge.", step, True)


def _implausible(summary: Summary, words: Words) -> Iterator[Finding]:
    """Yield the estimated numbers that physics, experience or their own priors speak against."""
    estimated = [each for each in summary["parameters"] if each["prior_value"] is not None]
    limit = math.sqrt(2 * math.log(len(estimated) / _CHANCE)) if estimated else 0.0
    step = words.check_numbers
    for each in estimated:
        said = f"{each['name']} is estimated as {each['value']:.3g}"
        # In three dimensions the storage is per unit length, and so has no bounds.
        is_share = each["meaning"] == "value" and len(summary["mesh"]["lower"]) == 2
        least, most = _USUAL.get(each["name"], _ANY) if is_share else _ANY
        if each["value"] > 1 > most:
            yield Finding(f"{said}, which is more water than the ground has room for.", step, True)
        elif not least <= each["value"] <= most:
            yield Finding(f"{said}, where aquifers have {least:g} to {most:g}.", step)
        elif (score := _prior_score(each, level_of(summary))) > limit:
            yield Finding(f"{said}, {score:.1f} standard deviations from its prior.", step)
    if TOO_WILD in summary["warnings"]:
        other = (
            "compare with the method uniform" if len(field_names(summary)) == 1 else "set prior.std"
        )
        yield Finding(TOO_WILD, f"Add samples of {_fields(summary)}, or {other}.")


def _prior_score(number: Summary, level: float) -> float:
    """Return an estimate's distance from the centre of its normal or log-normal prior, in stds."""
    points = [number[key] for key in ("value", "prior_value", "prior_low", "prior_high")]
    if not math.isclose(points[1] - points[2], points[3] - points[1], rel_tol=1e-4):
        points = [math.log(abs(each) or 1e-300) for each in points]
    std = abs(points[1] - points[2]) / normal_reach(level)
    return float(abs(points[0] - points[1]) / (std or math.inf))


def _misfits(summary: Summary, words: Words) -> Iterator[Finding]:
    """Yield outliers, missed flows, and misfits that are not noise."""
    figures, misfit = summary["diagnostics"], summary["misfit"]["u"]
    flows = {each["name"] for each in figures["missed_flows"]}  # which get their own findings
    if flagged := [name for name in summary["flagged"] if name not in flows]:
        discounted = summary["settings"]["observations"]["errors"] == "auto"
        treatment, names = (
            "Discounted" if discounted else "Fitted as stated",
            list_names(flagged, 4),
        )
        yield Finding(
            f"{treatment}, at odds with all other data: {names}.",
            f"Check {names} for a mistake in the value or the place.",
        )
    for each in figures["missed_flows"][:_MOST_NAMED]:
        yield Finding(
            f"The estimate misses the measured {each['name']}: it gives {each['simulated']:.4g} "
            f"for {each['observed']:.4g}.",
            f"Check each missed {words.total}'s sign, unit and std. {words.signs}".strip(),
        )
    if not summary["contradictions"]:
        for reason in (summary["model_error"] or {}).get("findings", ()):
            yield Finding(reason, "Add what the model lacks, and run again.")
    if not (misfit and figures["signal"]):
        return
    share, in_space, in_time = (
        misfit["rms"] / figures["signal"],
        figures["in_space"],
        figures["in_time"],
    )
    is_uniform = summary["method"] == "uniform"
    step = "Estimate a field, with the default method." if is_uniform else words.check_model
    if is_uniform and share > _POOR_FIT and (ratio := misfit.get("rms_over_std", 0)) > 3:
        reason = (
            f"One k cannot fit these data: it misses them by {ratio:.0f} times their stated "
            f"errors, which is {share:.0%} of their spread."
        )
        yield Finding(reason, step, True)
    if in_space and in_space["z"] > _SIGNIFICANT and share > _NEGLIGIBLE:
        reason = "The misfits have a pattern in space: neighbours are missed alike"
        yield Finding(f"{reason} (Moran's I is {in_space['correlation']:.2f}).", step)
    # A few short series cannot show a correlation, but misfits far above the noise are one too.
    is_patterned = in_time and max(in_time["z"], in_time.get("over_errors", 0)) > _SIGNIFICANT
    if is_patterned and in_time["share"] > (
        _NEGLIGIBLE if in_time["z"] > _SIGNIFICANT else _POOR_FIT
    ):
        reason = "The misfits have a pattern in time, and amount to"
        yield Finding(f"{reason} {in_time['share']:.0%} of the observed changes.", step)


def _too_few_data(summary: Summary, words: Words) -> Iterator[Finding]:
    """Yield a finding if the data cannot determine the prior, or its mean."""
    # Readings along a series do determine the few numbers of a uniform aquifer.
    count = summary["diagnostics"]["independent_data"]
    count = sum(summary["observations"].values()) if summary["method"] == "uniform" else count
    if count < _FEWEST_DATA:
        yield Finding(
            f"Too few independent measurements ({count}) are behind the error bars to test them.",
            f"Measure at more places: it takes {_FEWEST_DATA}, and a series counts as one.",
        )
    if OPEN_LEVEL in summary["warnings"]:
        step = (
            f"Add a sample of {_fields(summary)} or a measured {words.total}, or give prior.mean."
        )
        yield Finding(OPEN_LEVEL, step)


def _weak_predictions(summary: Summary) -> Iterator[Finding]:
    """Yield the predictions that the data barely constrain."""
    weak = [each for each in summary["predictions"] if each["advice"]]
    for each in weak[:_MOST_NAMED]:
        name = each["name"]
        yield Finding(f"The data say little about '{name}'.", f"For '{name}': {each['advice']}")
    if len(weak) > _MOST_NAMED:
        yield Finding(f"So too for {len(weak) - _MOST_NAMED:,} more, which summary.json names.")


def _held_out(summary: Summary, words: Words) -> Iterator[Finding]:
    """Yield a finding unless held-out heads are predicted well, and no worse than by kriging."""
    figures, reading = (summary["validation"] or {}).get("u"), words.reading
    if not figures:
        step = "Set validation.folds." if summary["observations"]["u"] else "Add samples of u."
        yield Finding(f"No {reading} was left out and predicted, so nothing tests the model.", step)
        return
    rmse, signal = figures["rmse"], summary["diagnostics"]["signal"]
    said = f"A {reading} that is left out is predicted to {rmse:.2g}"
    if rmse > _SMALL_ERROR * signal:
        yield Finding(f"{said}, which is not small beside their spread of {signal:.2g}.")
    if rmse > _CLEARLY_WORSE * (figures["kriging_rmse"] or rmse):
        yield Finding(f"{said}, which is worse than from the samples of {_fields(summary)} alone.")
    if rmse > _CLEARLY_WORSE * (figures["interpolation_rmse"] or rmse):
        yield Finding(_no_better(summary, words)[0])


def _no_better(summary: Summary, words: Words) -> list[str]:
    """Return a sentence if kriging the heads predicts them as well as the model does."""
    figures = (summary["validation"] or {}).get("u") or {}
    if (kriged := figures.get("interpolation_rmse")) is None or figures["rmse"] < kriged:
        return []
    return [
        f"The model does no better than interpolation: it predicts a {words.reading} that is "
        f"left out to {figures['rmse']:.3g}, and kriging the others to {kriged:.3g}."
    ]


def _support(summary: Summary, words: Words) -> str:
    """Return the reason that is given when nothing speaks against a run."""
    rmse, signal = summary["validation"]["u"]["rmse"], summary["diagnostics"]["signal"]
    return (
        f"The data agree with the model: a {words.reading} that is left out is predicted to "
        f"{rmse:.2g}, beside a spread of {signal:.2g}."
    )


def _fields(summary: Summary) -> str:
    return join_names(field_names(summary))
