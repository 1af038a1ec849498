"""Hydraulic tomography in ground that is finer than the mesh: do whole series pay?

Sixteen wells, of which four are pumped in turn and the others read at ten times, with noise. A
fifth test is predicted. The same is done with each series' last reading alone.

    python benchmarks/tomography.py [--seeds 5] [--std 1] [--around-wells]
"""

import argparse
import time

from mpi4py import MPI

import dolfinx
import numpy as np
from scipy.ndimage import gaussian_filter

import fem_pickle as fp
from fem_pickle.base.arrays import Floats

SIDE, CELLS, FINER = 200.0, 40, 4
MEAN, STORAGE, RATE, NOISE = np.log(2e-3), 2e-3, -4e-3, 2e-3
TIMES = np.geomspace(20, 3000, 10)
PUMPED = (0, 3, 12, 15, 5)  # the last is predicted


def aquifer(cells: int, wells: Floats, storage: float | None = None) -> fp.Groundwater:
    corners = [[0, 0], [SIDE, SIDE]]
    mesh = dolfinx.mesh.create_rectangle(
        MPI.COMM_WORLD, corners, [cells, cells], dolfinx.mesh.CellType.quadrilateral
    )
    return fp.Groundwater(
        mesh,
        [fp.Dirichlet(side, 0.0) for side in ("left", "right", "bottom", "top")],
        experiments=tests_at(wells),
        aquifer=fp.Aquifer(storage=storage),
        time=fp.Time(start=0.0, outputs=TIMES if storage else ()),
    )


def tests_at(wells: Floats) -> list[fp.Experiment]:
    return [fp.Experiment(f"W{n}", [fp.Well([wells[n]], RATE, 0.1)]) for n in PUMPED]


def draw_site(seed: int, std: float) -> tuple[Floats, Floats, Floats, np.random.Generator]:
    """The fine log_k as an image, the wells, and the drawdowns (tests, wells, times)."""
    random, side = np.random.default_rng(seed), CELLS * FINER
    waves = [gaussian_filter(random.standard_normal((side, side)), n) for n in (1.5, 8)]
    image = MEAN + std * (0.4 * waves[0] / waves[0].std() + 0.92 * waves[1] / waves[1].std())
    lattice = np.array([[i, j] for i in range(4) for j in range(4)])
    pixels = (side * (0.275 + 0.15 * lattice) + random.uniform(-6, 6, (16, 2))).astype(int)
    wells = (pixels + 0.5) * SIDE / side
    fine = aquifer(side, wells, STORAGE)
    states = fine.solve_states(sample(image, fine.centroids)).reshape(6, len(TIMES), -1)
    cells = [np.linalg.norm(fine.centroids - well, axis=1).argmin() for well in wells]
    return image, wells, -states[1:, :, cells].transpose(0, 2, 1), random


def sample(image: Floats, points: Floats) -> Floats:
    return image[tuple((points / SIDE * len(image)).astype(int).T)]


def score(seed: int, std: float, is_around: bool) -> list[float]:
    image, wells, true, random = draw_site(seed, std)
    read = true + NOISE * random.standard_normal(true.shape)
    others = [np.delete(np.arange(16), n) for n in PUMPED]
    asked = [
        fp.Prediction(f"{n} {t}", experiment=f"W{PUMPED[-1]}", drawdown=wells[n], time=t)
        for n in others[-1]
        for t in TIMES
    ]
    wanted, rows = true[-1, others[-1]].ravel(), []
    means = gaussian_filter(image, FINER / np.sqrt(12))  # as wide as a cell
    for kept in (slice(None), slice(-1, None)):
        drawdown = {
            f"W{n}": fp.Samples(
                np.repeat(wells[own], len(TIMES[kept]), axis=0),
                values[own, kept].ravel(),
                NOISE,
                times=np.tile(TIMES[kept], 15),
            )
            for n, own, values in zip(PUMPED[:4], others, read, strict=False)
        }
        started = time.perf_counter()
        problem = (
            fp.Groundwater.around_wells(tests_at(wells), wells)
            if is_around
            else aquifer(CELLS, wells)
        )
        estimate = fp.invert(problem, fp.Observations(drawdown=drawdown), predictions=asked)
        among = np.abs(problem.centroids / SIDE - 0.5).max(axis=1) < 0.3
        errors = problem.values(estimate.log_k)[among] - sample(means, problem.centroids[among])
        stds, storage = (
            problem.values(estimate.log_k_std)[among],
            estimate.parameters["aquifer.storage"],
        )
        value, low, high = np.array(
            [[p.value, p.low, p.high] for p in estimate.predictions.values()]
        ).T
        seen = wanted > 3 * NOISE
        rows += [
            np.sqrt(np.mean(errors**2)),
            np.mean(np.abs(errors) < 1.96 * stds),
            storage.value / STORAGE - 1,
            storage.low < STORAGE < storage.high,
            np.median(np.abs(value[seen] / wanted[seen] - 1)),
            np.mean((low <= wanted) & (wanted <= high)),
            time.perf_counter() - started,
        ]
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--std", type=float, default=1.0)
    parser.add_argument("--around-wells", action="store_true")
    options = parser.parse_args()
    names = ("RMSE", "covered", "S error", "S held", "fifth", "covered", "seconds")
    print("seed  readings", *(f"{name:>8}" for name in names))
    for seed in range(options.seeds):
        found = np.reshape(score(seed, options.std, options.around_wells), (2, -1))
        for title, row in zip(("series", "last"), found, strict=True):
            print(f"{seed:4}  {title:8}", *(f"{each:8.3f}" for each in row), flush=True)
