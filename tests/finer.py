"""A small site whose ground is finer than its mesh, with heads read at points, with noise."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from helpers import box
from scipy.ndimage import gaussian_filter

import fem_pickle as fp

CELLS, FINER, RECHARGE, NOISE = 14, 3, 20.0, 0.01
PUMP = fp.Well([0.45, 0.55], -3.0)
WATCH = (np.array([29, 15]) + 0.5) / (CELLS * FINER)
PREDICTIONS = (
    fp.Prediction("outflow", flow="right"),
    fp.Prediction("head", u=WATCH),
    fp.Prediction("drawdown", u=WATCH, sources=[PUMP], change=True),
)


def problem_of(left=60.0, recharge=RECHARGE, cells=CELLS, wells=()):
    sides = [fp.Dirichlet("left", left), fp.Dirichlet("right", 50.0)]
    return fp.Diffusion(box(cells, cells), sides, [fp.Recharge(recharge), *wells])


@dataclass(frozen=True)
class FineSite:
    data: fp.Observations
    log_k: np.ndarray  # the means over the model's cells
    true_predictions: dict

    def case(self, method=None, prior=None, problem=None, **changes):
        parts = problem or problem_of(), replace(self.data, **changes), method or fp.CkleMap()
        return fp.Case(*parts, prior or fp.Prior(), 0, self.log_k, [])

    def heads(self, change):
        return replace(self.data.u, values=change(self.data.u.values))


@cache
def fine_site(std=1.0, facies=False):
    side, random = CELLS * FINER, np.random.default_rng(5)
    waves = [gaussian_filter(random.standard_normal((side, side)), width) for width in (1, 4)]
    log_k = std * (0.45 * waves[0] / waves[0].std() + 0.9 * waves[1] / waves[1].std()).ravel()
    log_k = np.sign(waves[1] - np.median(waves[1])).ravel() if facies else log_k
    fine, pumped = problem_of(cells=side), problem_of(cells=side, wells=[PUMP])
    u, wells = fine.solve_states(log_k)[0], random.choice(side**2, 50, replace=False)
    points, heads = fine.centroids[wells], u[wells] + NOISE * random.standard_normal(50)
    data = fp.Observations(fp.Samples(points[:18], log_k[wells[:18]]), fp.Samples(points, heads))
    watch, last = 15 * side + 29, slice(side - 1, None, side)
    truths = {
        "outflow": 2 * np.exp(log_k[last]) @ (50 - u[last]),
        "head": u[watch],
        "drawdown": pumped.solve_states(log_k)[0, watch] - u[watch],
    }
    return FineSite(
        data, log_k.reshape(CELLS, FINER, CELLS, FINER).mean(axis=(1, 3)).ravel(), truths
    )
