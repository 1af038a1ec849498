"""What the page opens with: the verdict, and the warnings that it leaves unsaid."""

from dataclasses import dataclass

from fem_pickle.report.tables import Summary


@dataclass(frozen=True)
class Verdict:
    """`tone` is a class of the page's style."""

    tone: str
    sentence: str
    reasons: list[str]
    steps: list[str]


def verdict_of(summary: Summary) -> Verdict | None:
    """A forward solve has none."""
    if not (given := summary.get("verdict")):
        return None
    tone, reasons = given["believe"].replace(" ", "-"), list(given["reasons"])
    # The value that the data prefer belongs beside its remedy.
    for each in summary["contradictions"][:1]:
        if not any(each["finding"] in reason for reason in reasons):
            reasons.insert(1, each["finding"])
    return Verdict(tone, given["sentence"], reasons, given["next"])


def further_warnings(summary: Summary) -> list[str]:
    """The warnings, less what the verdict and the table of flagged samples say already."""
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
