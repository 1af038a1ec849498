"""The solver for large meshes: PETSc KSP, with each solve on one rank or on a group of ranks."""

import weakref

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError, SolveError
from fem_pickle.models.flow.dials import CERTAIN, Dials
from fem_pickle.models.flow.network import Network
from fem_pickle.models.flow.solvers.interface import Solve, Solver, require_finite
from fem_pickle.numerics.partition import Partition
from fem_pickle.numerics.petsc import allow_any_thread_count
from fem_pickle.numerics.ranks import blocks


class PetscSolver(Solver):
    """Cholesky by MUMPS (or PETSc's own), or CG with GAMG. Its options' prefix is `flow_`."""

    def __init__(self, network: Network, name: str, for_members: str, group: Partition) -> None:
        self.name, self._for_members, self.group = name, for_members, group
        self._has_mumps = PETSc.Sys.hasExternalPackage("mumps")
        if name == "direct" and group.comm.size > 1 and not self._has_mumps:
            raise InputError(
                "This PETSc lacks MUMPS: set solver.kind = 'multigrid' to share solves."
            )
        # Each stored entry remembers its place in the concatenation (diagonal, couplings).
        size, links = network.n_cells, network.cells[:, : network.n_inner]
        number = np.empty(size, dtype=np.int64)
        number[np.concatenate(group.regions)] = np.arange(size)
        ends = np.hstack([np.tile(np.arange(size), (2, 1)), links, links[::-1]])
        sources = np.concatenate(
            [np.arange(size + links.shape[1]), size + np.arange(links.shape[1])]
        )
        start = sum(map(len, group.regions[: group.comm.rank]))
        rows, columns = number[ends[0]] - start, number[ends[1]]
        own = (rows >= 0) & (rows < len(group.cells))
        keys, entries = np.unique(rows[own] * size + columns[own], return_inverse=True)
        self._assemble = sparse.csr_array(
            (np.where(sources[own] < size, 1.0, -1.0), (entries, sources[own])),
            shape=(len(keys), size + links.shape[1]),
        )
        self._pattern = (
            np.searchsorted(keys, np.arange(len(group.cells) + 1) * size).astype(PETSc.IntType),
            (keys % size).astype(PETSc.IntType),
        )
        # A KSP keeps its ordering and analysis, so one that is no longer used is reused.
        self._idle: dict[str, list[PETSc.KSP]] = {name: [], for_members: []}

    def factor(self, diagonal: Floats, couplings: Floats) -> Solve:
        ksp = self._set_up(self.name, diagonal, couplings)

        def solve(sides: Floats) -> Floats:
            counts = self.group.comm.allgather(len(sides))
            local = self._solve_local(ksp, self.group.to_local(sides))
            if len(counts) == 1:
                return local
            pieces = self.group.comm.alltoall(np.split(local, np.cumsum(counts)[:-1]))
            whole = np.empty(sides.shape)
            for cells, piece in zip(self.group.regions, pieces, strict=True):
                whole[:, cells] = piece
            return whole

        weakref.finalize(solve, self._idle[self.name].append, ksp)
        return solve

    def solve_members(
        self, network: Network, values: Floats, out: Floats | None = None, dials: Dials = CERTAIN
    ) -> Floats:
        comm = self.group.comm
        out = np.empty((len(values), *network.inflows.shape)) if out is None else out
        for owner, count in enumerate(comm.allgather(len(values))):
            for member in range(count):
                shared = comm.bcast(values[member] if owner == comm.rank else None, root=owner)
                tuned, field = dials.tuned(network, shared)
                conductances = tuned.conductances(field)
                diagonal = tuned.diagonal(conductances)
                ksp = self._set_up(self._for_members, diagonal, conductances[: network.n_inner])
                level = np.full(network.inflows.shape, tuned.levels.mean())
                sides = self.group.own(tuned.residual(level, field))
                u = level - self.group.gather(self._solve_local(ksp, sides))
                self._idle[self._for_members].append(ksp)
                require_finite(u, field)
                if owner == comm.rank:
                    out[member] = u
        return out

    def rest(self) -> None:
        while self._idle[self._for_members]:
            self._idle[self._for_members].pop().destroy()

    def _set_up(self, kind: str, diagonal: Floats, couplings: Floats) -> PETSc.KSP:
        values = self._assemble @ np.concatenate([diagonal, couplings])
        if self._idle[kind]:
            ksp = self._idle[kind].pop()
            matrix = ksp.getOperators()[0]
            matrix.setValuesCSR(*self._pattern, values)
            matrix.assemble()
            return ksp
        sizes = (len(self.group.cells), self.group.size)
        matrix = PETSc.Mat().createAIJ(
            (sizes, sizes), csr=(*self._pattern, values), comm=self.group.comm
        )
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        ksp = PETSc.KSP().create(self.group.comm)
        ksp.setOptionsPrefix("flow_")
        ksp.setOperators(matrix)
        if kind == "direct":
            ksp.setType("preonly")
            ksp.pc.setType("cholesky")
            if self._has_mumps:
                ksp.pc.setFactorSolverType("mumps")
            if self.group.comm.size == 1 and PETSc.Sys.hasExternalPackage("metis"):
                ksp.pc.setFactorOrdering("metisnd")
        else:
            ksp.setType("cg")
            ksp.setTolerances(rtol=1e-11, atol=0, max_it=2000)
            ksp.pc.setType("gamg")
        ksp.setFromOptions()
        allow_any_thread_count(ksp)
        return ksp

    def _solve_local(self, ksp: PETSc.KSP, sides: Floats) -> Floats:
        sides = np.ascontiguousarray(sides)
        out = np.zeros_like(sides)
        if len(sides) == 0:
            return out
        # KSPMatSolve iterates on one side after another, and tells only how the last one ended.
        for block in blocks(len(sides), len(sides) if ksp.getType() == "preonly" else 1):
            self._solve_block(ksp, sides[block], out[block])
        return out

    def _solve_block(self, ksp: PETSc.KSP, sides: Floats, out: Floats) -> None:
        sizes = (len(self.group.cells), self.group.size), (PETSc.DECIDE, len(sides))
        known, unknown = (
            PETSc.Mat().createDense(sizes, array=array.T, comm=self.group.comm)
            for array in (sides, out)
        )
        ksp.matSolve(known, unknown)
        known.destroy()
        unknown.destroy()
        if ksp.getConvergedReason() < 0:
            raise SolveError(
                f"PETSc's {ksp.pc.getType()} solver failed (reason {ksp.getConvergedReason()}). "
                "Check the scale of log_k, or try another solver.kind."
            )
