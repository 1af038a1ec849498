"""The user's residual and Dirichlet conditions form a system that one rank can solve.

A held entry has the equation u − its level = 0, and the other equations take that level for it. Any
unexplained source r, which is uniform in each cell, adds the term −∫ r v dx to the residual.
Derivatives are by the mapped vector m of the parameter map, which begins with the fields.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractContextManager
from copy import copy
from typing import Any, Self

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError, SolveError
from fem_pickle.models.engines.linear import scaled_rows, scatter
from fem_pickle.models.forms.assembly import Assembly, Differentiable
from fem_pickle.models.forms.load_cases import LoadCase
from fem_pickle.models.forms.null_space import NullSpace
from fem_pickle.models.parameter_map import Coefficient, ParameterMap
from fem_pickle.models.parameters import Quantity
from fem_pickle.models.solvers.choice import LinearSolvers
from fem_pickle.models.solvers.interface import Factor
from fem_pickle.models.solvers.snes import newton_by_snes
from fem_pickle.models.spaces import Cells

# Newton's last step is this share of u: for estimates, and for members, which only feed statistics.
_EXACT, _FOR_MEMBERS = 1e-12, 1e-5
# So many steps of continuation lead from the last solved field to one that defeats damping.
_PATH = 8
# So many matrices and factors of a linear form are kept for other load cases and time steps.
_MOST_KEPT = 12


class FormSystem:
    """The system holds the user's values as they were when it was made, and its last solutions.

    Args:
        quantities: The values and priors of the uncertain inputs.
        cases: For each state, its one load case, or that of each time step.
        levels_by_inputs: How the Dirichlet values change with the inputs, as (entries, inputs).
    """

    def __init__(
        self,
        form: Assembly,
        functionals: Mapping[str, Assembly],
        quantities: Sequence[Quantity],
        cases: Sequence[Sequence[LoadCase]],
        levels_by_inputs: sparse.csr_array,
        initial: Floats,
        cells: Cells,
        solvers: LinearSolvers,
    ) -> None:
        self.unknowns, self.form, self.functionals = form.unknowns, form, functionals
        self.solvers, self.quantities, self.cases = solvers, quantities, cases
        self.held, self.initial = ~np.isnan(cases[0][0].levels), initial
        self.varied = set(cases[0][0].values)
        self.levels_by_inputs = levels_by_inputs
        self.parameter_map = ParameterMap(len(cells), exponentiates=False)
        for each in (each for each in quantities if each.prior and not each.each):
            self.parameter_map.add_scalar(each.prior)  # type: ignore[arg-type]
        self.parameter_map.add_varying(quantities, cells)
        parts = map(self.parameter_map.coefficient, quantities)
        self.inputs = Coefficient.joined([Coefficient.constant(np.empty(0)), *parts])
        self._link_inputs()
        self.last: dict[int, tuple[Floats, Floats]] = {}  # each state's last m, and its u there
        self.counts = Counter[str]()  # of the members that failed, here and in any copy
        self.loads_by_mapped: sparse.csr_array | None = None  # ∫ r v dx for an estimated r
        self.null_space: NullSpace | None = None
        self.kept: dict[Hashable, Any] = {}  # the matrices and factors that no parameter changes
        self.notes: list[str] = []
        self._read_pattern()

    def at_rest(self) -> "FormAt":
        """Return the first load case where all parameters are zero."""
        return FormAt(self, self.parameter_map.neutral(), self.cases[0][0])

    def matrix_key(self, case: LoadCase) -> Hashable:
        """Return what is equal for load cases whose matrices are, at equal m and u."""
        return case.key(self.form.in_derivative)

    def with_loads(self, loads: sparse.csr_array, root: Floats) -> Self:
        """Return a copy with the further loads `loads` @ root @ z, for new parameters z."""
        other, entries = copy(self), loads.tocoo()
        other.parameter_map = self.parameter_map.copy()
        indices = other.parameter_map.add_inflows(root)[entries.col]
        shape = len(self.held), other.parameter_map.size
        other.loads_by_mapped = scatter(entries.row, indices, shape, self.sign * entries.data)
        other.last = {n: (np.pad(m, (0, len(root))), u) for n, (m, u) in self.last.items()}
        other._link_inputs()
        return other

    def solve(self, at: "FormAt", state: int) -> tuple[Floats, Factor]:
        """Return a steady state's u, and the factored derivative by u there."""
        last = self.last.get(state)
        u = self.solution(at, last[1] if last else self.initial, last)
        self.last[state] = at.mapped.copy(), u
        return u, at.factor(u)

    def solution(
        self, at: "FormAt", guess: Floats, last: tuple[Floats, Floats] | None = None
    ) -> Floats:
        """Return the root of a residual. `last` is an m nearby, with its root."""
        if self.form.is_linear:
            start = at.lifted(np.zeros(len(guess)))
            u: Floats | None = start - at.factor(start).apply(at.residual(start)[None])[0]
        else:
            u = self._iterate(at, guess, _EXACT, last)
        if u is None or not np.isfinite(u.sum()):
            ranges = [
                f"{each.name} between {at.mapped[part].min():.3g} and {at.mapped[part].max():.3g}"
                for each, part in self.unknowns.fields.parts.items()
            ]
            raise SolveError(
                f"The equation cannot be solved{at.case.label} with {', '.join(ranges)}, even with "
                "damping. Give `initial` nearer to the solution or shorter steps in time, or check "
                "the samples of the fields and the prior."
            )
        return u

    def nonlinear_ensemble(self, members: Floats, state: int) -> Floats:
        """Return each member's u. Newton starts from its linear response to the last solution."""
        mapped, (case,) = self.parameter_map.apply(members), self.cases[state]
        centre = FormAt(self, self.last[state][0] if state in self.last else mapped.mean(0), case)
        typical, inverse = self.solve(centre, state)
        found = typical - inverse.apply((centre.by_mapped(typical) @ (mapped - centre.mapped).T).T)
        for row, member in enumerate(mapped):
            at = FormAt(self, member, case)
            if (u := self._iterate(at, found[row], _FOR_MEMBERS, self.last[state])) is None:
                self.counts["failed"] += 1
            else:
                found[row] = u
        return found

    def _iterate(
        self, at: "FormAt", guess: Floats, tolerance: float, last: tuple[Floats, Floats] | None
    ) -> Floats | None:
        """Try plain Newton, then damped, then damped along a path from the last field solved."""

        def attempt(at: FormAt, start: Floats, damped: bool) -> Floats | None:
            return newton_by_snes(at.residual, at.factor, at.lifted(start), tolerance, damped)

        if (u := attempt(at, guess, False)) is not None:
            return u
        if (found := attempt(at, last[1] if last else guess, True)) is not None or last is None:
            return found
        known, u = last
        for share in np.arange(1, _PATH + 1) / _PATH:
            between = FormAt(self, known + share * (at.mapped - known), at.case)
            if (u := attempt(between, u, True)) is None:
                break
        return u

    def _link_inputs(self) -> None:
        inputs, shape = self.inputs, (len(self.inputs.base), self.parameter_map.size)
        self.inputs_by_mapped = scatter(np.arange(shape[0]), inputs.index, shape, inputs.weights)
        self.levels_by_mapped = self.levels_by_inputs @ self.inputs_by_mapped

    def _read_pattern(self) -> None:
        with self.at_rest().assembling(self.initial):
            pattern = self.form.by_state()
        rows: Ints = np.repeat(np.arange(len(self.held)), np.diff(pattern.indptr))
        self.is_free = ~self.held[rows] & ~self.held[pattern.indices]
        self.is_held_diagonal = self.held[rows] & (rows == pattern.indices)
        if np.count_nonzero(rows == pattern.indices) < len(self.held):
            raise InputError(
                "The form leaves u undetermined in some cells, which no integral covers. Integrate "
                "over all."
            )
        # In the form a − L a source raises u, and the diagonal is positive. L − a turns both.
        self.sign = 1.0 if pattern.diagonal()[~self.held].sum() >= 0 else -1.0


