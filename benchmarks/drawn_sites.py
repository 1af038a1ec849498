"""Sites whose ground is finer than the model's mesh, with heads read at points, with noise."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy.ndimage import gaussian_filter

import fem_pickle as fp
from fem_pickle.grid.meshing import box_arrays, mesh_from_arrays

KINDS = ("rough", "smooth", "layered", "calm", "lenses", "channels")
CELLS, SIZE, FINER = (48, 24), (3600.0, 1800.0), 4
LEFT, RIGHT, HEAD_NOISE = 60.0, 50.0, 0.01


@dataclass
class Site:
    """`log_k` and `u` are the truth's means over the model's cells."""

    fine_log_k: np.ndarray
    recharge: float
    data: fp.Observations
    log_k: np.ndarray
    u: np.ndarray
    missing_wells: tuple = ()  # that the ground has, and the model lacks


def problem_of(
    recharge: object, left: object = LEFT, finer: int = 1, wells: tuple = ()
) -> fp.Diffusion:
    mesh = mesh_from_arrays(MPI.COMM_WORLD, *box_arrays([0, 0], SIZE, [finer * n for n in CELLS]))
    sides = [fp.Dirichlet("left", left), fp.Dirichlet("right", RIGHT)]
    return fp.Diffusion(mesh, sides, [fp.Recharge(recharge), *wells])


def block_means(fine: np.ndarray) -> np.ndarray:
    return fine.reshape(CELLS[1], FINER, CELLS[0], FINER).mean(axis=(1, 3)).ravel()


def draw_ground(kind: str, random: np.random.Generator) -> np.ndarray:
    """log_k in the fine cells, from filtered noise and so from none of the product's kernels."""
    shape = FINER * CELLS[1], FINER * CELLS[0]

    def waves(*widths: float) -> np.ndarray:
        field = gaussian_filter(random.standard_normal([3 * n for n in shape]), widths)
        return (field / field.std())[shape[0] : 2 * shape[0], shape[1] : 2 * shape[1]]

    def cascade(stretch: float = 1.0, power: float = 0.35) -> np.ndarray:
        widths = np.array([0.7, 1.5, 3, 6, 12])
        shares = widths**power / np.linalg.norm(widths**power)
        return sum(
            share * waves(width, stretch * width)
            for share, width in zip(shares, widths, strict=True)
        )

    fields = {
        "rough": lambda: 1.8 * cascade(),
        "smooth": lambda: 1.2 * cascade(power=1.0),
        "layered": lambda: 1.5 * cascade(stretch=3),
        "calm": lambda: 0.25 * cascade(power=0.1),
        "lenses": lambda: 1.3 * np.tanh(3 * waves(5, 9)) + 0.5 * cascade(),
        "channels": lambda: (
            5.0 * (np.abs(waves(7, 25) + 0.1 * cascade()) < 0.4) + 0.9 * cascade() - 2
        ),
    }
    return 3.5 + fields[kind]().ravel()


def draw_site(kind: str, seed: int, wells: int = 80, samples: int = 25, fault: str = "") -> Site:
    """The wells lie at the centres of fine cells, and some also give that cell's log_k.

    The `fault` is none, a "missing well" that takes a third of the recharge, or "typos" in a tenth
    of the heads.
    """
    random = np.random.default_rng([seed, KINDS.index(kind)])
    log_k = draw_ground(kind, random)
    recharge = 40 * np.exp(log_k.mean()) / SIZE[0] ** 2
    missing = ()
    if fault == "missing well":
        missing = (fp.Well(random.uniform(0.2, 0.8, 2) * SIZE, -recharge * np.prod(SIZE) / 3),)
    fine = problem_of(recharge, finer=FINER, wells=missing)
    u, cells = fine.values(fine.solve(log_k)), random.choice(len(log_k), wells, replace=False)
    points, heads = fine.centroids[cells], u[cells] + HEAD_NOISE * random.standard_normal(wells)
    if fault == "typos":
        heads[::10] += random.normal(0, LEFT - RIGHT, len(heads[::10]))
    data = fp.Observations(
        fp.Samples(points[:samples], log_k[cells[:samples]]), fp.Samples(points, heads)
    )
    return Site(log_k, recharge, data, block_means(log_k), block_means(u), missing)
