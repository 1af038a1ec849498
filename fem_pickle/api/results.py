"""An estimate has these members whether it was just made or was loaded from a folder."""

from abc import ABC, abstractmethod
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import describe_range
from fem_pickle.inversion.posterior.predictions import Estimated, Predicted
from fem_pickle.io.results.outcome import Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NUMBERS = 6


class Results(ABC):
    """Results need no model. None of these members is collective, so one rank alone may use it."""

    _outcome: Outcome

    @property
    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """Return the content of summary.json."""

    @abstractmethod
    def _values(self) -> dict[str, tuple[Floats, Floats | None]]:
        """Return the values of each unknown field, and their std."""

    @property
    def converged(self) -> bool:
        """Return whether the estimator converged."""
        return bool(self.summary.get("converged"))

    @property
    def warnings(self) -> list[str]:
        """Return the run's warnings. They are not printed."""
        return self.summary.get("warnings", [])

    @property
    def parameters(self) -> dict[str, Estimated]:
        """Return the uncertain numbers by name, each with `value`, `std`, `low` and `high`."""
        return self._rows("parameters", Estimated)

    @property
    def predictions(self) -> dict[str, Predicted]:
        """Return the predictions by name, with the columns of predictions.csv as attributes."""
        return self._rows("predictions", Predicted)

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of each field, of u and of their stds, as in the report.

        A notebook shows it, and its `savefig` writes it. pyplot and its backend are left alone.
        """
        from fem_pickle.report.notebook import draw_estimate

        return draw_estimate(self._outcome)

    def __repr__(self) -> str:
        summary, lines = self.summary, [type(self).__name__]
        if summary:
            state = "converged" if self.converged else "NOT CONVERGED"
            lines[0] += f" by {summary['method']}: {state}, {len(self.warnings)} warning(s)"
        if verdict := summary.get("verdict"):
            lines.append(verdict["sentence"])
        for name, (values, std) in self._values().items():
            spread = "" if std is None else f", std {describe_range(std, 3)}"
            lines.append(f"{name}: {len(values):,} values, {describe_range(values, 3)}{spread}")
        numbers = [*self.parameters.values(), *self.predictions.values()]
        lines += [
            f"{each.name}: {each.value:.4g} ± {each.std or 0:.2g}"
            for each in numbers[:_MOST_NUMBERS]
        ]
        lines += [f"and {len(numbers) - _MOST_NUMBERS:,} more"] * (len(numbers) > _MOST_NUMBERS)
        return "<" + "\n  ".join(lines) + ">"

    def _repr_html_(self) -> str:
        from fem_pickle.report.notebook import as_html

        return as_html(self.summary, self._values())

    def _rows[T: Estimated](self, key: str, kind: type[T]) -> dict[str, T]:
        keys = [each.name for each in fields(kind)]
        return {row["name"]: kind(*map(row.get, keys)) for row in self.summary.get(key, ())}