class FormAt:
    """The residual and its derivatives in one load case, at one mapped vector m."""

    def __init__(self, system: FormSystem, mapped: Floats, case: LoadCase) -> None:
        self.system, self.mapped, self.case = system, mapped, case
        self._inputs = system.inputs.value(mapped)
        self._shifts = system.levels_by_inputs @ (self._inputs - system.inputs.base)
        self._loads = 0.0 if system.loads_by_mapped is None else system.loads_by_mapped @ mapped
        self._kept: dict[Hashable, Any] = {}

    def in_case(self, case: LoadCase) -> "FormAt":
        """Return another load case at the same m, which shares the factors that it can."""
        other = copy(self)
        other.case = case
        return other

    def lifted(self, u: Floats) -> Floats:
        """Return u with its held entries at their levels."""
        return np.where(self.system.held, self.case.levels + self._shifts, u)

    def assembling(self, u: Floats) -> AbstractContextManager[None]:
        return self.system.unknowns.at(u, self.mapped, self._inputs, self.case.values)

    def imbalance(self, u: Floats) -> Floats:
        """Return the residual without the term that fixes a null space."""
        with self.assembling(lifted := self.lifted(u)):
            found = self.system.form.value() - self._loads - self.case.loads
        return np.where(self.system.held, u - lifted, found)

    def residual(self, u: Floats) -> Floats:
        null_space = self.system.null_space
        return self.imbalance(u) + (null_space.term(u) if null_space else 0.0)

    def matrix(self, u: Floats) -> sparse.csr_array:
        """Return the derivative of the imbalance by u, which always has the same pattern."""
        system = self.system

        def assembled() -> sparse.csr_array:
            with self.assembling(self.lifted(u)):
                found = system.form.by_state()
            found.data = np.where(system.is_free, found.data, system.is_held_diagonal)
            return found

        return self.kept("matrix", system.form, assembled)

    def by_state(self, u: Floats) -> sparse.csr_array:
        null_space = self.system.null_space
        return self.matrix(u) + null_space.matrix() if null_space else self.matrix(u)

    def factor(self, u: Floats) -> Factor:
        system = self.system

        def plain(matrix: sparse.csr_array) -> Factor:
            return system.solvers.factor(matrix, may_be_symmetric=True)

        def factored() -> Factor:
            matrix = self.matrix(u)
            return system.null_space.factor(matrix, plain) if system.null_space else plain(matrix)

        return self.kept("factor", system.form, factored)

    def by_mapped(self, u: Floats) -> sparse.csr_array:
        system, lifted = self.system, self.lifted(u)
        found, levels = self.derivative(system.form, lifted), system.levels_by_mapped
        if system.loads_by_mapped is not None:
            found = found - system.loads_by_mapped
        if not levels.nnz:
            found.data *= np.repeat(~system.held, np.diff(found.indptr))
            return found
        with self.assembling(lifted):
            return scaled_rows(1.0 * ~system.held, found + system.form.by_state() @ levels) - levels

    def derivative(self, form: Differentiable, u: Floats) -> sparse.csr_array:
        """Return the derivative of a form or an expression by m, at a fixed u."""
        if not form.has_parameters:
            return sparse.csr_array((form.rows, len(self.mapped)))
        with self.assembling(u):
            found = form.by_fields(len(self.mapped))
            if len(self._inputs):
                found = found + form.by_inputs() @ self.system.inputs_by_mapped
        return found

    def kept[T](self, what: Hashable, form: Differentiable, make: Callable[[], T]) -> T:
        """Return something made from a form's derivative by u, anew only if that may differ."""
        if not form.is_linear:
            return make()
        key = what, self.case.key(form.in_derivative)
        kept = self._kept if form.derivative_has_parameters else self.system.kept
        kept[key] = found = kept.pop(key) if key in kept else make()
        if len(kept) > _MOST_KEPT:
            del kept[next(iter(kept))]
        return found
