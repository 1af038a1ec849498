"""An `Outcome` holds the results of a run as plain arrays, for the files and the figures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.inversion.posterior.validation import WellFit
from fem_pickle.models.problem import ForwardRun, Problem
from fem_pickle.models.spaces import Cells


@dataclass(frozen=True)
class Reference:
    """This holds the true fields of a synthetic case. They serve only to score and to plot."""

    log_k: Floats
    u: Floats | None = None


@dataclass(frozen=True)
class Outcome:
    """An outcome holds the results of an inversion or a forward solve, alike on every rank.

    Attributes:
        log_k: The values of all estimated or given fields. `fields` gives each in the cells.
        u: The solution, of shape (states, cells). State 0 is the problem without experiments, and
            each experiment adds one. If u is a vector, this is its length.
        summary: The content of summary.json.
        probability: The probability of the first facies in each cell.
        wells: The fit to the observations of each field, of "u" and, if there are any, "flow".
        unrefined: PICKLE's own outcome, if a refinement followed it.
        realisations: Posterior draws of `log_k`, of shape (count, values).
        besides_log_k: The numbers, (count,), and further fields, (count, cells), of those draws.
        components: The components of a vector u and their std, by column name, such as "u_0",
            "u_std_0", or in an experiment "u_0:NAME".
        read_components: The component of a vector u that each observation of u measures.
            Expressions are counted on from the last component.
        transient: The solution at each output time of a transient problem.
        more_fields: Further estimated properties of each cell, such as storage.
        budget: A forward solve's water budget, as rows of (time or None, name, net inflow,
            experiment).
        write_model: Writes the estimate into a folder, as input files of the user's own program.
        unknowns: Where the values of `log_k` lie, if the problem has fields of its own.
    """

    problem: Problem
    log_k: Floats
    u: Floats
    summary: dict[str, Any]
    log_k_std: Floats | None = None
    u_std: Floats | None = None
    probability: Floats | None = None
    wells: dict[str, WellFit] | None = None
    reference: Reference | None = None
    unrefined: "Outcome | None" = None
    realisations: Floats | None = None
    components: dict[str, Floats] = field(default_factory=dict)
    read_components: Ints | None = None
    transient: "TransientStates | None" = None
    more_fields: dict[str, Floats] = field(default_factory=dict)
    budget: Sequence[tuple[float | None, str, float, str]] = ()
    write_model: Callable[[Path], None] | None = None
    besides_log_k: dict[str, Floats] = field(default_factory=dict)
    unknowns: Cells | None = None

    @property
    def component_count(self) -> int:
        """Return the number of components of u, which is 1 for a scalar."""
        return sum(name[2:].isdigit() for name in self.components) or 1

    def quantities_read(self) -> list[str]:
        """Return the name of what each reading measures, such as "u_0" or "expression 1"."""
        count, read = self.component_count, self.read_components
        if read is None:
            return ["u"] * len(self.wells["u"].samples) if self.wells else []
        own = [f"u_{n}" for n in range(count)] if count > 1 else ["u"]
        return [own[n] if n < count else f"expression {n - count + 1}" for n in read.tolist()]

    def readings_by_quantity(self) -> dict[str, WellFit]:
        """Return the fit to the readings of each component and expression, whose units differ."""
        names = np.array(self.quantities_read())
        return {
            name: (self.wells or {})["u"].where(names == name)
            for name in dict.fromkeys(names.tolist())
        }

    @cached_property
    def fields(self) -> dict[str, Floats]:
        """Return each unknown field in the cells, with NaN where it has no value."""
        return self.problem.fields_in_cells(self.log_k)

    @cached_property
    def fields_std(self) -> dict[str, Floats]:
        """Return the std of each of `fields`, or nothing if it was not computed."""
        found = {} if self.log_k_std is None else self.problem.fields_in_cells(self.log_k_std)
        return {name: np.abs(std) for name, std in found.items()}


@dataclass(frozen=True)
class TransientStates:
    """This is u at the output `times`, of shape (states, times, cells), with any components."""

    times: Floats
    u: Floats
    components: dict[str, Floats] = field(default_factory=dict)

    @property
    def by_name(self) -> dict[str, Floats]:
        return {"u": self.u} | self.components


def with_run(outcome: Outcome, run: ForwardRun) -> Outcome:
    """Return the outcome with a whole run's heads and water budget at each output time."""
    times, rows = [None] if run.times is None else run.times.tolist(), []
    for state, experiment in enumerate(["", *outcome.problem.experiments]):
        inflows = run.budget.net_inflows(state)
        rows += [
            (time, name, float(flows[n]), experiment)
            for n, time in enumerate(times)
            for name, flows in inflows.items()
        ]
    transient = None if run.times is None else TransientStates(run.times, run.u)
    return replace(outcome, transient=transient, budget=rows)
