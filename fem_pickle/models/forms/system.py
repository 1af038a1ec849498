"""The user's residual and Dirichlet conditions form a system that one rank can solve.

A held entry has the equation u − its level = 0, and the other equations take that level for it. Any
unexplained source r, which is uniform in each cell, adds the term −∫ r v dx to the residual.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError, SolveError
from fem_pickle.models.engines.linear import scaled_rows, scatter
from fem_pickle.models.forms.assembly import Assembly, Unknowns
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


class FormSystem:
    """The system holds the user's values as they were when it was made, and its last solution.

    Args:
        quantities: The values and priors of `unknowns.inputs`.
        levels: The Dirichlet value of each entry, or NaN where u is free.
        levels_by_inputs: How those change with the inputs, of shape (entries, inputs).
    """

    def __init__(
        self,
        unknowns: Unknowns,
        form: Assembly,
        functionals: Mapping[str, Assembly],
        quantities: Sequence[Quantity],
        levels: Floats,
        levels_by_inputs: sparse.csr_array,
        initial: Floats,
        cells: Cells,
        solvers: LinearSolvers,
    ) -> None:
        self.unknowns = unknowns
        self.form = form
        self.functionals = functionals
        self.solvers, self.quantities = solvers, quantities
        self.held, self.levels, self.initial = ~np.isnan(levels), np.nan_to_num(levels), initial
        self.levels_by_inputs, self.parameter_map = levels_by_inputs, ParameterMap(len(cells))
        for each in (each for each in quantities if each.prior and not each.each):
            self.parameter_map.add_scalar(each.prior)  # type: ignore[arg-type]
        self.parameter_map.add_varying(quantities, cells)
        parts = map(self.parameter_map.coefficient, quantities)
        self.inputs = Coefficient.joined([Coefficient.constant(np.empty(0)), *parts])
        self.last: tuple[Floats, Floats] | None = None  # the parameters solved last, and their u
        self.counts = Counter[str]()  # of the members that failed, here and in any copy
        self.given_loads: Floats | float = 0.0  # ∫ r v dx for a given r
        self.loads_by_mapped: sparse.csr_array | None = None  # and for one that is estimated
        self._check(FormAt(self, np.zeros(len(cells) + len(self.parameter_map.scalars))))

    def with_loads(self, loads: sparse.csr_array, root: Floats) -> Self:
        """Return a copy with the further loads `loads` @ root @ z, for new parameters z."""
        other, entries = copy(self), loads.tocoo()
        other.parameter_map = self.parameter_map.copy()
        indices = other.parameter_map.add_inflows(root)[entries.col]
        shape = len(self.held), other.parameter_map.size
        other.loads_by_mapped = scatter(entries.row, indices, shape, self.sign * entries.data)
        other.last = self.last and (np.pad(self.last[0], (0, root.shape[1])), self.last[1])
        return other

    def solve(self, at: "FormAt") -> tuple[Floats, Factor]:
        """Return u, and the factored derivative by u there."""
        if self.form.is_linear:
            inverse = at.factor(at.levels)
            u: Floats | None = at.levels - inverse.apply(at.residual(at.levels)[None])[0]
        else:
            u = self._iterate(at, self.last[1] if self.last else self.initial, _EXACT)
        if u is None or not np.isfinite(u.sum()):
            raise SolveError(
                f"The equation cannot be solved with log_k between {at.log_k.min():.3g} and "
                f"{at.log_k.max():.3g}, even with damping. Give `initial` nearer to the solution, "
                "or check the samples of log_k and the prior."
            )
        self.last = at.values.copy(), u
        return u, inverse if self.form.is_linear else at.factor(u)

    def nonlinear_ensemble(self, members: Floats) -> Floats:
        """Return each member's u. Newton starts from its linear response to the last solution."""
        centre = FormAt(self, self.last[0] if self.last else members.mean(axis=0))
        typical, inverse = self.solve(centre)
        found = typical - inverse.apply((centre.by_values(typical) @ (members - centre.values).T).T)
        for row, member in enumerate(members):
            if (u := self._iterate(FormAt(self, member), found[row], _FOR_MEMBERS)) is None:
                self.counts["failed"] += 1
            else:
                found[row] = u
        return np.ascontiguousarray(found)

    def _iterate(self, at: "FormAt", guess: Floats, tolerance: float) -> Floats | None:
        """Try plain Newton, then damped, then damped along a path from the last field solved."""

        def attempt(at: FormAt, start: Floats, damped: bool) -> Floats | None:
            return newton_by_snes(at.residual, at.factor, at.lifted(start), tolerance, damped)

        if (u := attempt(at, guess, False)) is not None:
            return u
        known, u = self.last or (at.values, self.initial)
        if (found := attempt(at, u, True)) is not None or self.last is None:
            return found
        for share in np.arange(1, _PATH + 1) / _PATH:
            if (u := attempt(FormAt(self, known + share * (at.values - known)), u, True)) is None:
                break
        return u

    def _check(self, at: "FormAt") -> None:
        """Refuse a singular matrix. Round-off may let one factor, but not undo its own product."""
        with at.assembling(self.initial):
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
        trial = np.cos(np.arange(len(self.held)))
        try:
            side = at.by_state(self.initial) @ trial
            error = np.abs(at.factor(self.initial).apply(side[None])[0] - trial).max()
        except SolveError:
            error = np.inf
        if not error < 1e-4:
            start = " If that holds only where u is zero, give `initial`." * (
                not self.form.is_linear
            )
            raise InputError(
                "The form leaves u undetermined: its derivative by u is singular. Add a Dirichlet "
                "condition to `bcs`, or a term that fixes the level of u and any rigid motion."
                f"{start}"
            )


