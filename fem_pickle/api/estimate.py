"""An `Estimate` is the result of an inversion, as the Python API gives it."""

from collections.abc import Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import dolfinx
from numpy.typing import ArrayLike

from fem_pickle.api.chains import Chains, sample
from fem_pickle.api.pickle_parts import PickleParts
from fem_pickle.api.posterior import Posterior
from fem_pickle.api.results import Results
from fem_pickle.api.suggesting import suggest
from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError, suggest_name
from fem_pickle.inversion.journal import Progress
from fem_pickle.inversion.posterior.design import Suggestions
from fem_pickle.inversion.result import Inversion
from fem_pickle.inversion.sampling.nuts import Nuts
from fem_pickle.io.checkpoints.stores import remove_checkpoints
from fem_pickle.io.results import files as results
from fem_pickle.io.results import xdmf
from fem_pickle.io.results.folder import replacing
from fem_pickle.io.results.outcome import Outcome
from fem_pickle.models.observations.data import meant_by_log_k
from fem_pickle.numerics.cores import using_cores
from fem_pickle.numerics.ranks import ending_all_ranks, on_root


class Estimate(Results):
    """An estimate is what `invert` returns: the fields, u, their stds and a summary of the run.

    They are DG0 functions on the caller's mesh, or for an `Equation` functions of its own spaces,
    or for `Modflow` arrays. `problem.values(function)` gives any of them in the cells. Call the
    members on all ranks, except for `plot` and those that read the summary.
    """

    def __init__(
        self, inversion: Inversion, outcome: Outcome, checkpoint: Path | None = None
    ) -> None:
        self._inversion, self._outcome, self._checkpoint = inversion, outcome, checkpoint
        self.problem, self._meant = outcome.problem, meant_by_log_k(outcome.problem.field_names)

    @property
    def summary(self) -> dict[str, Any]:
        """Return the content of summary.json."""
        return self._outcome.summary

    @cached_property
    def fields(self) -> dict[str, Any]:
        """Return each estimated field by name: a function of its space, or an array for zones.

        They are an `Equation`'s own `fields`, or else "log_k" and any uncertain fields of cells,
        such as storage.
        """
        further = self._outcome.more_fields.items()
        return self.problem.field_functions(self._outcome.log_k) | {
            name: self._function(values, name) for name, values in further if name != "unexplained"
        }

    @cached_property
    def fields_std(self) -> dict[str, Any]:
        """Return the std of each of `fields`, in the same form, or None if it was not computed."""
        if not self._stds or len(self._stds) == len(self.fields):
            return dict.fromkeys(self.fields) | self._stds
        with ending_all_ranks(self.problem.comm), using_cores(self.problem.comm):
            further = self._inversion.further_stds().items()
        return self._stds | {name: self._function(std, f"{name}_std") for name, std in further}

    @cached_property
    def _stds(self) -> dict[str, Any]:
        std = self._outcome.log_k_std
        return {} if std is None else self.problem.field_functions(std, "_std")

    @property
    def log_k(self) -> dolfinx.fem.Function:
        """Return the estimate of log_k, or of the first of `fields` if none has that name."""
        return self.fields[self._meant]

    @cached_property
    def u(self) -> dolfinx.fem.Function:
        """Return the estimate of u in the first state. `state` gives those of experiments."""
        return self.state(None)

    @property
    def log_k_std(self) -> dolfinx.fem.Function | None:
        """Return the std of `log_k`, or None if it was not computed."""
        return self._stds.get(self._meant)

    @cached_property
    def u_std(self) -> dolfinx.fem.Function | None:
        """Return the std of `u`, or None if it was not computed."""
        std = self._inversion.fit.u_std
        return None if std is None else self.problem.state_function(std[0], "u_std")

    @cached_property
    def probability(self) -> dolfinx.fem.Function | None:
        """Return the probability of the first of the prior's facies, or None without facies."""
        return self._function(self._outcome.probability, "probability")

    @cached_property
    def unexplained(self) -> dolfinx.fem.Function | None:
        """Return the inflow to each cell that the model lacks, if any was allowed for."""
        return self._function(self._outcome.more_fields.get("unexplained"), "unexplained")

    @cached_property
    def unrefined_log_k(self) -> dolfinx.fem.Function | None:
        """Return PICKLE's own estimate if it was then refined, and otherwise None."""
        first = self._outcome.unrefined
        return first and self.problem.field_functions(first.log_k)[self._meant]

    @cached_property
    def pickle(self) -> PickleParts:
        """Return PICKLE's two expansions, its coefficients and its objective.

        Raises:
            InputError: If the run made none. The message says why, and what to set.
        """
        with ending_all_ranks(self.problem.comm):
            return PickleParts(self._inversion, self.problem)

    @cached_property
    def posterior(self) -> Posterior:
        """Return the posterior's log-density, in coordinates in which the prior is N(0, I)."""
        return Posterior(self._inversion, self.problem)

    def state(self, experiment: str | None) -> dolfinx.fem.Function:
        """Return u in the named experiment, or for None in the first state."""
        return self.problem.state_function(
            self._inversion.states[self.problem.state_of(experiment)], "u"
        )

    def realisations(self, count: int, field: str | None = None) -> Floats:
        """Return posterior draws of a field, of shape (count, values), by randomise-then-optimise.

        Each is checked against the readings, and `warnings` names any that fails.

        Args:
            count: The number of draws. The same count gives the same draws of every field.
            field: One of `fields`; by default the first, which is `log_k`.
        """
        entries = self._inversion.problem.cells.entries_by_name
        field = next(iter(entries)) if field is None else field
        if field not in self.fields:
            raise InputError(f"There is no field '{field}'. {suggest_name(field, self.fields)}")
        if field not in entries:
            return self.parameter_realisations(count)[field]
        return self._draw(count)[:, entries[field]] + self.problem.base_log_k

    def parameter_realisations(self, count: int) -> dict[str, Floats]:
        """Return the uncertain numbers that go with `realisations(count)`, row for row.

        A number has its key in `parameters`, and the shape (count,). Each of `fields` but the
        first has the shape (count, values). So has "unexplained", each one's own inflow to the
        cells that the model lacks, without which it does not fit the readings.
        """
        drawn = self._draw(count)
        _, *others = self._inversion.problem.cells.entries_by_name.items()
        return {name: drawn[:, own] for name, own in others} | self._inversion.besides_log_k(drawn)

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        *,
        warmup: int = 200,
        seed: int | None = None,
        target_accept: float = 0.8,
        max_depth: int = 8,
        progress: Progress | bool | None = None,
    ) -> Chains:
        """Return exact draws of `posterior`, by the No-U-Turn sampler. Ranks share the chains.

        Args:
            draws: How many each chain keeps. A draw takes some tens of solves with their adjoints.
            chains: The number of chains.
            warmup: The iterations before those, which tune the step size and the preconditioner.
            seed: Of the chains' random numbers; by default the run's.
            target_accept: A value nearer 1 gives shorter steps, and fewer divergences.
            max_depth: A draw takes fewer than 2 ** max_depth steps.
            progress: True shows the iterations done. A function gets them, as for `invert`.
        """
        settings = Nuts(
            draws=draws,
            chains=chains,
            warmup=warmup,
            seed=self._inversion.context.seed if seed is None else seed,
            target_accept=target_accept,
            max_depth=max_depth,
        )
        return sample(self.posterior, settings, progress)

    def _draw(self, count: int) -> Floats:
        """Return realisations of all parameters, and pass on their warnings."""
        with ending_all_ranks(self.problem.comm), using_cores(self.problem.comm):
            drawn = self._inversion.draw(count)
        self.warnings.extend(
            w for w in self._inversion.context.journal.warnings if w not in self.warnings
        )
        return drawn

    def suggest(
        self,
        count: int,
        quantity: str = "u",
        *,
        candidates: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        std: float | None = None,
        experiment: str | None = None,
        prediction: str | None = None,
    ) -> Suggestions:
        """Return the places to measure next, which lower the fields' posterior variance most.

        Several fields count equally, each where the model depends on it.

        Args:
            count: The number of places.
            quantity: What would be measured: "u", or the name of a field.
            candidates: Points of shape (n, dim) to choose among; by default all cells or nodes.
            names: The names of the candidates.
            std: The error of a new measurement; by default the median of the present ones.
            experiment: The state in which u would be measured; by default the first with any flow.
            prediction: The name of a prediction, to narrow it rather than the fields.
        """
        asked = count, quantity, candidates, names, std, experiment, prediction
        with ending_all_ranks(self.problem.comm), using_cores(self.problem.comm):
            return suggest(self.problem, self._inversion, *asked)

    def save(self, directory: str | PathLike[str], *, report: bool = True) -> None:
        """Write the tables, fields.xdmf, summary.json and any `report`, for `load_estimate` too.

        Earlier results in the folder are replaced all at once, and no other file is touched.
        """
        save_outcome(self._outcome, Path(directory), report)
        if self._checkpoint is not None:
            remove_checkpoints(self._checkpoint, self.problem.comm)

    def _values(self) -> dict[str, tuple[Floats, Floats | None]]:
        values, std = self._outcome.log_k, self._outcome.log_k_std
        named = self._inversion.problem.cells.entries_by_name.items()
        return {name: (values[own], None if std is None else std[own]) for name, own in named}

    def _function(self, values: Floats | None, name: str) -> dolfinx.fem.Function:
        return None if values is None else self.problem.function(values, name)


def save_outcome(outcome: Outcome, directory: Path, report: bool) -> None:
    """Write an inversion's or a forward solve's files. Collective."""
    problem, comm = outcome.problem, outcome.problem.comm
    on_root(comm, lambda: problem.check_output(directory))

    def write(staging: Path) -> None:
        results.write_tables(outcome, staging)
        if problem.grid is not None:
            xdmf.write_fields(outcome, problem.grid, staging / "fields.xdmf")
        if outcome.write_model is not None:
            outcome.write_model(staging)
        if report:
            from fem_pickle.report.page import write_report

            write_report(outcome, staging)

    with ending_all_ranks(comm), replacing(directory, "results", comm) as staging:
        on_root(comm, lambda: write(staging))
