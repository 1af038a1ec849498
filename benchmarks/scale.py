"""Time and memory against cells and ranks.

    python benchmarks/scale.py cells | ranks | million | cube | multilevel | hanford CASES
    python benchmarks/scale.py against CHECKOUT CASE.toml ...

CASES holds hanford, hanford-4x and hanford-16x, each with a case.toml. CHECKOUT is the folder of
another version of this repository.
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
    # A shared host's speed drifts, so the counts take turns.
    rounds = [
        (_two_core_gain(), *(run(case, ranks=count, threads=1) for count in (1, 2)))
        for _ in range(3)
    ]
    for gain, one, two in rounds:
        speed = one.summary["seconds"]["total"] / two.summary["seconds"]["total"]
        print(
            f"{one}\n{two}\n    speed-up {speed:.2f} (whole process {one.wall / two.wall:.2f}); "
            f"two plain matrix loops gain {gain:.2f}"
        )
    for measured in (two, run(case, ranks=4, threads=1)):
        share = (max(measured.peaks) - measured.imports) / (one.peaks[0] - one.imports)
        print(
            f"{len(measured.peaks)} ranks: peak {max(measured.peaks):.0f} MB, which beyond "
            f"{measured.imports:.0f} MB of imports is {share:.2f} of one rank's"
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


def against(_scratch: Path) -> None:
    """The two versions take turns, for as many rounds as fit into a minute."""
    for case in map(Path, sys.argv[3:]):
        for checkout in (sys.argv[2], None):  # compiles their kernels
            run(case, "--method", "kriging", checkout=checkout)
        rounds = [(run(case, checkout=sys.argv[2]), run(case))]
        while len(rounds) < min(5, 60 / rounds[0][0].wall):
            rounds.append((run(case, checkout=sys.argv[2]), run(case)))
        times = [
            [(each.summary["seconds"]["total"], each.wall) for each in pair] for pair in rounds
        ]
        total, wall = np.median([np.divide(*pair) for pair in times], axis=0)
        theirs, ours = rounds[-1]
        print(
            f"{theirs}\n{ours}\n    {total:.2f} times as fast (whole process {wall:.2f}), at "
            f"{ours.error() / theirs.error():.3f} of the error",
            flush=True,
        )


def multilevel(scratch: Path) -> None:
    """The two ensembles on 128 × 128 cells, for three seeds."""
    case = box_case(scratch, [128, 128], "[pickle]\nrefine = false\n")
    for seed in range(3):
        plain, levels = (
            run(case, "--set", f"seed={seed}", "--set", f"pickle.covariance={name}")
            for name in ("ensemble", "multilevel")
        )
        times = [
            [each.summary["seconds"][n] for n in ("ensemble", "total")] for each in (plain, levels)
        ]
        stage, total = np.divide(*times)
        print(
            f"{plain}\n{levels}\n    {levels.summary['settings']['pickle']['levels']}\n"
            f"    ensemble {stage:.1f} times as fast (total {total:.1f}), at "
            f"{levels.error() / plain.error():.3f} of the error",
            flush=True,
        )


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (cells, ranks, million, cube, hanford, against, multilevel)
    }
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        parts[sys.argv[1]](Path(folder))