class FormAt:
    """The residual and its derivatives at one vector of parameters."""

    def __init__(self, system: FormSystem, values: Floats) -> None:
        self.system, self.values, self.log_k = system, values, values[: system.parameter_map.cells]
        self._map = system.parameter_map.at(values)
        self.inputs = system.inputs.value(self._map.mapped)
        self.levels = system.levels + system.levels_by_inputs @ (self.inputs - system.inputs.base)
        self.loads = system.given_loads
        if system.loads_by_mapped is not None:
            self.loads = self.loads + system.loads_by_mapped @ self._map.mapped

    def lifted(self, u: Floats) -> Floats:
        """Return u with its held entries at their levels."""
        return np.where(self.system.held, self.levels, u)

    def assembling(self, u: Floats) -> AbstractContextManager[None]:
        return self.system.unknowns.at(self.lifted(u), self.log_k, self.inputs)

    def residual(self, u: Floats, state: int = 0) -> Floats:
        with self.assembling(u):
            imbalance = self.system.form.value() - self.loads
        return np.where(self.system.held, u - self.levels, imbalance)

    def by_state(self, u: Floats) -> sparse.csr_array:
        with self.assembling(u):
            matrix = self.system.form.by_state()
        matrix.data = np.where(self.system.is_free, matrix.data, self.system.is_held_diagonal)
        return matrix

    def factor(self, u: Floats) -> Factor:
        return self.system.solvers.factor(self.by_state(u), may_be_symmetric=True)

    def by_values(self, u: Floats, state: int = 0) -> sparse.csr_array:
        found = self.derivative(self.system.form, u)
        if self.system.loads_by_mapped is not None:
            found = found - self._map.chain(self.system.loads_by_mapped)
        found = scaled_rows(1.0 * ~self.system.held, found)
        return found - self.levels_by_values if self.system.levels_by_inputs.nnz else found

    def derivative(self, form: Assembly, u: Floats) -> sparse.csr_array:
        """Return a form's derivative by the parameters, at fixed free entries of u."""
        with self.assembling(u):
            found = form.by_fields()
            found.resize(found.shape[0], len(self.values))
            if len(self.inputs):
                found = found + form.by_inputs() @ self._inputs_by_values
            if self.system.levels_by_inputs.nnz:
                found = found + form.by_state() @ self.levels_by_values
        return found

    @cached_property
    def levels_by_values(self) -> sparse.csr_array:
        return self.system.levels_by_inputs @ self._inputs_by_values

    @cached_property
    def _inputs_by_values(self) -> sparse.csr_array:
        inputs, shape = self.system.inputs, (len(self.inputs), len(self._map.mapped))
        return self._map.chain(scatter(np.arange(shape[0]), inputs.index, shape, inputs.weights))
