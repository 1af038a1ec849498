"""Prepare the top of the page: the verdict, and the warnings that it does not already give."""

from dataclasses import dataclass

from fem_pickle.report.tables import Summary


@dataclass(frozen=True)
class Verdict:
    """This is the verdict as the page shows it. `tone` is its CSS class."""

    tone: str
    sentence: str
    reasons: list[str]
    steps: list[str]


def verdict_of(summary: Summary) -> Verdict | None:
    """Return the verdict of a summary, or None for a forward solve."""
    if not (given := summary.get("verdict")):
        return None
    tone, reasons = given["believe"].replace(" ", "-"), list(given["reasons"])
    # The value that the data prefer belongs beside its remedy.
    for each in summary["contradictions"][:1]:
        if not any(each["finding"] in reason for reason in reasons):
            reasons.insert(1, each["finding"])
    return Verdict(tone, given["sentence"], reasons, given["next"])


def further_warnings(summary: Summary) -> list[str]:
    """Return the warnings, without what the verdict or the table of outliers says."""
    verdict = verdict_of(summary)
    if verdict is None:
        return list(summary["warnings"])
    said = [*verdict.reasons, *verdict.steps]
    advice = [each["advice"] for each in summary["predictions"] if each["advice"]]
    covered = [words for words in advice if any(words in line for line in said)]
    covered += [f"{name} (off by" for name in summary["flagged"]]
    left = []
    for warning in summary["warnings"]:
        # A fit that failed names samples too, and that warning must stay.
        if summary["converged"] and any(words in warning for words in covered):
            continue
        for line in said:
            warning = warning.replace(line, "").strip()
        if warning:
            left.append(warning)
    return left
