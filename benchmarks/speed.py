"""Small cases beside plain SciPy, as ratios within one run.

    python benchmarks/speed.py [--rounds N] [--brief] [CASE.toml ...]

A case must be set up as the paper's are. By default one is made for each of the paper's kernels.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import Measured, box_case, run

PAPER = "[pickle]\nn_xi = {}\nn_eta = {}\nensemble = 5000\ngamma = 1e-6\nrefine = false\n"


def baseline(case: Path, method: str) -> dict:
    started = time.perf_counter()
    script = Path(__file__).with_name("scipy_pickle.py")
    printed = subprocess.run(
        [sys.executable, script, case, method], check=True, capture_output=True
    )
    return json.loads(printed.stdout) | {"wall": time.perf_counter() - started}


def typical(case: Path, *words: object, ranks: int | None = None) -> Measured:
    """The run of three with the median time."""
    runs = [run(case, *words, ranks=ranks) for _ in range(3)]
    return sorted(runs, key=lambda each: each.summary["seconds"]["total"])[1]


def report(title: str, theirs: list[dict], ours: list[Measured]) -> None:
    """Each stage's median times over the rounds, and the median and range of their ratio."""
    error, peak = ours[0].error("relative_l2"), max(max(each.peaks) for each in ours)
    print(f"{title}: error {error:.4f} (SciPy {theirs[0]['error']:.4f}), {peak:.0f} MB a rank")
    slow = [each["seconds"] | {"whole process": each["wall"]} for each in theirs]
    fast = [each.summary["seconds"] | {"whole process": each.wall} for each in ours]
    for stage in (stage for stage in slow[0] if stage in fast[0]):
        times = np.array([[each[stage] for each in rounds] for rounds in (slow, fast)])
        first, second = np.median(times, axis=1)
        least, median, most = np.quantile(times[0] / times[1], [0, 0.5, 1])
        ratios = f"{median:6.1f}× ({least:.1f} to {most:.1f})"
        print(f"  {stage:14} {first:7.3f} s {second:7.3f} s {ratios}", flush=True)


def reuse(case: Path, folder: Path, *words: str) -> None:
    subprocess.run(
        [sys.executable, "-m", "fem_pickle", "prepare", case, "--out", folder, *words],
        check=True,
        capture_output=True,
    )
    first, again = (
        typical(case, *words, *more).summary["seconds"]["total"]
        for more in ((), ("--prepared", folder))
    )
    print(f"  prepared       {first:7.3f} s {again:7.3f} s {first / again:6.1f}×")


def main(scratch: Path) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", type=Path)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--brief", action="store_true", help="without ranks, H1 MAP and reuse")
    options = parser.parse_args()
    cases = options.cases or [
        box_case(scratch / "gaussian", [32, 32], PAPER.format(100, 100), "gaussian"),
        box_case(scratch / "matern52", [32, 32], PAPER.format(100, 100)),
        box_case(
            scratch / "matern32", [32, 32], PAPER.format(300, 200), "matern32", 0.1, (200, 50)
        ),
    ]
    for number, case in enumerate(cases):
        # A machine's speed drifts, so the programs take turns.
        theirs, on_threads, on_ranks, default, direct = [], [], [], [], []
        for _ in range(options.rounds):
            on_threads.append(typical(case))
            theirs.append(baseline(case, "pickle"))
            default.append(typical(case, "--set", "pickle={}"))
            direct.append(typical(case, "--method", "ckle-map"))
            on_ranks += [] if options.brief else [typical(case, ranks=2)]
        report(f"{case.parent.name}, the default", theirs, default)
        seconds = [
            [each.summary["seconds"]["total"] for each in runs] for runs in (default, direct)
        ]
        print(f"  {np.median(np.divide(*seconds)):.2f} times as long as ckle-map")
        report(f"{case.parent.name}, the paper's settings", theirs, on_threads)
        if options.brief:
            continue
        report(f"{case.parent.name}, the same on 2 ranks", theirs, on_ranks)
        ours = typical(case, "--method", "map")
        report(f"{case.parent.name}, H1 MAP", [baseline(case, "map")], [ours])
        print(f"{case.parent.name}, first run and reuse: the paper's settings, then the defaults")
        reuse(case, scratch / f"paper-{number}")
        reuse(case, scratch / f"defaults-{number}", "--set", "pickle={refine=false}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
