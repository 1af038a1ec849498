"""The package's multifrontal LU against SuperLU and MUMPS, by the CPU time of whole runs.

    python benchmarks/lu.py MODELS/freyberg-pest/case.toml MODELS/shellmound/mfsim.nam [--rounds 3]

A case file is inverted without its report. A MODFLOW simulation is read and run forward once.
Each run is a process of its own on one thread, in which a library stands in for the numeric
kernels of `fem_pickle.numerics.lu`. The libraries get every help that the package's LU has: the
pattern is analysed once, and SuperLU is also tried in the package's own elimination order. The
caller checks each factor with one solve, which a library that pivots would not need, so that solve
is taken off their time.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import weakref
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import fem_pickle as fp
from fem_pickle.base.arrays import Floats

type Solve = Callable[[Floats, bool], Floats]  # of sides as columns, and whether to transpose


def superlu(ordering: str) -> Callable[[sparse.csr_array, object], Solve]:
    """Return a function that factors by SuperLU, with the options of the package's own fallback."""

    def factor(matrix: sparse.csr_array, _pattern: object) -> Solve:
        from scipy.sparse.linalg import splu

        options = {"diag_pivot_thresh": 0.01, "relax": 1, "panel_size": 4}
        factors = splu(matrix.tocsc(), ordering, options={"SymmetricMode": True}, **options)
        return lambda sides, transposed: factors.solve(sides, "T" if transposed else "N")

    return factor


class Mumps:
    """A factor by MUMPS. One that is dropped hands its analysis on to the next of its pattern."""

    idle: dict[object, list[tuple[Any, Any]]] = defaultdict(list)  # noqa: RUF012

    def __init__(self, matrix: sparse.csr_array, pattern: object) -> None:
        from petsc4py import PETSc

        self.petsc = PETSc
        csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
        if self.idle[pattern]:
            stored, self.pc = self.idle[pattern].pop()
            stored.setValuesCSR(*csr)
            stored.assemble()
        else:
            stored = PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)
            self.pc = PETSc.PC().create(PETSc.COMM_SELF)
            self.pc.setType("lu")
            self.pc.setFactorSolverType("mumps")
        self.pc.setOperators(stored)
        self.pc.setUp()
        weakref.finalize(self, self.idle[pattern].append, (stored, self.pc))

    def __call__(self, sides: Floats, transposed: bool) -> Floats:
        factor = self.pc.getFactorMatrix()
        given = self.petsc.Mat().createDense(
            sides.shape, array=np.asfortranarray(sides), comm=self.petsc.COMM_SELF
        )
        found = given.duplicate()
        factor.setMumpsIcntl(9, int(not transposed))
        factor.matSolve(given, found)
        solutions = found.getDenseArray().copy()
        given.destroy()
        found.destroy()
        return solutions


LIBRARIES = {
    "SuperLU": superlu("MMD_AT_PLUS_A"),
    "SuperLU, same order": superlu("NATURAL"),
    "MUMPS": Mumps,
}


def substitute(library: str, counts: dict[str, float]) -> None:
    """Put a library behind `numerics.lu`, before any module that uses it is imported."""
    from fem_pickle.numerics.lu import fronts, kernels

    analyse, patterns, solvers, unchecked = fronts.analyse, {}, {}, set()

    def analyse_and_permute(matrix: sparse.csr_array) -> fronts.Fronts:
        plan = analyse(matrix)
        numbers = np.arange(1, matrix.nnz + 1)
        numbered = sparse.csr_array((numbers, matrix.indices, matrix.indptr), matrix.shape)
        permuted = numbered[plan.order][:, plan.order]
        permuted.sort_indices()
        patterns[id(plan)] = plan, permuted  # the plan is kept, so that its id stays its own
        return plan

    def factorise(plan: fronts.Fronts, entries: Floats, factor: Floats, _work: Floats) -> None:
        pattern = patterns[id(plan)][1]
        csr = entries[pattern.data - 1], pattern.indices, pattern.indptr
        solvers[id(factor)] = LIBRARIES[library](sparse.csr_array(csr, pattern.shape), id(plan))
        weakref.finalize(factor, solvers.pop, id(factor), None)
        unchecked.add(id(factor))
        counts["factors"] += 1

    def solve_many(_plan: fronts.Fronts, factor: Floats, x: Floats, transposed: bool) -> None:
        started = time.process_time()
        x[:] = solvers[id(factor)](x, transposed)
        if id(factor) in unchecked:
            unchecked.remove(id(factor))
            counts["checks"] += time.process_time() - started

    fronts.analyse, kernels.factorise, kernels.solve_many = (
        analyse_and_permute,
        factorise,
        solve_many,
    )
    kernels.solve_one = lambda plan, factor, x: solve_many(plan, factor, x[:, None], False)


def run_here(path: Path, library: str, out: Path) -> None:
    """Make one run in this process, and leave its result and its counts in `out`."""
    import mpi4py.MPI  # noqa: F401

    counts = {"factors": 0.0, "checks": 0.0}
    if library in LIBRARIES:
        substitute(library, counts)
    if path.suffix == ".toml":
        from fem_pickle.cli.arguments import app

        if app(["run", str(path), "--out", str(out / "run"), "--no-report"], standalone_mode=False):
            raise SystemExit(f"The run of {path} failed.")
        result = np.genfromtxt(out / "run/cells.csv", delimiter=",", names=True)["log_k"]
    else:
        result = fp.Modflow(path).solve().heads
    counts["seconds"] = time.process_time() - counts["checks"]
    np.save(out / "result.npy", result)
    (out / "counts.json").write_text(json.dumps(counts))


def measure(path: Path, library: str) -> tuple[dict[str, float], Floats]:
    """Return the counts and the result (log_k, or the heads) of one run in a new process."""
    with tempfile.TemporaryDirectory() as out:
        subprocess.run(
            [sys.executable, __file__, str(path), "--here", library, out],
            env=os.environ | {"OMP_NUM_THREADS": "1"},
            stdout=subprocess.DEVNULL,
            check=True,
        )
        return json.loads(Path(out, "counts.json").read_text()), np.load(Path(out, "result.npy"))


def compare(path: Path, rounds: int) -> None:
    """Print each library's median CPU time as a multiple of the package's, in alternating runs."""
    runs = [{name: measure(path, name) for name in ("own", *LIBRARIES)} for _ in range(rounds)]
    print(f"{path}: {statistics.median(run['own'][0]['seconds'] for run in runs):.1f} s")
    for name in LIBRARIES:
        ratio = statistics.median(
            run[name][0]["seconds"] / run["own"][0]["seconds"] for run in runs
        )
        counts, result = runs[0][name]
        difference = np.nanmax(np.abs(result - runs[0]["own"][1]))
        print(
            f"    {name}: {ratio:.2f} times as long, with {counts['factors']:.0f} factors; "
            f"the results differ by {difference:.0e}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="+", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--here", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        run_here(options.paths[0], options.here[0], Path(options.here[1]))
        return
    for path in options.paths:
        compare(path, options.rounds)


if __name__ == "__main__":
    main()
