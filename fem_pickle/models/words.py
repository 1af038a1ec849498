"""A problem supplies the words in which warnings, the verdict and the report speak of it.

A shared message is neutral, or takes its terms from here. It never asks which problem it has.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Words:
    """A problem supplies the terms and remedies of its messages. The defaults suit any equation."""

    reading: str = "reading of u"
    place: str = "point"  # where u is read
    total: str = "functional"  # a measured number that belongs to no point
    inflow: str = "source"
    zero: str = "zero"  # from which u is measured
    unknown: str = "the unknown field of the equation"
    state: str = "its solution"
    signs: str = ""  # of totals, as a sentence
    named_by: str = "as in `uncertain`"  # how an uncertain number is named
    suggest: str = "estimate.suggest"
    suggest_for: str = "estimate.suggest, with this name as `prediction`,"
    check_model: str = "Check the units of u, and the form's signs, coefficients and conditions."
    check_zero: str = "Check that the readings and the Dirichlet conditions count from one zero."
    check_unit: str = "Check that the readings and the model have the same unit."
    not_a_log: str = "is too large for log_k. Take its log, or give the field a name in `fields`."
    check_numbers: str = "Check its unit and its prior, and what the model may lack."


GROUNDWATER = Words(
    reading="head",
    place="well",
    total="flow",
    inflow="inflow",
    zero="datum",
    unknown="the natural logarithm of the conductivity",
    state="the head or state",
    signs="A flow is a net inflow to the model, so water that leaves is negative.",
    named_by="by its key in the case",
    suggest="the command suggest",
    suggest_for="the command suggest, with --for and this name,",
    check_model="Check the units and datum of u, the boundaries and the sources.",
    check_zero="Check that the readings and the boundaries' levels have the same datum.",
    check_unit="Check that the readings and the model have the same unit: a metre is 3.28 feet.",
    not_a_log="cannot be the logarithm of a conductivity. If it is k itself, take its log, or set "
    'scale = "linear" in the case file.',
    check_numbers="Check the units of the times and the rates, and what the model may lack.",
)
