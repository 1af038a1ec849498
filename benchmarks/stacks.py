"""Time one case with this checkout's source under several Pythons, and compare the estimates.

python benchmarks/stacks.py CASES/hanford/case.toml binary/bin/python .venv/bin/python

The runs alternate, after one each that fills the caches. Ratios are to the first Python.
"""

import argparse
import os
import resource
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np


def run(python: str, case: Path, folder: Path, out: Path) -> tuple[float, float]:
    """Return the CPU and the wall seconds of `fem-pickle run`, imports included."""
    variables = os.environ | {
        "PYTHONPATH": str(Path(__file__).resolve().parents[1]),
        "NUMBA_CACHE_DIR": str(folder / "kernels"),
        "PYTHONPYCACHEPREFIX": str(folder / "bytecode"),
        "PYTHONDONTWRITEBYTECODE": "",
    }
    words = python, "-P", "-m", "fem_pickle", "run", case, "--out", out, "--no-report"
    cpu, wall = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.perf_counter()
    subprocess.run(words, env=variables, check=True, stdout=subprocess.DEVNULL)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - cpu, time.perf_counter() - wall


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path)
    parser.add_argument("pythons", nargs="+")
    parser.add_argument("--runs", type=int, default=9)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch, str(n)) for n in range(len(options.pythons))]
        seconds = [
            [
                run(python, options.case, folder, folder / str(count))
                for python, folder in zip(options.pythons, folders, strict=True)
            ]
            for count in range(options.runs + 1)
        ]
        fields = [
            np.genfromtxt(folder / "1/cells.csv", delimiter=",", names=True)["log_k"]
            for folder in folders
        ]
    medians = np.median(seconds[1:], axis=0)
    print("CPU s  ratio  wall s  ratio  largest difference of log_k")
    for python, (cpu, wall), field in zip(options.pythons, medians, fields, strict=True):
        print(
            f"{cpu:5.2f}  {cpu / medians[0, 0]:5.2f}  {wall:6.2f}  {wall / medians[0, 1]:5.2f}  "
            f"{np.abs(field - fields[0]).max():.0e}  {python}"
        )


if __name__ == "__main__":
    main()
