"""The user's residual with its Dirichlet conditions, as a system that one rank can solve."""

from collections.abc import Hashable, Mapping

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError, SolveError
from fem_pickle.grid.nodes import Nodes
from fem_pickle.models.forms.assembly import Assembly, Unknowns
from fem_pickle.models.forms.factoring import Factoring
from fem_pickle.models.forms.newton import newton
from fem_pickle.models.nodal.system import Factored, Total

# Newton's last step, as a share of u: for estimates, and for members, which only feed statistics.
_EXACT, _FOR_MEMBERS = 1e-12, 1e-5
# Steps from the last field that was solved to one that defeats damping.
_PATH = 8


class FormSystem:
    """See `System`."""

    count, thread_safe, is_costly = 1, False, True

    def __init__(
        self,
        unknowns: Unknowns,
        nodes: Nodes,
        form: Assembly,
        functionals: Mapping[Hashable, Assembly],
        levels: Floats,
        by_constants: Floats,
        initial: Floats,
    ) -> None:
        """`levels` are NaN where u is free, and change with the constants by `by_constants`."""
        self._unknowns, self._form, self._functionals = unknowns, form, functionals
        self.nodes, self.numbers, self.held = nodes, unknowns.numbers, ~np.isnan(levels)
        self._levels, self._by_constants = np.nan_to_num(levels), by_constants
        self._initial = initial
        self._last: tuple[Floats, Floats] | None = None  # the values solved last, and their u
        self.failures = 0
        with unknowns.at(initial, zeros := np.zeros(nodes.grid.n_cells + len(self.numbers))):
            pattern = form.by_state()
        rows = np.repeat(np.arange(len(nodes)), np.diff(pattern.indptr))
        self._is_free = ~self.held[rows] & ~self.held[pattern.indices]
        self._ones = self.held[rows] & (rows == pattern.indices)
        if np.count_nonzero(rows == pattern.indices) < len(nodes):
            raise InputError(
                "The form leaves u undetermined in some cells, which no integral covers. Integrate "
                "over all."
            )
        self.factoring = Factoring(pattern)
        self._check(zeros)

    def reset(self) -> None:
        """Forget earlier solves, so that a run does not depend on them."""
        self._last, self.failures = None, 0

    def levels(self, values: Floats) -> tuple[Floats, Floats]:
        scores = values[self.nodes.grid.n_cells :]
        moved = [
            number.at(score) - number.centre
            for number, score in zip(self.numbers, scores, strict=True)
        ]
        return self._levels + self._by_constants @ np.array(
            moved
        ), self._by_constants * self._unknowns.slopes(values)

    def solve(self, values: Floats) -> tuple[Floats, Factored]:
        if self._form.is_linear:
            inverse = self._factor(start := self.levels(values)[0], values)
            u: Floats | None = start - inverse.apply(self.residual(start, values, 0)[None])[0]
        else:
            u = self._iterate(values, self._last[1] if self._last else self._initial, _EXACT)
        if u is None or not np.isfinite(u.sum()):
            log_k = values[: self.nodes.grid.n_cells]
            raise SolveError(
                f"The equation cannot be solved with log_k between {log_k.min():.3g} and "
                f"{log_k.max():.3g}, even with damping. Give `initial` nearer to the solution, or "
                "check the samples of log_k and the prior."
            )
        self._last = values.copy(), u
        return u[None], inverse if self._form.is_linear else self._factor(u, values)

    def ensemble(self, members: Floats, states: Ints) -> Floats:
        """Newton starts each member from its linear response to the last field that was solved."""
        found = np.empty((len(members), 1, len(self.nodes)))
        if self._form.is_linear or len(members) == 0:
            for row, member in enumerate(members):
                found[row] = self.solve(member)[0]
            return found
        centre = self._last[0] if self._last else members.mean(axis=0)
        (typical,), inverse = self.solve(centre)
        found[:, 0] = typical - inverse.apply(
            (self.by_values(typical, centre, 0) @ (members - centre).T).T
        )
        for row, member in enumerate(members):
            if (u := self._iterate(member, found[row, 0], _FOR_MEMBERS)) is None:
                self.failures += 1
            else:
                found[row] = u
        return found

    def residual(self, u: Floats, values: Floats, state: int) -> Floats:
        levels = self.levels(values)[0]
        with self._unknowns.at(np.where(self.held, levels, u), values):
            return np.where(self.held, u - levels, self._form.value())

    def by_state(self, u: Floats, values: Floats) -> sparse.csr_array:
        with self._unknowns.at(np.where(self.held, self.levels(values)[0], u), values):
            matrix = self._form.by_state()
        matrix.data = np.where(self._is_free, matrix.data, self._ones)
        return matrix

    def by_values(self, u: Floats, values: Floats, state: int) -> sparse.csr_array:
        (levels, by_numbers), free = self.levels(values), ~self.held[:, None]
        with self._unknowns.at(np.where(self.held, levels, u), values):
            by_field, columns = (
                self._form.by_field(),
                self._form.by_constants() * self._unknowns.slopes(values),
            )
            if by_numbers.any():
                columns += self._form.by_state() @ by_numbers
        by_field.data[np.repeat(self.held, np.diff(by_field.indptr))] = 0
        if not self.numbers:
            return by_field
        return sparse.hstack(
            [by_field, sparse.csr_array(np.where(free, columns, -by_numbers))], format="csr"
        )

    def total(self, key: Hashable, u: Floats, values: Floats, state: int) -> Total:
        form = self._functionals[key]
        with self._unknowns.at(u, values):
            by_values = np.r_[form.by_field(), form.by_constants() * self._unknowns.slopes(values)]
            return Total(form.value(), form.by_state(), by_values)

    def _factor(self, u: Floats, values: Floats) -> Factored:
        return self.factoring.factor(self.by_state(u, values).data)

    def _iterate(self, values: Floats, guess: Floats, tolerance: float) -> Floats | None:
        """Plain Newton; then damped; then damped along a path from the last field solved."""

        def attempt(at: Floats, start: Floats, damped: bool) -> Floats | None:
            start = np.where(self.held, self.levels(at)[0], start)
            return newton(
                lambda u: self.residual(u, at, 0),
                lambda u: self._factor(u, at),
                start,
                tolerance,
                damped,
            )

        if (u := attempt(values, guess, False)) is not None:
            return u
        known, u = self._last or (values, self._initial)
        if (found := attempt(values, u, True)) is not None or self._last is None:
            return found
        for share in np.arange(1, _PATH + 1) / _PATH:
            if (u := attempt(known + share * (values - known), u, True)) is None:
                break
        return u

    def _check(self, values: Floats) -> None:
        """A singular matrix may factor, through round-off, but then cannot undo its own product."""
        matrix, trial = self.by_state(self._initial, values), np.cos(np.arange(len(self.nodes)))
        try:
            miss = np.abs(
                self.factoring.factor(matrix.data).apply((matrix @ trial)[None])[0] - trial
            ).max()
        except SolveError:
            miss = np.inf
        if not miss < 1e-4:
            start = (
                ""
                if self._form.is_linear
                else " If that holds only where u is zero, give `initial`."
            )
            raise InputError(
                "The form leaves u undetermined: its derivative by u is singular. Add a Dirichlet "
                "condition to `bcs`, or a term that fixes the level of u and any rigid "
                f"motion.{start}"
            )
