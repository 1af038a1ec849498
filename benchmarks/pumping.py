"""Real pumping tests: the classic fits, each test predicted from the others, and a logger's cost.

    python benchmarks/pumping.py [SITE ...]

A site is a folder with wells.csv (name,x,y,radius), tests.csv (test,well,rate) and drawdown.csv
(test,well,time,drawdown). The pumped wells' own readings are left out. With no site, a made-up
logger file of 100,000 rows is compared with 200 of them.
"""

import argparse
import csv
import time
import tracemalloc
from pathlib import Path

import numpy as np
from scipy.special import exp1

import fem_pickle as fp

type Tests = list[fp.Experiment]


def read_site(folder: Path) -> tuple[Tests, dict[str, fp.Samples], list[list[float]]]:
    def rows(name: str) -> list[dict[str, str]]:
        return list(csv.DictReader((folder / name).read_text().splitlines()))

    wells = {row["name"]: row for row in rows("wells.csv")}
    places = {name: [float(row["x"]), float(row["y"])] for name, row in wells.items()}
    tests, drawdown = [], {}
    for test, pumped, rate in (row.values() for row in rows("tests.csv")):
        well = fp.Well([places[pumped]], -float(rate), float(wells[pumped]["radius"] or 0.1))
        own = [r for r in rows("drawdown.csv") if r["test"] == test and r["well"] != pumped]
        times, values = np.array([[r["time"], r["drawdown"]] for r in own], float).T
        tests.append(fp.Experiment(test, [well]))
        drawdown[test] = fp.Samples([places[r["well"]] for r in own], values, times=times)
    return tests, drawdown, [*places.values()]


def classic(folder: Path) -> None:
    tests, drawdown, places = read_site(folder)
    for leakage in ([], [fp.Aquitard(0.0, fp.Uncertain(500.0, factor=10))])[: 1 + (len(tests) < 2)]:
        problem = fp.Groundwater.around_wells(tests, places, leakage, fine=True)
        found = fp.invert(problem, fp.Observations(drawdown=drawdown, errors="given"), fp.Uniform())
        numbers = (f"{name} {each.value:.4g}" for name, each in found.parameters.items())
        print(f"{folder.name}, {'leaky' if leakage else 'confined'}:", ", ".join(numbers))


def left_out(folder: Path) -> None:
    tests, drawdown, places = read_site(folder)
    misses, held = list[float](), list[bool]()
    for name, wanted in drawdown.items() if len(tests) > 1 else ():
        pairs = enumerate(zip(np.asarray(wanted.points), np.asarray(wanted.times), strict=True))
        asked = [fp.Prediction(str(n), experiment=name, drawdown=p, time=t) for n, (p, t) in pairs]
        data = fp.Observations(drawdown={n: each for n, each in drawdown.items() if n != name})
        found = fp.invert(fp.Groundwater.around_wells(tests, places), data, predictions=asked)
        value, low, high = np.array(
            [[p.value, p.low, p.high] for p in found.predictions.values()]
        ).T
        miss, inside = value - wanted.values, (low <= wanted.values) & (wanted.values <= high)
        misses, held = [*misses, *miss], [*held, *inside]
        print(f"  without {name}: RMSE {np.sqrt(np.mean(miss**2)):.4f}, {inside.mean():.0%} held")
    if misses:
        print(f"  pooled: RMSE {np.sqrt(np.mean(np.square(misses))):.4f}, {np.mean(held):.1%} held")


def logger() -> None:
    times, random = np.arange(1, 100_001) * 1e-5, np.random.default_rng(0)
    points = np.array([[30.0, 0], [0, 50], [-20, -20]])
    series = [
        0.2 * exp1(np.square(point).sum() * 1.25e-6 / times)
        + 0.003 * random.standard_normal(len(times))
        + 0.01 * np.sin(1.3 * np.log(times) + n)
        for n, point in enumerate(points)
    ]
    test = fp.Experiment("test", [fp.Well([[0, 0]], -500.0, 0.1)])
    thinned = np.unique(np.geomspace(1, len(times), 200).astype(int)) - 1
    for title, kept in (("warm-up", thinned), ("thinned", thinned), ("whole", slice(None))):
        values, count = np.concatenate([each[kept] for each in series]), len(times[kept])
        samples = fp.Samples(points.repeat(count, axis=0), values, times=np.tile(times[kept], 3))
        data, started = fp.Observations(drawdown={"test": samples}), time.process_time()
        problem = fp.Groundwater.around_wells([test], points)
        found, seconds = fp.invert(problem, data), time.process_time() - started
        tracemalloc.start()
        fp.invert(problem, data)
        peak, storage = tracemalloc.get_traced_memory()[1], found.parameters["aquifer.storage"]
        tracemalloc.stop()
        print(
            f"{title}: {len(values):,} rows, {seconds:.1f} s, {peak / 1e6:.0f} MB, storage "
            f"{storage.value:.3g} ± {storage.std:.2g}, median std of log_k "
            f"{np.median(problem.values(found.log_k_std)):.3f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sites", type=Path, nargs="*")
    sites = parser.parse_args().sites
    for site in sites:
        classic(site)
        left_out(site)
    if not sites:
        logger()
