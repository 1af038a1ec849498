"""A MODFLOW model is posed as a problem here. `io/modflow/problem.py` adds its files."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.fields.kernels import FAMILIES, Kernel
from fem_pickle.fields.prior import Prior
from fem_pickle.fields.square_root import covariance_root
from fem_pickle.models.modflow.forward import whole_run
from fem_pickle.models.modflow.inputs import Inputs, Package
from fem_pickle.models.modflow.locator import Locator, as_points
from fem_pickle.models.modflow.model import ModflowModel
from fem_pickle.models.modflow.multipliers import Multipliers
from fem_pickle.models.modflow.observed import FlowKey, find_flow, steps_at
from fem_pickle.models.modflow.priors import Priors, check_priors
from fem_pickle.models.modflow.scenarios import as_package
from fem_pickle.models.observations.data import Prediction, Readings
from fem_pickle.models.observations.merging import short_list
from fem_pickle.models.observations.operator import ObservationOperator
from fem_pickle.models.problem import ForwardRun, Problem, Scenario
from fem_pickle.models.solvers.choice import LinearSolvers, SolverSettings
from fem_pickle.models.words import GROUNDWATER


class ModflowProblem(Problem):
    """The cells are the active ones, in MODFLOW's order. A point is x, y and a layer from 1."""

    words = GROUNDWATER
    is_in_time = True
    _scenarios: Sequence[Sequence[Package]] = ((),)
    _prior = Prior()
    _unexplained: Floats | None = None

    def __init__(
        self,
        inputs: Inputs,
        uncertain: Mapping[str, Any],
        solver: SolverSettings | None,
        comm: MPI.Intracomm,
    ) -> None:
        super().__init__(comm)
        self.inputs, self.layout, self.layers = inputs, inputs.layout, Locator(inputs)
        self.priors, self.base_log_k = check_priors(inputs, uncertain), np.log(inputs.aquifer.k)
        self.solvers = LinearSolvers(solver, comm)
        self.cells = self.layers.cells(self.solvers)
        self.notes = self.solvers.warnings_for_one_rank()

    @cached_property
    def centroids(self) -> Floats:
        """Return x, y and z of the cells' middles, in world coordinates."""
        return self.layout.node_points[self.layout.nodes]

    def with_prior(self, prior: Prior) -> tuple[Self, Prior]:
        """Centre the prior on the model's own K, and give its kernel to fields of multipliers."""
        for name in ("mean", "facies"):
            if getattr(prior, name) is not None:
                raise InputError(
                    f"prior.{name}: the prior of a MODFLOW model is centred on the model's own K. "
                    "Remove this key, and change K in the model if it is wrong."
                )
        if prior.kernel not in ("auto", *FAMILIES):
            raise InputError(
                "prior.kernel: a MODFLOW model's layers and multipliers need a named family, such "
                'as "exponential".'
            )
        if len(prior.lengths() or ()) > 2:
            raise InputError(
                "prior.length: layers are independent. Give one value, or two in plan."
            )
        other = copy(self)
        other._prior = prior
        return other, prior.model_copy(update={"mean": 0.0})

    def with_unexplained(self, inflows: Floats) -> Self:
        other, earlier = copy(self), 0.0 if self._unexplained is None else self._unexplained
        other._unexplained = earlier + self.values(inflows)
        return other

    def model(
        self, operator: ObservationOperator, like: Any = None, outputs: Ints | None = None
    ) -> ModflowModel:
        multipliers = like.multipliers if like else self._multipliers(self.priors)
        parts = multipliers, self.layers, self.cells, self.solvers
        return ModflowModel(*parts, operator, self._scenarios, outputs, like)

    def with_scenarios(
        self, scenarios: Sequence[Scenario]
    ) -> tuple[Problem, list[tuple[Problem, int]]]:
        other, added, states = copy(self), [list[Package]()], []
        for each in scenarios:
            own = [
                as_package(self.layers, s, f"scenario {n}", each.label)
                for n, s in enumerate(each.sources)
            ]
            added += [own] * bool(own)
            states.append((len(added) - 1) * bool(own))
        other._scenarios = added
        return other, [(other, state) for state in states]

    def forward_run(self, log_k: Floats, predictions: Sequence[Prediction] = ()) -> ForwardRun:
        parts = self._multipliers({}), self.layers, self.cells, self.solvers
        model = ModflowModel(
            *parts, ObservationOperator.empty(3), outputs=self.inputs.timing.last_steps
        )
        return whole_run(model, log_k - self.base_log_k)

    def calibrated_run(self, model: Any, values: Floats) -> ForwardRun:
        timing = self.inputs.timing
        whole = self.model(ObservationOperator.empty(3), model, timing.last_steps)
        run, last = whole_run(whole, values), model.steps - 1
        return replace(run, time_of_u=float(timing.ends[last]), is_wet=whole.wet[0][last])

    def as_points(self, given: Any, label: str) -> Floats:
        return as_points(given, label)

    def locate(self, points: Floats, labels: Sequence[str]) -> Ints:
        return self.layers.locate(points, labels)

    def to_prior(self, points: Floats) -> Floats:
        return self.layers.to_prior(points)

    def from_prior(self, points: Floats, cells: Ints) -> Floats:
        elevations = np.where(cells < 0, np.nan, self.centroids[cells, 2])
        return np.column_stack([self.layers.from_prior(points)[:, :2], elevations])

    def find_flow(
        self, state: int, of: str | int, gauge: int | None, reaches: Any, label: str
    ) -> FlowKey:
        return find_flow(self.inputs, of, reaches, gauge, label)

    def measurable_flows(self, model: Any) -> list[Prediction]:
        time = float(self.inputs.timing.ends[model.steps - 1])
        packages = (each for each in self.inputs.packages if each.kind not in ("wel", "rch", "evt"))
        return [Prediction(each.name, flow=each.own_name, time=time) for each in packages]

    def checked_times(self, times: Floats, labels: Any, are_flows: bool = False) -> Floats:
        """Return times within the simulation. A model of one steady period needs none."""
        timing, end = self.inputs.timing, self.inputs.timing.ends[-1]
        if len(timing.is_steady) == 1 and timing.is_steady[0]:
            times = np.where(np.isnan(times), end, times)
        for row in np.flatnonzero(~((times >= 0) & (times <= end * (1 + 1e-6)))).tolist():
            fault = "has no time" if np.isnan(times[row]) else f"has the time {times[row]:g}"
            raise InputError(
                f"{labels[row]} {fault}, and the model runs from 0 to {end:g}. Give a time in that "
                "span, in the model's unit: its first stress period ends at "
                f"{timing.ends[timing.last_steps[0]]:g}."
            )
        return np.minimum(times, end)

    def is_informative(self, heads: Readings, notes: list[str]) -> Bools:
        timing, is_held = self.inputs.timing, np.zeros(len(heads), bool)
        periods = timing.periods[steps_at(timing, heads.times)]
        for package in (
            p for p in self.inputs.packages if p.kind == "chd" and p.name not in self.priors
        ):
            for period in np.unique(periods):
                if (entries := package.periods[period]) is not None:
                    is_held |= (periods == period) & np.isin(heads.places, entries.cells)
        if is_held.any():
            notes.append(
                "Samples of u in cells of fixed head say nothing of log_k and are left out: "
                f"{short_list(heads.names[is_held])}."
            )
        return ~is_held

    def _multipliers(self, priors: Priors) -> Multipliers:
        """Return the parameter map, whose fields take the prior's kernel as it is stated."""
        prior, roots = self._prior, dict[tuple[bytes, float | None], Floats]()
        family = next(each for each in FAMILIES if prior.kernel in ("auto", each))

        def root(points: Floats, length: float | None) -> Floats:
            lengths = (length,) if length else prior.lengths() or (self.cells.diameter / 6,)
            if (key := (points.tobytes(), length)) not in roots:
                roots[key] = covariance_root(
                    Kernel(family, 1.0, lengths, prior.angle or 0.0), points
                )
            return roots[key]

        return Multipliers(self.inputs, priors, root, self._unexplained)
