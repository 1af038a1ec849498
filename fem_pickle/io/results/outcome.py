"""Everything that a run found, as plain arrays and a summary, for files and figures."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.inversion.posterior.validation import WellFit
from fem_pickle.models.problem import Problem


@dataclass(frozen=True)
class Reference:
    """A true field, for scoring and figures alone."""

    log_k: Floats
    u: Floats | None = None


@dataclass(frozen=True)
class Outcome:
    """The same on every rank. u and its std have shape (states, cells), the problem's first."""

    problem: Problem
    log_k: Floats
    u: Floats
    summary: dict[str, Any]
    log_k_std: Floats | None = None
    u_std: Floats | None = None
    probability: Floats | None = None  # of the first facies
    wells: dict[str, WellFit] | None = (
        None  # by quantity: "log_k", "u", and "flow" if there are any
    )
    reference: Reference | None = None
    unrefined: "Outcome | None" = None
    realisations: Floats | None = None  # (count, cells)
    components: dict[str, Floats] = field(default_factory=dict)  # of a vector, whose length is `u`
    read_components: Ints | None = None  # of a vector, for each of wells["u"]
    course: "Course | None" = None
    more_fields: dict[str, Floats] = field(default_factory=dict)  # for each cell, such as storage
    # Of a forward solve: the time or None, the name, the net inflow and the experiment.
    budget: Sequence[tuple[float | None, str, float, str]] = ()


@dataclass(frozen=True)
class Course:
    """u through time, of shape (states, moments, cells)."""

    moments: Floats
    u: Floats
