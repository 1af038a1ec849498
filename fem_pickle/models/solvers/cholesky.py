"""Small and medium matrices are solved by sparse Cholesky, with one matrix in each SIMD lane."""

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.models.solvers.interface import Assemble, Solve, SymmetricSolver
from fem_pickle.numerics.cholesky import kernels
from fem_pickle.numerics.cholesky.symbolic import Plan
from fem_pickle.numerics.cores import thread_map, threads
from fem_pickle.numerics.ranks import blocks, split
from fem_pickle.numerics.simd import LANES, aligned

# Eight lanes halve the bookkeeping of a small factor. A large one gains nothing for the memory.
_MOST_WIDE_ENTRIES = 50_000
# The matrices that are assembled at once hold about so many numbers, which stay in the cache.
_AT_ONCE = 2**17


class BatchedCholesky(SymmetricSolver):
    """The ordering and the symbolic analysis in `plan` serve every matrix."""

    name = "batched"
    thread_safe = True

    def __init__(self, plan: Plan, links: int) -> None:
        self.plan, self._links = plan, links
        self.entries = int(plan.first_entry[-1])
        self.is_wide = self.entries <= _MOST_WIDE_ENTRIES
        # Workspaces are reused, since the first touch of new memory costs as much as filling it.
        self.workspaces: list[Floats] = []

    def factor(self, diagonal: Floats, couplings: Floats) -> Solve:
        factor = np.empty(self.entries)
        parts = (np.require(part, float, ["C", "W"]) for part in (diagonal, couplings))
        kernels.factorise(self.plan, *parts, factor)

        def solve(sides: Floats) -> Floats:
            sides = np.require(sides, float, ["C", "W"])
            out = np.empty_like(sides)

            def work(part: slice) -> None:
                workspace = aligned(len(diagonal), wide=part.stop - part.start > LANES)
                kernels.solve_many(self.plan, factor, sides[part], out[part], workspace)

            thread_map(work, self.thread_shares(len(sides)))
            return out

        return solve

    def solve_members(self, members: Floats, assemble: Assemble, out: Floats) -> None:
        rows = 2 * out.shape[2] + self._links

        def work(part: slice) -> None:
            workspace = self.workspace(rows)
            factor, vectors = workspace[: self.entries], workspace[self.entries :]
            for some in blocks(part.stop - part.start, 2 * LANES * (1 + _AT_ONCE // LANES // rows)):
                sides = out[part][some]
                diagonals, couplings, sides[:] = assemble(members[part][some])
                if self._links == 0:
                    sides /= diagonals[:, None]
                    continue
                matrices = map(np.ascontiguousarray, (diagonals, couplings))
                kernels.solve_each(self.plan, *matrices, sides, factor, vectors)
            self.workspaces.append(workspace)

        thread_map(work, self.thread_shares(len(members)))

    def release_memory(self) -> None:
        self.workspaces.clear()

    def workspace(self, rows: int) -> Floats:
        """Return lanes for a factor and at least so many more rows. Put it back after use."""
        try:
            found = self.workspaces.pop()
        except IndexError:
            found = np.empty(0)
        needed = self.entries + rows
        return found if len(found) >= needed else aligned(needed, self.is_wide)

    def thread_shares(self, count: int) -> list[slice]:
        """Split so many solves among the threads, unless starting them would cost more."""
        parts = threads() if count * self.entries > 2e6 else 1
        return [part for part in split(count, parts, LANES) if part.stop > part.start]
