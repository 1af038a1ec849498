"""Summarise the outcomes of several methods as the rows of compare.csv."""

from dataclasses import dataclass
from typing import Any

from fem_pickle.base.arrays import Floats
from fem_pickle.io.results.outcome import Outcome

COLUMNS = (
    "method",
    "rmse",
    "relative_l2",
    "relative_l1",
    "u_misfit",
    "pde_solves",
    "seconds",
    "converged",
)


@dataclass(frozen=True)
class Row:
    """A row holds one estimate and its scores. `errors`, of log_k, is empty without a reference."""

    method: str
    log_k: Floats
    errors: dict[str, float]
    u_misfit: float | None
    pde_solves: int
    seconds: float
    converged: bool

    @property
    def figures(self) -> list[Any]:
        """Return the row's cells in the order of COLUMNS."""
        errors = [self.errors.get(name) for name in COLUMNS[1:4]]
        converged = "yes" if self.converged else "no"
        return [self.method, *errors, self.u_misfit, self.pde_solves, self.seconds, converged]


def rows_of(outcome: Outcome) -> list[Row]:
    """Return an outcome's row, or two if it was refined, so that PICKLE is scored on its own."""

    def row(name: str, of: Outcome, solves: int, seconds: float) -> Row:
        errors, misfit = of.summary.get("errors", {}).get("log_k", {}), of.summary["misfit"]["u"]
        return Row(
            name,
            of.log_k,
            errors,
            misfit and misfit["rms"],
            solves,
            seconds,
            of.summary["converged"],
        )

    summary, first = outcome.summary, outcome.unrefined
    totals = summary["pde_solves"]["total"], summary["seconds"]["total"]
    if first is None:
        return [row(summary["method"], outcome, *totals)]
    return [
        row(summary["method"], first, first.summary["pde_solves"], first.summary["seconds"]),
        row(f"{summary['method']} refined", outcome, *totals),
    ]
