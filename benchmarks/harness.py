"""Made-up cases on boxes, and whole processes timed and weighed."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fem_pickle.numerics.partition import Partition

# Runs the command line, and has each rank note its peak memory, after the imports and at the end.
_WEIGHED = """
import atexit, os, resource, sys
from fem_pickle.cli import arguments
def peak(): return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
def note(path=os.path.join(sys.argv.pop(1), str(os.getpid()))):
    with open(path, "w") as file: print(imported, peak(), file=file)
atexit.register(note)
arguments.load_commands()
imported = peak()
arguments.main()
"""


@dataclass(frozen=True)
class Measured:
    summary: dict[str, Any]
    wall: float
    peaks: list[float]  # MB, for each rank
    imports: float  # MB

    def error(self, norm: str = "rmse") -> float:
        return self.summary["errors"]["log_k"][norm]

    def __str__(self) -> str:
        stages = ", ".join(f"{k} {v:.1f}" for k, v in self.summary["seconds"].items() if v >= 0.05)
        kriging = self.summary["errors"]["kriging"]["log_k"]["rmse"]
        return (
            f"{self.summary['mesh']['cells']} cells, {len(self.peaks)} rank(s) × "
            f"{self.summary['threads']} thread(s): wall {self.wall:.1f} s, "
            f"peak {max(self.peaks):.0f} MB a rank, RMSE {self.error():.3f} "
            f"(kriging {kriging:.3f})\n    {stages}"
        )


def run(
    case: Path,
    *words: object,
    ranks: int | None = None,
    threads: int | None = None,
    checkout: str | None = None,
) -> Measured:
    """`fem-pickle run --no-report`, which must converge. A `checkout` is another version's."""
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    launcher = [] if ranks is None else [mpiexec, "-n", ranks]
    with tempfile.TemporaryDirectory() as notes, tempfile.TemporaryDirectory() as out:
        command = [
            *launcher,
            sys.executable,
            "-P",
            "-c",
            _WEIGHED,
            notes,
            "run",
            case,
            "--out",
            out,
            "--no-report",
            *words,
        ]
        environment = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
        environment |= {"PYTHONPATH": checkout} if checkout else {}
        started = time.perf_counter()
        subprocess.run(
            list(map(str, command)), check=True, env=environment, stdout=subprocess.DEVNULL
        )
        wall = time.perf_counter() - started
        memory = np.array([path.read_text().split() for path in Path(notes).iterdir()], float)
        summary = json.loads((Path(out) / "summary.json").read_text())
    return Measured(summary, wall, memory[:, 1].tolist(), memory[:, 0].max())


def box_case(
    folder: Path,
    counts: list[int],
    keys: str = "",
    kernel: str = "matern52",
    length: float = 0.2,
    samples: tuple[int, int] = (50, 50),
) -> Path:
    """A drawn field on the unit box, with u = 1 left and 0 right, and a known prior."""
    folder.mkdir(parents=True, exist_ok=True)
    arguments = json.dumps([str(folder), counts, kernel, length, samples])
    # In a process of its own, so that this one holds no memory and no MPI.
    subprocess.run([sys.executable, __file__, arguments], check=True)
    (folder / "case.toml").write_text(
        f"mesh = {{ box = {[[0] * len(counts), [1] * len(counts)]}, cells = {counts} }}\n"
        'boundary = [{ where = "left", dirichlet = 1.0 }, { where = "right", dirichlet = 0.0 }]\n'
        'observations = { log_k = "log_k.csv", u = "u.csv" }\nreference = { file = "truth.csv" }\n'
        f'prior = {{ kernel = "{kernel}", length = {length}, std = 1.0, mean = 0.0 }}\n{keys}'
    )
    return folder / "case.toml"


def _write_tables(
    folder: str, counts: list[int], kernel: str, length: float, samples: list[int]
) -> None:
    from mpi4py import MPI

    import fem_pickle as fp
    from fem_pickle.fields.covariances.choice import covariance_builder
    from fem_pickle.fields.kernels import Kernel
    from fem_pickle.grid.meshing import box_arrays, mesh_from_arrays
    from fem_pickle.io.results.files import write_cells

    mesh = mesh_from_arrays(
        MPI.COMM_SELF, *box_arrays([0] * len(counts), [1] * len(counts), counts)
    )
    problem = fp.Diffusion(mesh, [fp.Dirichlet("left", 1.0), fp.Dirichlet("right", 0.0)])
    points, random, truth = (
        problem.centroids,
        np.random.default_rng(0),
        Kernel(kernel, 1.0, (length,)),
    )
    log_k = covariance_builder(points, Partition(problem.comm, points), truth, False)(truth).draw(
        [random]
    )[0]
    fields = {"log_k": log_k, "u": problem.solve_states(log_k)[0]}
    write_cells(Path(folder) / "truth.csv", points, fields)
    for (name, field), count in zip(fields.items(), samples, strict=True):
        cells = random.choice(len(points), count, replace=False)
        write_cells(Path(folder) / f"{name}.csv", points[cells], {"value": field[cells]})


if __name__ == "__main__":
    _write_tables(*json.loads(sys.argv[1]))
