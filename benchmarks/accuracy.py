"""Errors on a folder of cases with known fields, beside those of an independent implementation.

    python benchmarks/accuracy.py CASES [PART ...]

The parts are paper, defaults, fitted, auto, facies, noise, hanford, varying, covariances and map.
CASES holds paper/KERNEL-N/{case,paper}.toml, paper/expected.csv and hanford/case.toml.
"""

import csv
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import fem_pickle as fp

KERNELS = ("gaussian", "matern52", "matern32")
ALONE = {"pickle.refine": False}
type Summary = dict[str, Any]


def run(path: Path, overrides: dict | None = None, **changes: Any) -> Summary:
    case = replace(fp.load_case(path, overrides), **changes)
    estimate = fp.invert(case.problem, case.data, case.method, case.prior, reference=case.reference)
    if not estimate.converged:
        print(f"  {path} {overrides or ''} did not converge")
    return estimate.summary


def fields(cases: Path, kernel: str, file: str = "case.toml") -> Iterator[Path]:
    return (folder / file for folder in sorted(cases.glob(f"paper/{kernel}-*")))


def expected(cases: Path, kernel: str, column: str) -> np.ndarray:
    with (cases / "paper/expected.csv").open() as file:
        rows = sorted(csv.DictReader(file), key=lambda row: row["case"])
    return np.array([float(row[column]) for row in rows if row["case"].startswith(kernel)])


def errors(summaries: list[Summary], norm: str = "relative_l2") -> np.ndarray:
    return np.array([summary["errors"]["log_k"][norm] for summary in summaries])


def show(title: str, found: np.ndarray, beside: np.ndarray | None = None) -> None:
    ratio = (
        "" if beside is None else f"  ratio of medians {np.median(found) / np.median(beside):.3f}"
    )
    print(
        f"{title:34} {np.median(found):.4f} ({found.min():.4f} to {found.max():.4f}){ratio}",
        flush=True,
    )


def show_coverage(summaries: list[Summary]) -> None:
    print(f"{'  mean coverage of the 95% band':34} {errors(summaries, 'coverage_95').mean():.3f}")


def show_varying(summaries: list[Summary]) -> None:
    count = sum(summary["settings"]["prior"]["varying_std"] for summary in summaries)
    print(f"  the std varies in {count} of {len(summaries)}")


def paper(cases: Path) -> None:
    for kernel in KERNELS:
        found = errors([run(path) for path in fields(cases, kernel, "paper.toml")])
        show(f"{kernel}, the paper's settings", found, expected(cases, kernel, "pickle_paper"))


def defaults(cases: Path) -> None:
    for kernel in KERNELS:
        runs = [run(path) for path in fields(cases, kernel)]
        unrefined = errors([run(path, ALONE) for path in fields(cases, kernel)])
        show(f"{kernel}, unrefined", unrefined, expected(cases, kernel, "pickle_paper"))
        show(f"{kernel}, refined", errors(runs), expected(cases, kernel, "exact_map"))
        show_coverage(runs)


def fitted(cases: Path) -> None:
    for kernel in KERNELS:
        for title, overrides in (("unrefined", ALONE), ("refined", None)):
            free, known = (
                errors([run(path, overrides, **changes) for path in fields(cases, kernel)])
                for changes in ({"prior": fp.Prior(kernel=kernel)}, {})
            )
            show(f"{kernel}, fitted, {title}", free, known)


def auto(cases: Path) -> None:
    for kernel in KERNELS:
        runs = [run(path, prior=fp.Prior(), method=fp.CkleMap()) for path in fields(cases, kernel)]
        show(f"{kernel}, nothing given", errors(runs), expected(cases, kernel, "exact_map"))
        show_coverage(runs)
        show_varying(runs)
        print("  chosen:", *(summary["settings"]["prior"]["kernel"] for summary in runs))


def covariances(cases: Path) -> None:
    options = {
        "5,000 members": {},
        "moments": {"pickle.covariance": "moments"},
        "100 members": {"pickle.ensemble": 100},
        "100, shrunk": {"pickle.ensemble": 100, "pickle.covariance": "shrinkage"},
    }
    for kernel in KERNELS:
        for title, overrides in options.items():
            runs = [run(path, overrides) for path in fields(cases, kernel, "paper.toml")]
            seconds = np.median([summary["seconds"]["ensemble"] for summary in runs])
            show(f"{kernel}, {title}, {seconds:.3f} s", errors(runs))


