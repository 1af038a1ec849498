"""Compare with the MODFLOW 6 program, on the tests' models and on simulations written from them.

python scripts/compare_modflow.py PATH/TO/mf6 --random 100
python scripts/compare_modflow.py PATH/TO/mf6 --store tests/data/modflow-results.npz
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import fem_pickle as fp
from fem_pickle.io.modflow.head_file import ends_of_periods
from fem_pickle.io.modflow.writer import write_simulation
from fem_pickle.models.modflow.factors import Factors
from fem_pickle.models.modflow.forward import Solution, solve_whole

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import simulations


def run(program: str, model: fp.Modflow, folder: Path) -> dict[str, np.ndarray] | None:
    """MODFLOW's heads and its net flows by package, or None if it fails."""
    if subprocess.run([program], cwd=folder, capture_output=True).returncode:
        return None
    inputs = model.simulation.inputs
    found = {"heads": np.array([*ends_of_periods(folder / "site.hds", inputs).values()])}
    header = (folder / "site.csv").read_text().splitlines()[0].split(",")
    table = np.loadtxt(folder / "site.csv", delimiter=",", skiprows=1)[inputs.timing.last_steps]
    for title, column in zip(header, table.T, strict=True):
        if "(" in title:
            kind = title.partition("(")[0].lower()
            name = kind.replace("-", "_") if kind.startswith("sto") else f"{kind[:3]}_0"
            found[name] = found.get(name, 0) + column * (1 if title.endswith("_IN") else -1)
    return found


def gaps(ours: Solution, theirs: dict[str, np.ndarray] | None) -> str:
    if theirs is None:
        return "MODFLOW failed"
    heads = np.abs(np.nan_to_num(ours.heads) - np.nan_to_num(theirs["heads"])).max()
    flows = {name: np.abs(flows - theirs[name]).max() for name, flows in ours.budget.items()}
    worst = max(flows, key=flows.__getitem__)
    return f"{'DIFFERS ' * int(heads > 1e-5)}heads {heads:.0e}, {worst} {flows[worst]:.0e}"


def compare(program: str, features: str, seed: int) -> dict[str, np.ndarray] | None:
    with tempfile.TemporaryDirectory() as scratch:
        given, written = Path(scratch, "given"), Path(scratch, "written")
        uncertain = simulations.uncertain_in(features)
        model = fp.Modflow(simulations.build(given, features, seed), uncertain)
        theirs, unknowns = run(program, model, given), model.unknowns(fp.Prior())
        factors = Factors(unknowns.inputs, unknowns.doubts, unknowns.field_root)
        random = np.random.default_rng(seed)
        log_k, scores = (
            random.normal(0, 0.5, n) for n in (len(model.log_k), len(factors.knobs.numbers))
        )
        write_simulation(model.simulation, factors, np.r_[log_k, scores], written)
        changed = gaps(solve_whole(unknowns, log_k, scores), run(program, model, written))
        print(f"{seed} [{features}] {gaps(model.solve(), theirs)}; written: {changed}", flush=True)
    return theirs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program")
    parser.add_argument("--random", type=int, default=0, help="so many mixtures of the features")
    parser.add_argument("--store", type=Path, help="keep MODFLOW's results for the tests")
    options, stored = parser.parse_args(), {}
    for variant, features in simulations.VARIANTS.items():
        found = compare(options.program, features, 0) or {}
        stored |= {f"{variant}/{name}": values for name, values in found.items()}
    if options.store:
        np.savez_compressed(options.store, **stored)
    every = np.array(sorted(set(" ".join(simulations.VARIANTS.values()).split())))
    for seed in range(1, options.random + 1):
        chosen = set(every[np.random.default_rng(seed).random(len(every)) < 0.3])
        chosen = (
            chosen - {"perched", "variablecv"} | {"newton"} if seed % 2 else chosen - {"newton"}
        )
        try:
            compare(options.program, " ".join(sorted(chosen)), seed)
        except fp.InputError as error:
            print(f"{seed} [{' '.join(sorted(chosen))}] refused: {error}")


if __name__ == "__main__":
    main()
