"""Made-up cases, and ways to run the command line."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array
from typer.testing import CliRunner

import fem_pickle as fp
from fem_pickle.api.case import set_up
from fem_pickle.cli.arguments import app
from fem_pickle.fields.covariances.operators import DenseCovariance
from fem_pickle.fields.kernels import Kernel
from fem_pickle.grid.meshing import box_arrays, mesh_from_arrays
from fem_pickle.inversion.prior.selection import resolve_prior

TESTS = Path(__file__).parent
DATA = TESTS / "data"
MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
LEFT_TO_RIGHT = (fp.Dirichlet("left", 1.0), fp.Dirichlet("right", 0.0))
KERNEL = Kernel("matern52", 1.0, (0.25,))
ROUGH = Kernel("matern32", 1.0, (0.15,))
KNOWN = fp.Prior(kernel="matern52", length=0.25, std=1.0, mean=0.0)


def box(*counts, comm=MPI.COMM_WORLD, warp=None):
    points, cells = box_arrays([0] * len(counts), [1] * len(counts), counts)
    return mesh_from_arrays(comm, points if warp is None else warp(points), cells)


def skew(points):
    """Keeps the unit box, and bends the cells within."""
    return points + 0.06 * np.prod(np.sin(2 * np.pi * points), axis=1, keepdims=True)


def draw_field(points, kernel=KERNEL, seed=0):
    return DenseCovariance(kernel, points).draw([np.random.default_rng(seed)])[0]


def order(remainder):
    """The rate at which a Taylor remainder falls with its step."""
    steps = 1e-2 / 2.0 ** np.arange(4)
    return np.polyfit(np.log(steps), np.log([np.linalg.norm(remainder(h)) for h in steps]), 1)[0]


@dataclass
class Site:
    problem: fp.Diffusion
    data: fp.Observations
    log_k: np.ndarray
    u: np.ndarray

    def invert(self, method=None, prior=KNOWN, **options):
        return fp.invert(self.problem, self.data, method, prior, reference=self.log_k, **options)

    def posed(self, prior=KNOWN):
        """The inverse problem, a context for it, and the conditioned prior."""
        problem, context = posed(self.problem, self.data, prior)
        return problem, context, resolve_prior(problem, context, True)


def posed(problem, data, prior=KNOWN, seed=0):
    with set_up(fp.Case(problem, data, fp.CkleMap(), prior, seed, None, [])) as parts:
        return parts[:2]


def site(problem=None, *, log_k=None, samples=(15, 20), noise=None, seed=0, kernel=KERNEL):
    """Samples of a drawn or given field, and of u in every state."""
    problem = problem or fp.Diffusion(box(16, 16), LEFT_TO_RIGHT)
    points, random = problem.centroids, np.random.default_rng([seed, 1])
    log_k = draw_field(points, kernel, seed) if log_k is None else log_k
    states = problem.solve_states(log_k)
    direct, wells = (
        random.choice(np.flatnonzero(~problem.fixed), n, replace=False) for n in samples
    )
    heads = [
        fp.Samples(
            points[wells], u[wells] + (noise or 0) * random.standard_normal(len(wells)), noise
        )
        for u in states
    ]
    tests = dict(zip(problem.experiments, heads[1:], strict=True))
    data = fp.Observations(fp.Samples(points[direct], log_k[direct]), heads[0], tests)
    return Site(problem, data, log_k, states[0])


def calm_to_wild(seed=0):
    """The std rises from 0.2 at the bottom to 1.6 at the top."""
    problem = fp.Diffusion(box(20, 20), LEFT_TO_RIGHT)
    stds = 0.2 * 8 ** problem.centroids[:, 1]
    log_k = stds * draw_field(problem.centroids, ROUGH, seed)
    return site(problem, log_k=log_k, samples=(30, 80), seed=seed)


def resolved(estimate):
    return estimate.summary["settings"]["prior"]


def error(estimate, norm="rmse"):
    return estimate.summary["errors"]["log_k"][norm]


def kriging_error(estimate, norm="rmse"):
    return estimate.summary["errors"]["kriging"]["log_k"][norm]


def write_table(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), "%.15g", ",", header=header, comments="")


BOX_CASE = """\
[mesh]
box = [[0, 0], [1, 1]]
cells = [{cells}, {cells}]
[[boundary]]
where = "left"
dirichlet = 1.0
[[boundary]]
where = "right"
dirichlet = 0.0
[observations]
log_k = {{ file = "log_k.csv" }}
u = {{ file = "u.csv" }}
[reference]
file = "truth.csv"
"""
PRIOR_KEYS = '[prior]\nkernel = "matern52"\nlength = 0.25\nstd = 1.0\nmean = 0.0\n'
SMALL_PICKLE = "[pickle]\nn_xi = 40\nn_eta = 40\nensemble = 400\n"


def write_case(folder, keys=PRIOR_KEYS + SMALL_PICKLE, cells=16):
    folder.mkdir(parents=True, exist_ok=True)
    made = site(fp.Diffusion(box(cells, cells, comm=MPI.COMM_SELF), LEFT_TO_RIGHT))
    for name, samples in (("log_k", made.data.log_k), ("u", made.data.u)):
        write_table(folder / f"{name}.csv", "x,y,value", samples.points, samples.values)
    write_table(folder / "truth.csv", "x,y,log_k,u", made.problem.centroids, made.log_k, made.u)
    (folder / "case.toml").write_text(BOX_CASE.format(cells=cells) + keys)
    return folder / "case.toml"


def read_cells(folder, name="cells.csv"):
    return np.genfromtxt(Path(folder) / name, delimiter=",", names=True)


def read_summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def cli(*words):
    """The command line within this process."""
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


def command(*words, ranks=None):
    launcher = [] if ranks is None else [MPIEXEC, "-n", str(ranks)]
    return [*launcher, sys.executable, *map(str, words)]


def launch(*words, ranks=None, status=0):
    """Python in a new process, or in several. A hang fails by its time limit."""
    paths = str(TESTS), str(TESTS.parent), os.environ.get("PYTHONPATH")
    done = subprocess.run(
        command(*words, ranks=ranks),
        capture_output=True,
        text=True,
        timeout=240,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths))},
        check=False,
    )
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done


def with_any_inflows(model, size):
    """The model with inflows to five patches, which overlap and together hold every cell."""
    random, cells = np.random.default_rng(0), len(model.parameters.cells)
    spread = np.eye(5)[random.integers(4, size=cells)] + np.outer(
        np.arange(cells) % 2, np.eye(5)[4]
    )
    return model.with_inflows(csr_array(spread / spread.sum(0)), size * random.normal(size=(5, 3)))
