"""An equation in time, d mass(u)/dt + residual(u) = 0, runs on the stepped engine.

A backward difference formula gives step n the equation

    residual(uₙ) + Σ rates[lag] × mass(uₙ₋lag) = 0.

Step 0 is the start, whose equation is u₀ − initial(fields) = 0.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.grid.nodes import Nodes
from fem_pickle.models.engines.laws import Sums
from fem_pickle.models.engines.linear import scaled_rows, scatter
from fem_pickle.models.engines.schedule import Schedule
from fem_pickle.models.engines.stepped import SteppedModel
from fem_pickle.models.engines.steps import Run
from fem_pickle.models.forms.assembly import Assembly, Unknowns
from fem_pickle.models.forms.evaluation import Points
from fem_pickle.models.forms.expressions import AtPoints, Expression, components_of
from fem_pickle.models.forms.load_cases import LoadCase
from fem_pickle.models.forms.model import FormModelBase
from fem_pickle.models.forms.observer import Observer
from fem_pickle.models.forms.state_space import nodal_components
from fem_pickle.models.forms.system import FormAt, FormSystem
from fem_pickle.models.observations.operator import ObservationOperator, StepWeights
from fem_pickle.models.solvers.interface import Factor
from fem_pickle.models.spaces import Cells

# BDF2 is stable only while a step is at most so many times the one before.
_MOST_GROWTH = 1 + np.sqrt(2)
_MOST_OUTPUTS = 9


class Stepping:
    """The stepping holds the time steps, the mass, and any start that depends on the fields.

    Attributes:
        rate: The constant in the step's form, residual + rate × mass, that stands for rates[0].
        starts: The entries of each component of u, with its expression at their points.
    """

    mass: Assembly

    def __init__(self, times: Any, order: int, time: fem.Constant | None, mesh: Any) -> None:
        ends = np.asarray(times, float) if np.ndim(times) == 1 else np.empty(0)
        ends = np.r_[0.0, ends[1:] if ends[:1].tolist() == [0] else ends]
        spans = np.diff(ends)
        if len(spans) == 0 or not (np.isfinite(spans).all() and (spans > 0).all()):
            raise InputError(
                "times must list the ends of the time steps, which rise from the start at time 0, "
                "such as np.linspace(0, 1, 21)."
            )
        if order not in (1, 2):
            raise InputError(f"order is {order!r}. Give 2 for BDF2, or 1 for backward Euler.")
        if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
            raise InputError("time must be the scalar fem.Constant that stands for it in the form.")
        restarts = np.r_[False, True, (spans[1:] > _MOST_GROWTH * spans[:-1]) | (order == 1)]
        self.ends, self.time, self.rate = ends, time, fem.Constant(mesh, 0.0)
        self.rates = [[0.0], *map(Schedule(ends, restarts).rates, range(1, len(ends)))]
        self.starts: list[tuple[Ints, AtPoints]] = []

    def start_from(self, initial: ufl.core.expr.Expr, unknowns: Unknowns, nodes: Nodes) -> None:
        """Let u start as the interpolant of an expression of the fields. Collective."""
        points, components = nodal_components(nodes)
        if initial.ufl_shape != unknowns.u.ufl_shape:
            raise InputError(
                f"initial has the shape {initial.ufl_shape}, and u has {unknowns.u.ufl_shape}. "
                "Give a function of the fields, such as lambda a, b: ufl.as_vector([a, b])."
            )
        for n, each in enumerate(components_of(initial)):
            if isinstance(each, ufl.classes.Zero):
                continue
            if len(own := np.flatnonzero(components == n)) == 0:
                raise InputError(
                    f"initial: the component {n} of u is not in a Lagrange or DG space, so it "
                    "cannot start from a field. Let it start from 0."
                )
            at = Points(unknowns.replica, nodes.cells_of_entries[own], points[own])
            self.starts.append((own, AtPoints(Expression(each, unknowns, "initial"), at)))

    def case(self, case: LoadCase, step: int) -> LoadCase:
        """Return a load case in one time step."""
        # Steps that differ by round-off alone share a matrix.
        values = {self.rate: np.array([float(f"{self.rates[step][0]:.12g}")])}
        if self.time is not None:
            values[self.time] = self.ends[step : step + 1]
        label = f"{case.label} at time {self.ends[step]:g}"
        return replace(case, values={**case.values, **values}, label=label)

    def interpolation(self, times: Floats) -> sparse.csr_array:
        """Return the weights, (times, steps), of a parabola through the nearest steps."""
        nearest = self.ends[np.searchsorted((self.ends[1:] + self.ends[:-1]) / 2, times)]
        times = np.where(np.abs(times - nearest) < 1e-12 * self.ends[-1], nearest, times)
        if len(self.ends) == 2:
            return sparse.csr_array(np.c_[self.ends[1] - times, times] / self.ends[1])
        return Schedule(self.ends, np.zeros(len(self.ends), bool)).interpolation(times)

    def checked(self, times: Floats, labels: Any) -> Floats:
        """Return the times of some readings, or refuse one that the steps do not reach."""
        end = self.ends[-1]
        for row in np.flatnonzero(~((times >= 0) & (times <= end * (1 + 1e-12)))).tolist():
            fault = "has no time" if np.isnan(times[row]) else f"has the time {times[row]:g}"
            raise InputError(
                f"{labels[row]} {fault}, and the equation runs from 0 to {end:g}. Give a time "
                "within that."
            )
        return times


class FormModelInTime(FormModelBase, SteppedModel):
    """The model has a run for each load case. Its state is u at a few evenly spread steps."""

    def __init__(
        self,
        system: FormSystem,
        nodes: Nodes,
        cells: Cells,
        operator: ObservationOperator,
        observer: Observer,
        fingerprint: Callable[[], dict[str, str]],
        stepping: Stepping,
    ) -> None:
        FormModelBase.__init__(self, system, nodes, cells, operator, observer, fingerprint)
        count, ends = len(stepping.ends), stepping.ends
        weights = StepWeights(operator, stepping.interpolation(operator.times))
        shared, shape = (
            _Shared(system, stepping, observer, len(operator)),
            (len(operator), len(operator.places)),
        )
        outputs = np.unique(np.linspace(0, count - 1, _MOST_OUTPUTS).round().astype(int))
        runs = []
        for state, own in enumerate(system.cases):
            cases, steps = [stepping.case(own[0], 0), *own], []
            for n in range(count):
                observations, places, each = weights.at(state, n)
                lagged = cases[n::-1][: len(stepping.rates[n])]
                reads = scatter(observations, places, shape, each) if len(each) else None
                steps.append(FormStep(shared, lagged, stepping.rates[n], reads))
            runs.append(Run(system.initial, steps, outputs, len(nodes), system.solvers))
        SteppedModel.__init__(self, system.parameter_map, runs, len(operator))
        self.states = replace(self.states.repeated(len(outputs)), output_times=ends[outputs])

    def differences(self, values: Floats) -> Floats:
        mapped, found = self.parameter_map.apply(values), []
        for state, run in enumerate(self.runs):
            for n, states in self.trajectory(state, mapped).states():
                step: Any = run.steps[n]
                if step.reads is not None:
                    found.append(step.reads @ self.observer.differences(step.at(mapped), states[0]))
        return np.sum(found, axis=0) if found else np.zeros((len(self.operator), 1))


class _Shared:
    """The steps of all runs share the matrices and factors of the last m."""

    def __init__(
        self, system: FormSystem, stepping: Stepping, observer: Observer, count: int
    ) -> None:
        self.system, self.stepping, self.observer = system, stepping, observer
        sizes = len(system.held), system.parameter_map.size
        by_state, by_mapped = (sparse.csr_array((count, each)) for each in sizes)
        self.unobserved = Sums(np.zeros(count), {0: by_state}, by_mapped)
        self._last = system.at_rest()

    def at(self, mapped: Floats, case: LoadCase) -> FormAt:
        if not np.array_equal(self._last.mapped, mapped):
            self._last = FormAt(self.system, mapped.copy(), case)
        return self._last.in_case(case)


@dataclass(frozen=True)
class FormStep:
    """A step of the user's equation is a `TimeStep`, whose imbalance is the negated residual.

    Attributes:
        cases: Its load case, and those of the steps that it looks back on.
        reads: The weights, (observations, places), with which it adds to the observations.
    """

    shared: _Shared
    cases: Sequence[LoadCase]
    rates: Sequence[float]
    reads: sparse.csr_array | None

    def at(self, mapped: Floats, lag: int = 0) -> FormAt:
        return self.shared.at(mapped, self.cases[lag])

    def solve(self, newton: Any, guess: Floats, before: Sequence[Floats], mapped: Floats) -> Floats:
        if len(self.cases) == 1:
            return self._start(mapped)
        return self.shared.system.solution(self._loaded(before, mapped), guess)

    def imbalance(self, states: Sequence[Floats], mapped: Floats) -> Floats:
        if len(self.cases) == 1:
            return self._start(mapped) - states[0]
        return -self._loaded(states[1:], mapped).residual(states[0])

    def derivatives(self, states: Sequence[Floats], mapped: Floats) -> Sums:
        at, u, mass = self.at(mapped), states[0], self.shared.stepping.mass
        unused = np.empty(0)  # the engine asks `imbalance` for the value
        if len(self.cases) == 1:
            by_mapped = sparse.csr_array((len(u), len(mapped)))
            for own, each in self.shared.stepping.starts:
                rows = scatter(own, np.arange(len(own)), (len(u), len(own)))
                by_mapped = by_mapped + rows @ at.derivative(each, u)
            return Sums(unused, {0: -sparse.eye_array(len(u), format="csr")}, by_mapped)
        by_state = {0: at.kept("negated", at.system.form, lambda: -at.by_state(u))}
        by_mapped = -at.by_mapped(u)
        for lag in range(1, len(self.cases)):
            then, weights = self.at(mapped, lag), -self.rates[lag] * ~at.system.held

            make = partial(_scaled_derivative, then, mass, states[lag], weights)
            by_state[lag] = then.kept(f"{self.rates[lag]:.12g} × mass", mass, make)
            if mass.has_parameters:
                by_mapped = by_mapped + scaled_rows(weights, then.derivative(mass, states[lag]))
        return Sums(unused, by_state, by_mapped)

    def factor(self, solvers: Any, balance: Sums, state: Floats, mapped: Floats) -> Factor:
        return Factor(np.array, np.array) if len(self.cases) == 1 else self.at(mapped).factor(state)

    def adds_to(self, observations: Ints) -> bool:
        return self.reads is not None and bool(np.diff(self.reads.indptr)[observations].any())

    def observe(self, count: int, states: Sequence[Floats], mapped: Floats) -> Floats:
        if self.reads is None:
            return np.zeros(count)
        return self.reads @ self.shared.observer.value(self.at(mapped), states[0])

    def observed_derivatives(self, count: int, states: Sequence[Floats], mapped: Floats) -> Sums:
        value, u = self.observe(count, states, mapped), states[0]
        if self.reads is None:
            return self.shared.unobserved
        at, observer = self.at(mapped), self.shared.observer
        by_state, by_mapped = observer.by_state(at, u), observer.by_mapped(at, u)
        return Sums(value, {0: self.reads @ by_state}, self.reads @ by_mapped)

    def _start(self, mapped: Floats) -> Floats:
        found = self.shared.system.initial.copy()
        with self.at(mapped).assembling(found):
            for own, each in self.shared.stepping.starts:
                found[own] = each.value()
        return found

    def _loaded(self, before: Sequence[Floats], mapped: Floats) -> FormAt:
        """Return the step's residual, in which the earlier masses are loads."""
        loads = self.cases[0].loads
        for lag in range(1, len(self.cases)):
            with self.at(mapped, lag).assembling(before[lag - 1]):
                loads = loads - self.rates[lag] * self.shared.stepping.mass.value()
        return self.shared.at(mapped, replace(self.cases[0], loads=loads))


def _scaled_derivative(at: FormAt, mass: Assembly, u: Floats, weights: Floats) -> sparse.csr_array:
    with at.assembling(u):
        return scaled_rows(weights, mass.by_state())
