"""Large matrices are solved by PETSc's KSP, each on one rank or on a group of ranks.

The kind "direct" is MUMPS, or PETSc's own factorisation without it. The kind "multigrid" is CG with
GAMG, or GMRES if the matrix is not symmetric. PETSc's options have the prefix `flow_`.
"""

import weakref

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError, SolveError
from fem_pickle.models.solvers.interface import Assemble, Factor, Solve, SymmetricSolver
from fem_pickle.numerics.partition import Partition
from fem_pickle.numerics.petsc import allow_any_thread_count
from fem_pickle.numerics.ranks import blocks


class PetscSolver(SymmetricSolver):
    """`group` spreads the unknowns over the ranks that share a solve."""

    def __init__(self, links: Ints, name: str, for_members: str, group: Partition) -> None:
        self.name, self._for_members, self.group = name, for_members, group
        if name == "direct" and group.comm.size > 1 and not PETSc.Sys.hasExternalPackage("mumps"):
            raise InputError(
                "This PETSc lacks MUMPS: set solver.kind = 'multigrid' to share solves."
            )
        size, count = group.size, links.shape[1]
        number = np.empty(size, dtype=np.int64)
        number[np.concatenate(group.regions)] = np.arange(size)
        ends = np.hstack([np.tile(np.arange(size), (2, 1)), links, links[::-1]])
        # Each stored entry remembers its place in the concatenation (diagonal, couplings).
        sources = np.concatenate([np.arange(size + count), size + np.arange(count)])
        start = sum(map(len, group.regions[: group.comm.rank]))
        rows, columns = number[ends[0]] - start, number[ends[1]]
        own = (rows >= 0) & (rows < len(group.cells))
        keys, entries = np.unique(rows[own] * size + columns[own], return_inverse=True)
        self._to_entries = sparse.csr_array(
            (np.where(sources[own] < size, 1.0, -1.0), (entries, sources[own])),
            shape=(len(keys), size + count),
        )
        starts = np.searchsorted(keys, np.arange(len(group.cells) + 1) * size)
        self._pattern = starts.astype(PETSc.IntType), (keys % size).astype(PETSc.IntType)
        # A KSP keeps its ordering and analysis, so one that is no longer used is reused.
        self._idle: dict[str, list[PETSc.KSP]] = {name: [], for_members: []}

    def factor(self, diagonal: Floats, couplings: Floats) -> Solve:
        ksp = self._set_up(self.name, diagonal, couplings)

        def solve(sides: Floats) -> Floats:
            counts = self.group.comm.allgather(len(sides))
            local = _solve(ksp, self.group.to_local(sides))
            if len(counts) == 1:
                return local
            pieces = self.group.comm.alltoall(np.split(local, np.cumsum(counts)[:-1]))
            whole = np.empty(sides.shape)
            for cells, piece in zip(self.group.regions, pieces, strict=True):
                whole[:, cells] = piece
            return whole

        weakref.finalize(solve, self._idle[self.name].append, ksp)
        return solve

    def solve_members(self, members: Floats, assemble: Assemble, out: Floats) -> None:
        comm = self.group.comm
        for owner, count in enumerate(comm.allgather(len(members))):
            for member in range(count):
                shared = comm.bcast(members[member] if owner == comm.rank else None, root=owner)
                (diagonal,), (couplings,), (sides,) = assemble(shared[None])
                ksp = self._set_up(self._for_members, diagonal, couplings)
                solved = self.group.gather(_solve(ksp, self.group.own(sides)))
                self._idle[self._for_members].append(ksp)
                if owner == comm.rank:
                    out[member] = solved

    def release_memory(self) -> None:
        while self._idle[self._for_members]:
            self._idle[self._for_members].pop().destroy()

    def _set_up(self, kind: str, diagonal: Floats, couplings: Floats) -> PETSc.KSP:
        values = self._to_entries @ np.concatenate([diagonal, couplings])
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
        return _new_ksp(matrix, kind, is_symmetric=True)


def factor_by_petsc(matrix: sparse.csr_array, kind: str) -> Factor:
    """Factor any matrix on this rank. Its transpose is set up only if it is needed."""
    ksps: dict[bool, PETSc.KSP] = {}

    def solve(sides: Floats, transposed: bool = False) -> Floats:
        if transposed not in ksps:
            own = matrix.T.tocsr() if transposed else matrix
            csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
            held = PETSc.Mat().createAIJ(own.shape, csr=csr, comm=PETSc.COMM_SELF)
            ksps[transposed] = _new_ksp(held, kind, is_symmetric=False)
        return _solve(ksps[transposed], sides)

    return Factor(solve, lambda sides: solve(sides, True), 40 * matrix.nnz)


def _new_ksp(matrix: PETSc.Mat, kind: str, is_symmetric: bool) -> PETSc.KSP:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix("flow_")
    ksp.setOperators(matrix)
    if kind == "direct":
        ksp.setType("preonly")
        ksp.pc.setType("cholesky" if is_symmetric else "lu")
        if PETSc.Sys.hasExternalPackage("mumps"):
            ksp.pc.setFactorSolverType("mumps")
        if is_symmetric and matrix.comm.size == 1 and PETSc.Sys.hasExternalPackage("metis"):
            ksp.pc.setFactorOrdering("metisnd")
    else:
        ksp.setType("cg" if is_symmetric else "gmres")
        ksp.setTolerances(rtol=1e-11, atol=0, max_it=2000)
        ksp.pc.setType("gamg")
    ksp.setFromOptions()
    allow_any_thread_count(ksp)
    return ksp


def _solve(ksp: PETSc.KSP, sides: Floats) -> Floats:
    """Solve for this rank's entries of each row of `sides`."""
    sides, matrix = np.ascontiguousarray(sides, float), ksp.getOperators()[0]
    out = np.zeros_like(sides)
    # KSPMatSolve iterates on one side after another, and tells only how the last one ended.
    for block in blocks(len(sides), max(len(sides), 1) if ksp.getType() == "preonly" else 1):
        sizes = matrix.sizes[0], (PETSc.DECIDE, len(sides[block]))
        known, unknown = (
            PETSc.Mat().createDense(sizes, array=array[block].T, comm=matrix.comm)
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
    return out
