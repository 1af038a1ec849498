"""MODFLOW models: the accuracy and CPU time of forward runs, and two calibrations.

    python benchmarks/modflow.py forward MODELS [--mf6 PROGRAM]
    python benchmarks/modflow.py freyberg MODELS [--beside CASE.toml]
    python benchmarks/modflow.py perturbed MODELS/shellmound [--length 6000] [--alike]

Each folder of MODELS holds a simulation, and MODFLOW's heads and flows in expected.npz.
"""

import argparse
import csv
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fem_pickle as fp
from fem_pickle.fields.kernels import Kernel
from fem_pickle.fields.square_root import covariance_root
from fem_pickle.inversion.posterior.validation import rms


def weigh(*command: object, folder: Path | None = None) -> tuple[float, float]:
    """The CPU seconds and the peak GB of a process, which must end well."""
    child = subprocess.Popen(list(map(str, command)), cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"{command} failed.")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6


def run(case: Path, out: Path) -> tuple[float, float]:
    return weigh(sys.executable, "-m", "fem_pickle", "run", case, "--out", out)


def forward(options: argparse.Namespace, scratch: Path) -> None:
    for folder in sorted(path.parent for path in options.path.glob("*/expected.npz")):
        started, expected = time.process_time(), np.load(folder / "expected.npz")
        try:
            model = fp.Modflow(folder / "mfsim.nam")
        except fp.InputError as error:
            print(f"{folder.name}: {str(error).partition(': ')[2].partition('. ')[0]}")
            continue
        found, seconds = model.solve(), time.process_time() - started
        rows = np.abs(found.times[:, None] - expected["times"]).argmin(axis=0)
        heads = np.abs(found.heads[rows] - expected["heads"][:, model.layout.nodes]).max()
        flows = {key[5:]: expected[key] for key in expected if key.startswith("flow_")}
        gaps = [np.abs(found.budget[name][rows] - each).max() for name, each in flows.items()]
        share = max(gaps) / np.abs(list(flows.values())).max()
        line = f"{folder.name}: heads {heads:.0e}, flows {share:.0e}, {seconds:.1f} s"
        if options.mf6:
            copy = shutil.copytree(folder, scratch / folder.name, copy_function=shutil.copyfile)
            copy.chmod(0o755)
            line += f", {seconds / weigh(options.mf6, folder=copy)[0]:.2f} times MODFLOW's"
        print(line, flush=True)


def freyberg(options: argparse.Namespace, scratch: Path) -> None:
    folder = options.path / "freyberg-pest"
    seconds = run(folder / "case.toml", scratch / "out")[0]
    with (
        (folder / "forecasts.csv").open() as given,
        (scratch / "out/predictions.csv").open() as own,
    ):
        for truth, row in zip(csv.DictReader(given), csv.DictReader(own), strict=True):
            numbers = ", ".join(f"{key} {float(row[key]):.5g}" for key in list(row)[1:5])
            print(f"{row['name']}: {numbers}; truth {truth['truth']}")
    print(f"{seconds:.1f} s with its report")
    if options.beside:
        print(f"{seconds / run(options.beside, scratch / 'other')[0]:.2f} times {options.beside}")


def perturbed(options: argparse.Namespace, scratch: Path) -> None:
    """200 heads with noise of 0.05, at random cells and ends of periods, and no settings."""
    model, random = fp.Modflow(options.path / "mfsim.nam"), np.random.default_rng(options.seed)
    layout = model.layout
    root = covariance_root(Kernel("matern32", 0.7, (options.length,)), layout.centres)
    fields = random.standard_normal((layout.shape[0], root.shape[1])) @ root.T
    log_k = model.log_k + fields[layout.layers * (not options.alike), layout.places]
    truth, cells = model.solve(log_k), random.choice(len(log_k), 200, replace=False)
    periods = random.integers(len(truth.times), size=200)
    heads = truth.heads[periods, cells] + random.normal(0, 0.05, 200)
    table = np.c_[layout.nodes[cells] + 1, truth.times[periods], heads]
    np.savetxt(scratch / "u.csv", table, "%.10g", ",", header="node,time,value", comments="")
    (scratch / "case.toml").write_text(
        f"modflow.simulation = '{options.path.absolute() / 'mfsim.nam'}'\n"
        "observations.u = { file = 'u.csv', std = 0.05 }"
    )
    seconds, peak = run(scratch / "case.toml", scratch / "out")
    print(f"{seconds:.0f} s, {peak:.1f} GB")
    for name, each in (("as given", model), ("calibrated", fp.Modflow(scratch / "out/modflow"))):
        errors = rms(each.log_k - log_k), rms(each.solve().heads - truth.heads)
        print("{}: RMSE of log_k {:.3f}, of all heads {:.3f}".format(name, *errors))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {part.__name__: part for part in (forward, freyberg, perturbed)}
    parser.add_argument("part", choices=parts)
    parser.add_argument("path", type=Path)
    parser.add_argument("--mf6", type=Path, help="the program, to time it on a copy")
    parser.add_argument("--beside", type=Path, help="another case to time")
    parser.add_argument("--length", type=float, default=6000.0)
    parser.add_argument("--alike", action="store_true", help="one field for all layers")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        parts[options.part](options, Path(scratch))


if __name__ == "__main__":
    main()
