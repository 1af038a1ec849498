"""An estimate is loaded here from its folder of results, without its problem."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from fem_pickle.api.estimate import Estimate
from fem_pickle.api.results import Results
from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import AbsentError, InputError, suggest_name
from fem_pickle.io.results.files import column_of
from fem_pickle.io.results.outcome import Outcome
from fem_pickle.io.results.stored import NEEDS_MODEL, StoredResults
from fem_pickle.models.observations.data import meant_by_log_k


def load_estimate(folder: str | PathLike[str]) -> "SavedEstimate":
    """Open the results that `Estimate.save` or `fem-pickle run` wrote, in any release.

    It needs neither the problem nor the case file, and is not collective.
    """
    return SavedEstimate(StoredResults(Path(folder)))


class SavedEstimate(Results):
    """A saved estimate has the results of an `Estimate` as arrays.

    What needs the model, such as `suggest` or `realisations`, raises `InputError`.

    Attributes:
        fields: Each estimated field by name, with a value for each of its cells, nodes or zones.
        fields_std: The std of each, or None where none was saved.
        points: Where each field's values lie, of shape (values, dim).
        centroids: The cells' centroids, in the order of `u`.
        cells: The columns of cells.csv, which has every field in those cells.
        log_k: The field of that name, or else the first of `fields`.
        log_k_std: Its std, or None.
        u: The first state, of shape (cells,), or (cells, components) if it has several.
        u_std: Its std, or None.
        unexplained: The inflow to each cell that the model lacks, or None.
    """

    def __init__(self, stored: StoredResults) -> None:
        own = {name: each for name, each in stored.own_values.items() if name != "unexplained"}
        self._stored, self.cells, self.centroids = stored, stored.cells, stored.centroids
        self.fields = {name: each["value"] for name, each in own.items()}
        self.fields_std = {name: each.get("std") for name, each in own.items()}
        self.points = {
            name: np.column_stack([each[axis] for axis in stored.axes])
            for name, each in own.items()
        }
        self._meant = meant_by_log_k(stored.names)
        self.log_k, self.log_k_std = self.fields[self._meant], self.fields_std[self._meant]
        self.u, self.u_std = _state(self.cells, "u", ""), _state(self.cells, "u_std", "")
        self.unexplained = self.cells.get("unexplained")

    @property
    def summary(self) -> dict[str, Any]:
        """Return the content of summary.json, which is empty if the folder lacks that file."""
        return self._stored.summary

    @property
    def probability(self) -> Floats | None:
        """Return the probability of the first of the prior's facies in each cell, or None."""
        return self._stored.table("facies.csv").get("probability")

    @property
    def unrefined_log_k(self) -> Floats | None:
        """Return PICKLE's own estimate in the cells if it was then refined, and otherwise None."""
        return self._stored.table("unrefined.csv").get(column_of(self._meant))

    def state(self, experiment: str | None) -> Floats | None:
        """Return u in the named experiment, or for None in the first state."""
        if experiment is None:
            return self.u
        columns = self._stored.table("experiments.csv")
        names = [key.removeprefix("u:") for key in columns if key.startswith("u:")]
        if experiment not in names:
            raise InputError(
                f"The results have no experiment '{experiment}'. {suggest_name(experiment, names)}"
            )
        return _state(columns, "u", f":{experiment}")

    @property
    def _outcome(self) -> Outcome:  # type: ignore[override]
        return self._stored.outcome

    def _values(self) -> dict[str, tuple[Floats, Floats | None]]:
        return {name: (self.fields[name], self.fields_std[name]) for name in self._stored.names}

    def __getattr__(self, name: str) -> Callable[..., NoReturn]:
        """Refuse the members of an `Estimate` that need its model: a method once it is called."""
        if name.startswith("_") or not (name == "problem" or hasattr(Estimate, name)):
            raise AttributeError(f"A saved estimate has no attribute '{name}'.")

        def refuse(*_arguments: Any, **_keywords: Any) -> NoReturn:
            raise AbsentError(f"{self._stored.folder}: `{name}` {NEEDS_MODEL}")

        return refuse if callable(getattr(Estimate, name, None)) else refuse()


def _state(columns: dict[str, Floats], name: str, suffix: str) -> Floats | None:
    """Return the column of a state, or those of its components side by side."""
    components = list[Floats]()
    while (key := f"{name}_{len(components)}{suffix}") in columns:
        components.append(columns[key])
    return np.column_stack(components) if components else columns.get(name + suffix)
