"""A linear system is a sum of terms, each a weight times a difference of levels.

A flow between two nodes is such a term, with its conductance as the weight. So are a given inflow,
a change of storage and an interpolated head. The weights and the stresses follow the parameters.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import SolveError
from fem_pickle.models.engines.duals import Dual
from fem_pickle.models.engines.laws import Law
from fem_pickle.models.parameter_map import Coefficient, ParameterMap
from fem_pickle.models.solvers.choice import LinearSolvers
from fem_pickle.models.solvers.interface import Solve, SymmetricSolver


def scatter(rows: Ints, columns: Ints, shape: tuple[int, int], values: Any = 1.0) -> Any:
    """Return a CSR matrix with these entries. Those with a negative row or column are left out."""
    kept = (rows >= 0) & (columns >= 0)
    entries = np.broadcast_to(values, len(rows))[kept], (rows[kept], columns[kept])
    return sparse.csr_array(entries, shape, float)


def times(array: Floats, matrix: sparse.csr_array) -> Floats:
    """Return array @ matrix.T, over the last index."""
    flat = array.reshape(math.prod(array.shape[:-1]), array.shape[-1])
    return (matrix @ flat.T).T.reshape(*array.shape[:-1], matrix.shape[0])


def scaled_rows(scales: Floats, matrix: sparse.csr_array) -> sparse.csr_array:
    """Return diag(scales) @ matrix, several times faster than SciPy's product."""
    data = matrix.data * np.repeat(scales, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


@dataclass(frozen=True)
class Terms:
    """Terms give y = S (w ⊙ (E u − F h)), for a state u, stresses h and weights w.

    The weights are the "flows" of `laws`, one law after another, whose `into` only counts them.
    """

    laws: Sequence[Law]
    of_state: sparse.csr_array  # E: (terms, nodes)
    of_stresses: sparse.csr_array  # F: (terms, stresses)
    into: sparse.csr_array  # S: (outputs, terms)

    def weights(self, mapped: Floats) -> Floats:
        """Return w, for one mapped vector or for rows of them."""
        with np.errstate(all="ignore"):  # the solve reports an overflow
            parts = [law.flows([], mapped) for law in self.laws]
        return np.concatenate([np.empty((*mapped.shape[:-1], 0)), *parts], axis=-1)

    def differences(self, u: Floats, stresses: Floats) -> Floats:
        """Return E u − F h, over the last index."""
        return times(u, self.of_state) - times(stresses, self.of_stresses)

    @cached_property
    def transposes(self) -> list[sparse.csr_array]:
        """Return Eᵀ, Fᵀ and Sᵀ, which take longer to make than to multiply by."""
        return [each.T for each in (self.of_state, self.of_stresses, self.into)]


class TermsAt:
    """Terms are evaluated and differentiated here, at one mapped vector m."""

    def __init__(self, terms: Terms, mapped: Floats) -> None:
        self.terms, self._mapped, self.weights = terms, mapped, terms.weights(mapped)

    def value(self, differences: Floats) -> Floats:
        return times(differences * self.weights, self.terms.into)

    @cached_property
    def by_state(self) -> sparse.csr_array:
        """Return dy/du = S diag(w) E."""
        return self.terms.into @ scaled_rows(self.weights, self.terms.of_state)

    @cached_property
    def weights_by_mapped(self) -> sparse.csr_array:
        """Return dw/dm. A row has one entry for each coefficient of its law."""
        data, columns, counts = [np.empty(0)], [np.empty(0, int)], [np.zeros(1, int)]
        for law in self.terms.laws:
            given = {n: c for n, c in enumerate(law.inputs) if isinstance(c, Coefficient)}
            inputs: list[Any] = list(law.inputs)
            for n, each in given.items():
                inputs[n] = Dual(each.value(self._mapped), {n: each.weights})
            slopes = law.flow(*inputs).slopes if given else {}
            table = np.empty((len(law.into), len(slopes)))
            indices = np.empty(table.shape, int)
            for column, (n, slope) in enumerate(slopes.items()):
                table[:, column], indices[:, column] = slope, given[n].index
            data.append(table.ravel())
            columns.append(indices.ravel())
            counts.append(np.full(len(law.into), len(slopes)))
        parts = np.concatenate(data), np.concatenate(columns), np.cumsum(np.concatenate(counts))
        return sparse.csr_array(parts, (len(self.weights), len(self._mapped)))

    def by_mapped(self, differences: Floats, stresses: sparse.csr_array | None) -> sparse.csr_array:
        """Return dy/dm at a fixed state, given dh/dm as `stresses`, or None if that is zero."""
        of_terms = scaled_rows(differences, self.weights_by_mapped)
        if stresses is not None:
            of_terms = of_terms - scaled_rows(self.weights, self.terms.of_stresses @ stresses)
        return self.terms.into @ of_terms


@dataclass(frozen=True)
class LinearSystem:
    """The system M u' + A u = q, with `balance` as A u − q and `storage` as M (u − start).

    Attributes:
        stresses: Holds h for each load case, of shape (cases, stresses).
        pairs: The two nodes of each of the balance's first terms, which alone join two nodes.
        points: Where the nodes lie.
        is_shared: Whether ranks may share a solve.
    """

    parameter_map: ParameterMap
    balance: Terms
    storage: Terms
    stresses: Coefficient
    pairs: Ints
    points: Floats
    solvers: LinearSolvers
    is_shared: bool

    def with_cases(self, cases: Ints) -> "LinearSystem":
        """Return the same system with some of its load cases."""
        given = self.stresses
        other = replace(
            self, stresses=Coefficient(given.base[cases], given.index, given.weights[cases])
        )
        vars(other).update(solver=self.solver, _links=self._links, _diagonal=self._diagonal)
        return other

    @cached_property
    def solver(self) -> SymmetricSolver:
        return self.solvers.symmetric(self._links[0], self.points, self.is_shared)

    @property
    def has_one_term_per_link(self) -> bool:
        return self._links[1] is None

    def matrix(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the diagonal and the couplings of A, for the balance's weights."""
        couplings, merge = weights[..., : self.pairs.shape[1]], self._links[1]
        couplings = couplings if merge is None else times(couplings, merge)
        return times(weights, self._diagonal), couplings

    def stress_values(self, mapped: Floats) -> Floats:
        """Return h, of shape (cases, stresses), or that for each row of `mapped`."""
        return self.stresses.value(mapped[..., None, :])

    def stresses_by_mapped(self, case: int) -> sparse.csr_array | None:
        """Return dh/dm for one load case, or None if its stresses are certain."""
        weights, size = self.stresses.weights[case], self.parameter_map.size
        if not weights.any():
            return None
        starts = np.arange(len(weights) + 1)
        return sparse.csr_array((weights, self.stresses.index, starts), (len(weights), size))

    def guess(self, stresses: Floats) -> Floats:
        """Return a uniform state at the mean of the given levels, for each case.

        Solving for the departure from it keeps the digits of small head losses on a high datum.
        """
        level = stresses[..., self._levels].sum(axis=-1, keepdims=True) / max(len(self._levels), 1)
        return np.broadcast_to(level, (*level.shape[:-1], len(self.points)))

    @np.errstate(all="ignore")
    def ensemble(self, members: Floats, out: Floats | None = None) -> Floats:
        """Return steady solutions, of shape (members, cases, nodes), for this rank's members."""
        guess, balance = self.guess(self.stresses.base), self.balance
        shape = len(members), *guess.shape
        out = np.empty(shape) if out is None else out
        # The guess is uniform, so nothing flows between two nodes.
        rest = slice(self.pairs.shape[1], None)
        into, of_stresses = balance.into[:, rest], balance.of_stresses[rest]
        at_guess = times(guess, balance.of_state[rest])

        @np.errstate(all="ignore")
        def assemble(some: Floats) -> tuple[Floats, Floats, Floats]:
            mapped = self.parameter_map.apply(some)
            weights = balance.weights(mapped)
            is_certain = not self.stresses.weights.any()
            stresses = self.stresses.base if is_certain else self.stress_values(mapped)
            flows = weights[:, None, rest] * (times(stresses, of_stresses) - at_guess)
            return *self.matrix(weights), times(flows, into)

        self.solver.solve_members(members, assemble, out)
        out += guess
        require_finite(out, members[:, : self.parameter_map.cells])
        return out

    @cached_property
    def _links(self) -> tuple[Ints, sparse.csr_array | None]:
        """Return the distinct pairs, and the matrix that sums the terms of each, if any repeat."""
        size, (low, high) = len(self.points), np.sort(self.pairs, axis=0)
        keys, link_of = np.unique(low * size + high, return_inverse=True)
        if len(keys) == len(low):
            return self.pairs, None
        merge = scatter(link_of, np.arange(len(low)), (len(keys), len(low)))
        return np.array(np.divmod(keys, size)), merge

    @cached_property
    def _diagonal(self) -> sparse.csr_array:
        return sparse.csr_array(self.balance.into.multiply(self.balance.of_state.T))

    @cached_property
    def _levels(self) -> Ints:
        """Return the stresses that some term subtracts from a node's level."""
        parts = (self.balance, self.storage)
        return np.concatenate(
            [t.of_stresses[np.diff(t.of_state.indptr) > 0].indices for t in parts]
        )


class SystemAt:
    """A linear system at one vector of parameters, with the terms of some observed places.

    It solves A x + s M (x − start) = q for each pole s and each load case. Arrays of such
    solutions have the shape (poles, cases, nodes). The pole 0 gives the steady state.
    """

    def __init__(
        self, system: LinearSystem, observed: Terms, poles: Floats, values: Floats
    ) -> None:
        self.system, self.poles, self._observed = system, poles, observed
        self.map = system.parameter_map.at(values)
        self._log_k = values[: system.parameter_map.cells]
        self.stresses = system.stress_values(self.map.mapped)
        self.balance = TermsAt(system.balance, self.map.mapped)
        # Each part of the residual comes with its scale at each pole.
        self.parts = [(self.balance, np.ones(len(poles)))]
        if poles.any():
            self.parts.append((TermsAt(system.storage, self.map.mapped), poles))

    @cached_property
    def observed(self) -> TermsAt:
        return TermsAt(self._observed, self.map.mapped)

    def residual(self, x: Floats, stresses: Floats) -> Floats:
        return sum(  # type: ignore[return-value]
            scales[:, None, None] * part.value(part.terms.differences(x, stresses))
            for part, scales in self.parts
        )

    @np.errstate(all="ignore")  # an overflow is reported once, at the end
    def solution(self) -> Floats:
        guess = self.system.guess(self.stresses)
        x = self.refined(np.broadcast_to(guess, (len(self.poles), *guess.shape)))
        require_finite(x, self._log_k)
        return x

    def refined(self, x: Floats) -> Floats:
        """Return x after one step of iterative refinement."""
        return x - self.solve(self.residual(x, self.stresses))

    def solve(self, sides: Floats) -> Floats:
        """Solve each pole's matrix for its own sides, of shape (poles, ..., nodes)."""
        pairs = zip(self.factors, sides.reshape(len(sides), -1, sides.shape[-1]), strict=True)
        return np.array([solve(each) for solve, each in pairs]).reshape(sides.shape)

    @cached_property
    def factors(self) -> list[Solve]:
        diagonal, couplings = self.system.matrix(self.balance.weights)
        mass = self.parts[1][0].by_state.diagonal() if len(self.parts) > 1 else 0.0
        return [self.system.solver.factor(diagonal + s * mass, couplings) for s in self.poles]


def require_finite(u: Floats, log_k: Floats) -> None:
    """Raise `SolveError` unless a solve gave finite numbers."""
    if not np.isfinite(u.sum()):
        raise SolveError(
            f"The flow equation cannot be solved with log_k between {log_k.min():.3g} and "
            f"{log_k.max():.3g}. Check the units and datum of u, the scale of the log_k samples "
            "and the prior's std."
        )
