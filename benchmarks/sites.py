"""Accuracy, error bars and predictions on ground that is finer than the mesh.

python benchmarks/sites.py [--seeds N] [--method NAME]
"""

import argparse
from dataclasses import replace

import numpy as np
from drawn_sites import CELLS, FINER, KINDS, LEFT, RIGHT, SIZE, Site, draw_site, problem_of

import fem_pickle as fp

METHODS = {"pickle": fp.Pickle(), "ckle-map": fp.CkleMap()}


def questions(site: Site, seed: int) -> tuple[list[fp.Prediction], list[float]]:
    """Two flows, two heads and two drawdowns, with their values in the fine ground."""
    fine = problem_of(site.recharge, finer=FINER, wells=site.missing_wells)
    inside = np.flatnonzero((np.abs(fine.centroids / SIZE - 0.5) < 0.4).all(axis=1))
    pump, *cells = np.random.default_rng(seed).choice(inside, 5, replace=False)
    well = fp.Well(fine.centroids[pump], -0.2 * site.recharge * np.prod(SIZE))
    u = fine.values(fine.solve(site.fine_log_k))
    with_well = problem_of(site.recharge, finer=FINER, wells=(*site.missing_wells, well))
    pumped = with_well.values(with_well.solve(site.fine_log_k))
    k, rows = np.exp(site.fine_log_k).reshape(-1, FINER * CELLS[0]), u.reshape(-1, FINER * CELLS[0])
    asked = [fp.Prediction(f"flow {side}", flow=side) for side in ("left", "right")]
    truths = [2 * k[:, 0] @ (LEFT - rows[:, 0]), 2 * k[:, -1] @ (RIGHT - rows[:, -1])]
    for n, cell in enumerate(cells):
        point = fine.centroids[cell]
        scenario = {"sources": [well], "change": True} if n >= 2 else {}
        asked.append(
            fp.Prediction(f"{'drawdown' if scenario else 'head'} {n}", u=point, **scenario)
        )
        truths.append(pumped[cell] - u[cell] if scenario else u[cell])
    return asked, truths


def measure(kind: str, seed: int, method: str) -> tuple[list[float], dict[str, bool]]:
    """The RMSE, kriging's, both coverages and any alarm; and whether each interval holds."""
    site = draw_site(kind, seed)
    asked, truths = questions(site, seed)
    problem = problem_of(site.recharge)
    case = fp.Case(
        problem,
        site.data,
        METHODS[method],
        fp.Prior(),
        0,
        site.log_k,
        [],
        predictions=asked,
        reference_u=site.u,
    )
    estimate = case.run()
    errors = estimate.summary["errors"]
    kriged = replace(case, method=fp.Kriging(), predictions=()).run().summary["errors"]
    figures = [each["log_k"]["rmse"] for each in (errors, kriged)]
    figures += [errors[name]["coverage_95"] for name in ("log_k", "u")]
    found = zip(estimate.predictions.values(), truths, strict=True)
    held = {each.name: each.low <= truth <= each.high for each, truth in found}
    return [*figures, len(estimate.summary["contradictions"]) > 0], held


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first", type=int, default=10, help="the first seed")
    parser.add_argument("--method", choices=METHODS, default="pickle")
    options = parser.parse_args()
    print("| Ground | RMSE | Kriging | Ahead | log_k | u | Flows | Heads | Drawdowns | Alarms |")
    for kind in KINDS:
        runs = [measure(kind, options.first + n, options.method) for n in range(options.seeds)]
        figures = np.array([run[0] for run in runs])
        rmse, kriging, log_k, u, _ = np.median(figures, axis=0)
        cells = [
            kind,
            f"{rmse:.2f}",
            f"{kriging:.2f}",
            f"{np.sum(figures[:, 0] < figures[:, 1])}/{len(runs)}",
        ]
        cells += [f"{log_k:.0%}", f"{u:.0%}"]
        for sort in ("flow", "head", "drawdown"):
            held = [
                holds for run in runs for name, holds in run[1].items() if name.startswith(sort)
            ]
            cells.append(f"{sum(held)}/{len(held)}")
        print("|", " | ".join([*cells, f"{figures[:, 4].sum():.0f}"]), "|", flush=True)


if __name__ == "__main__":
    main()