def cellwise_map(cases: Path) -> None:
    for kernel in (*KERNELS, "facies"):
        runs = [run(path, method=fp.Map()) for path in fields(cases, kernel)]
        found = errors(runs, "relative_l1" if kernel == "facies" else "relative_l2")
        show(f"{kernel}, H1 MAP", found)
        print(
            f"  largest departure {np.abs(found / expected(cases, kernel, 'map_h1') - 1).max():.2%}"
        )


def facies(cases: Path) -> None:
    runs, baseline = (
        [run(path) for path in fields(cases, "facies")],
        expected(cases, "facies", "map_h1"),
    )
    show("facies, unrefined", errors([each["unrefined"] for each in runs], "relative_l1"), baseline)
    show("facies, refined", errors(runs, "relative_l1"), baseline)


def noise(cases: Path) -> None:
    sets = [[(path, {}) for path in fields(cases, kernel)] for kernel in KERNELS[1:]]
    for title, std, members in zip(
        (*KERNELS[1:], "hanford"), (0.01, 0.01, 0.1), (*sets, hanford_sets(cases, 100)), strict=True
    ):
        runs = []
        for seed, (path, overrides) in enumerate(members):
            data = fp.load_case(path, overrides).data
            heads = data.u.values + std * np.random.default_rng(seed).standard_normal(
                len(data.u.values)
            )
            noisy = replace(data, u=replace(data.u, values=heads, std=std))
            runs.append(run(path, overrides, data=noisy, method=fp.CkleMap()))
        show(f"{title}, noise {std}: RMSE", errors(runs, "rmse"))
        show("  misfit / noise", np.array([each["misfit"]["u"]["rms_over_std"] for each in runs]))
        show_coverage(runs)


def varying(cases: Path) -> None:
    """The Matérn 3/2 fields, times a factor that rises eightfold across the flow."""
    runs: dict[str | bool, list[Summary]] = {"auto": [], False: []}
    for seed, path in enumerate(fields(cases, "matern32")):
        case = fp.load_case(path)
        points, random = case.problem.centroids, np.random.default_rng(seed)
        log_k = 0.2 * 8 ** points[:, 1] * case.reference
        heads = case.problem.values(case.problem.solve(log_k))
        direct, wells = (random.choice(len(points), count, replace=False) for count in (30, 80))
        data = fp.Observations(
            fp.Samples(points[direct], log_k[direct]),
            fp.Samples(points[wells], heads[wells]),
        )
        for choice, found in runs.items():
            prior = fp.Prior(varying_std=choice)
            found.append(
                fp.invert(case.problem, data, fp.CkleMap(), prior, reference=log_k).summary
            )
    show("a varying std over one std", *(errors(found, "rmse") for found in runs.values()))
    for found in runs.values():
        show_coverage(found)
        show_varying(found)


def hanford_sets(cases: Path, samples: int) -> list[tuple[Path, dict]]:
    key = "observations.log_k.file"
    return [(cases / "hanford/case.toml", {key: f"log_k/{samples}-{i}.csv"}) for i in range(10)]


def hanford(cases: Path) -> None:
    for samples in (100, 25):
        sets = hanford_sets(cases, samples)
        runs = [run(*each) for each in sets]
        kriging = np.array([each["errors"]["kriging"]["log_k"]["rmse"] for each in runs])
        unrefined = errors([run(path, keys | ALONE) for path, keys in sets], "rmse")
        show(f"hanford, {samples} samples: kriging", kriging)
        show(f"  unrefined, ahead in {np.sum(unrefined < kriging)} sets", unrefined)
        show("  refined", errors(runs, "rmse"))
        show_coverage(runs)
        show_varying(runs)
        print(f"  largest RMS misfit {max(each['misfit']['u']['rms'] for each in runs):.1e} m")
        show("  seconds", np.array([each["seconds"]["total"] for each in runs]))


PARTS: dict[str, Callable[[Path], None]] = {
    **{part.__name__: part for part in (paper, defaults, fitted, auto, facies, noise, hanford)},
    "varying": varying,
    "covariances": covariances,
    "map": cellwise_map,
}

if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(PARTS):
        sys.exit(__doc__)
    for name in sys.argv[2:] or PARTS:
        PARTS[name](Path(sys.argv[1]))
