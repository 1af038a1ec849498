"""Time and memory against cells and ranks.

    python benchmarks/scale.py cells | ranks | million | cube | hanford CASES

CASES holds hanford, hanford-4x and hanford-16x, each with a case.toml.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import box_case, run
from scipy.sparse.linalg import spsolve
from scipy_pickle import Square

PICKLE = "[pickle]\nn_xi = 200\nn_eta = 200\nensemble = 1000\nrefine = false\n"


def cells(scratch: Path) -> None:
    """PICKLE on growing squares, and the cost of each stage as a power of the cells."""
    sides, seconds = (64, 128, 256), []
    for side in sides:
        measured = run(box_case(scratch, [side, side], PICKLE), ranks=2, threads=1)
        seconds.append(measured.summary["seconds"])
        print(measured, flush=True)
    for stage in (stage for stage, last in seconds[-1].items() if last > 0.5):
        power = np.polyfit(2 * np.log(sides), np.log([each[stage] for each in seconds]), 1)[0]
        print(f"{stage}: {seconds[-1][stage]:.1f} s × (cells / 65,536)^{power:.2f}")


def ranks(scratch: Path) -> None:
    """PICKLE on 256 × 256 cells beside SciPy's solver, then on more ranks."""
    case = box_case(scratch, [256, 256], PICKLE)
    system = Square(256).system(np.loadtxt(scratch / "truth.csv", delimiter=",", skiprows=1)[:, 2])
    started = time.perf_counter()
    for _ in range(30):
        spsolve(*system)
    each = (time.perf_counter() - started) / 30
    plain = run(case)
    print(
        f"{plain}\n    as long as {plain.wall / each:.0f} calls of spsolve, at {each:.3f} s",
        flush=True,
    )
    print(f"this machine runs two small matrix loops {_two_core_gain():.2f} times as fast as one")
    one = None
    for count in (1, 2, 4):
        measured = run(case, ranks=count, threads=1)
        one = one or measured
        share = (max(measured.peaks) - measured.imports) / (one.peaks[0] - one.imports)
        speed = one.summary["seconds"]["total"] / measured.summary["seconds"]["total"]
        print(
            f"{measured}\n    speed-up {speed:.2f} (whole process {one.wall / measured.wall:.2f}); "
            f"beyond {measured.imports:.0f} MB of imports, {share:.2f} of one rank's memory",
            flush=True,
        )


def _two_core_gain() -> float:
    """The ceiling on any speed-up, which a shared host lowers."""
    loop = "import numpy; a = numpy.ones((400, 400))\nfor _ in range(1000): a @ a"
    seconds = []
    for count in (1, 2):
        started, environment = time.perf_counter(), os.environ | {"OMP_NUM_THREADS": "1"}
        jobs = [
            subprocess.Popen([sys.executable, "-c", loop], env=environment) for _ in range(count)
        ]
        for job in jobs:
            job.wait()
        seconds.append(time.perf_counter() - started)
    return 2 * seconds[0] / seconds[1]


def million(scratch: Path) -> None:
    print(run(box_case(scratch, [1024, 1024]), "--method", "ckle-map"))


def cube(scratch: Path) -> None:
    print(run(box_case(scratch, [48, 48, 48], samples=(50, 100)), "--method", "ckle-map"))


def hanford(_scratch: Path) -> None:
    runs = []
    for name in ("hanford", "hanford-4x", "hanford-16x"):
        runs.append(run(Path(sys.argv[2]) / name / "case.toml"))
        print(runs[-1], flush=True)
    first, last = (each.summary["seconds"]["total"] for each in runs[::2])
    print(f"time grows as cells^{np.log(last / first) / np.log(16):.2f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cells, ranks, million, cube, hanford)}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        parts[sys.argv[1]](Path(folder))
