"""The solver for small and medium meshes: many factorisations at once, on all threads."""

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.models.flow.dials import CERTAIN, Dials
from fem_pickle.models.flow.network import Network
from fem_pickle.models.flow.solvers import members
from fem_pickle.models.flow.solvers.interface import Solve, Solver, require_finite
from fem_pickle.numerics.cholesky import kernels as cholesky
from fem_pickle.numerics.cholesky.symbolic import Plan
from fem_pickle.numerics.cores import thread_map, threads
from fem_pickle.numerics.ranks import split
from fem_pickle.numerics.simd import LANES, aligned

# Eight lanes halve the bookkeeping of a small factor. A large one gains nothing for the memory.
_MOST_WIDE_ENTRIES = 50_000


class BatchedSolver(Solver):
    """Sparse Cholesky with the ordering and analysis done once."""

    name = "batched"
    thread_safe = True

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.entries = int(plan.first_entry[-1])
        # Workspaces are reused, since the first touch of new memory costs as much as filling it.
        self._rooms: list[Floats] = []

    @property
    def solves_singles(self) -> bool:
        return self.entries <= _MOST_WIDE_ENTRIES

    def rest(self) -> None:
        self._rooms.clear()

    def factor(self, diagonal: Floats, couplings: Floats) -> Solve:
        factor = np.empty(self.entries)
        parts = (np.require(part, float, ["C", "W"]) for part in (diagonal, couplings))
        cholesky.factorise(self.plan, *parts, factor)

        def solve(sides: Floats) -> Floats:
            sides = np.require(sides, float, ["C", "W"])
            out = np.empty_like(sides)

            def work(part: slice) -> None:
                room = aligned(len(diagonal), wide=part.stop - part.start > LANES)
                cholesky.solve_many(self.plan, factor, sides[part], out[part], room)

            thread_map(work, self._shares(len(sides)))
            return out

        return solve

    def solve_members(
        self, network: Network, values: Floats, out: Floats | None = None, dials: Dials = CERTAIN
    ) -> Floats:
        wide, (log_k, scores) = self.entries <= _MOST_WIDE_ENTRIES, dials.split(values)
        kind = values.dtype  # single precision doubles the lanes of wide rows
        turns, resistances = dials.turns(scores), network.resistances
        if len(dials.films.places):
            resistances = resistances.copy()
            resistances[2, network.n_inner + dials.films.places] = np.inf
        u = np.empty((len(log_k), *network.inflows.shape), kind) if out is None else out

        def work(part: slice) -> None:
            inverse_k = np.negative(log_k[part], out=u[part, 0])
            with np.errstate(over="ignore"):
                np.exp(inverse_k, out=inverse_k)
            try:
                room = self._rooms.pop()
            except IndexError:
                room = aligned(self.entries + 2 * network.n_cells + network.cells.shape[1], wide)
            members.solve_members(
                self.plan,
                network.cells,
                resistances,
                network.levels,
                network.inflows,
                (dials.films, dials.levels, dials.inflows),
                turns[part],
                u[part],
                room[: self.entries].view(kind),
                room[self.entries :].view(kind),
                aligned(1 + len(dials.numbers), wide).view(kind),
            )
            self._rooms.append(room)

        thread_map(work, self._shares(len(log_k)))
        require_finite(u, log_k)
        return u

    def solve_each(self, diagonals: Floats, couplings: Floats, sides: Floats) -> None:
        rows = self.entries + 2 * diagonals.shape[1] + couplings.shape[1]

        def work(part: slice) -> None:
            room = aligned(rows, self.entries <= _MOST_WIDE_ENTRIES)
            matrices = (np.ascontiguousarray(each[part]) for each in (diagonals, couplings))
            cholesky.solve_each(
                self.plan, *matrices, sides[part], room[: self.entries], room[self.entries :]
            )

        if couplings.shape[1] == 0:
            sides /= diagonals[:, None]
        else:
            thread_map(work, self._shares(len(sides)))

    def _shares(self, count: int) -> list[slice]:
        # Starting threads costs more than a little work saves.
        parts = threads() if count * self.entries > 2e6 else 1
        return [part for part in split(count, parts, LANES) if part.stop > part.start]
