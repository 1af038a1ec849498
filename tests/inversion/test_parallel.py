"""Real runs under mpiexec. As a script, this file saves what every variant gives."""

import sys
from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from finer import PREDICTIONS, fine_site, problem_of
from helpers import DATA, KNOWN, LEFT_TO_RIGHT, TESTS, box, calm_to_wild, draw_field, launch, site

import fem_pickle as fp
from fem_pickle.grid.meshing import mesh_from_arrays
from fem_pickle.io.meshes.reader import read_mesh

SMALL = fp.Pickle(n_xi=30, n_eta=30, ensemble=200)
UNREFINED = SMALL.model_copy(update={"refine": False})
FREE = KNOWN.model_copy(update={"storage": "matrix-free"})


def square(**options):
    return site(fp.Diffusion(box(16, 16), LEFT_TO_RIGHT, **options))


def triangles():
    file = read_mesh(DATA / "square-1.msh")
    mesh = mesh_from_arrays(MPI.COMM_WORLD, file.points, file.cells)
    tests = [fp.Experiment("p", [fp.Well([0.4, 0.4], -0.5)])]
    return site(fp.Diffusion(mesh, LEFT_TO_RIGHT, [fp.Fixed([0.8, 0.2], 0.2)], tests), noise=0.005)


def facies():
    problem = fp.Diffusion(box(12, 12), LEFT_TO_RIGHT)
    return site(problem, log_k=np.sign(draw_field(problem.centroids)))


def shared(kind):
    return square(solver=fp.SolverSettings(kind=kind, ranks_per_solve=MPI.COMM_WORLD.size))


def unghosted():
    mesh = dolfinx.mesh.create_unit_square(
        MPI.COMM_WORLD, 9, 9, ghost_mode=dolfinx.mesh.GhostMode.none
    )
    return site(fp.Diffusion(mesh, LEFT_TO_RIGHT))


def without_log_k(*counts):
    made = site(fp.Diffusion(box(*counts), LEFT_TO_RIGHT))
    return replace(made, data=replace(made.data, log_k=None))


def gauged(method):
    made, problem = fine_site(), problem_of(62.0, fp.Uncertain(30.0, factor=2))
    flows = [fp.Flow("right", made.true_predictions["outflow"], 1.0)]
    prior = fp.Prior(kernel="exponential", length=0.25) if method.refine else KNOWN
    return replace(made.case(method, prior, problem, flows=flows), predictions=PREDICTIONS).run()


VARIANTS = {
    "defaults": lambda: square().invert(None, fp.Prior()),
    "unrefined": lambda: square().invert(fp.Pickle(refine=False)),
    "the paper's settings": lambda: square().invert(
        UNREFINED.model_copy(update={"gamma": 1e-6, "subsample": 2})
    ),
    "repeated eigenvalues": lambda: without_log_k(16, 16).invert(UNREFINED),
    "a cube's repeated eigenvalues, fft": lambda: without_log_k(7, 7, 7).invert(
        UNREFINED.model_copy(update={"n_xi": 17}), FREE.model_copy(update={"kernel": "gaussian"})
    ),
    "nothing cut": lambda: site(fp.Diffusion(box(4, 4), LEFT_TO_RIGHT), samples=(3, 4)).invert(
        fp.Pickle(refine=False)
    ),
    "fft": lambda: square().invert(UNREFINED, FREE),
    "vecchia, two states": lambda: triangles().invert(UNREFINED, FREE),
    "vecchia, fitted": lambda: triangles().invert(SMALL, fp.Prior(storage="matrix-free")),
    "a varying std": lambda: calm_to_wild().invert(SMALL, fp.Prior()),
    "a varying std, fft": lambda: calm_to_wild().invert(SMALL, fp.Prior(storage="matrix-free")),
    "shrinkage": lambda: square().invert(UNREFINED.model_copy(update={"covariance": "shrinkage"})),
    "facies": lambda: facies().invert(SMALL, fp.Prior(facies=(1, -1))),
    "cokriging": lambda: triangles().invert(fp.Cokriging(ensemble=200)),
    "pilot points": lambda: square().invert(fp.PilotPoints(count=30)),
    "map": lambda: triangles().invert(fp.Map()),
    "mumps on each rank": lambda: square(solver=fp.SolverSettings(kind="direct")).invert(SMALL),
    "mumps shared": lambda: shared("direct").invert(SMALL),
    "multigrid shared": lambda: shared("multigrid").invert(fp.CkleMap(), FREE, uncertainty=False),
    "a copy of the mesh on each rank": lambda: site(
        fp.Diffusion(box(9, 9, comm=MPI.COMM_SELF), LEFT_TO_RIGHT, comm=MPI.COMM_WORLD)
    ).invert(SMALL),
    "finer ground, numbers and a flow": lambda: gauged(SMALL),
    "the same, unrefined": lambda: gauged(UNREFINED),
    "a mesh without ghosts": lambda: unghosted().invert(UNREFINED),
}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    for ranks in (1, 2, 3):
        launch(__file__, folder / f"{ranks}.npz", ranks=ranks)
    return [np.load(folder / f"{ranks}.npz") for ranks in (1, 2, 3)]


@pytest.mark.parametrize(
    "name", [*VARIANTS, "realisations", "randomised pickle", "suggestions", "intervals"]
)
def test_one_two_and_three_ranks_agree(results, name):
    assert np.std(results[0][name]) > 0.1
    for other in results[1:]:
        np.testing.assert_allclose(other[name], results[0][name], atol=1e-5, rtol=0)


@pytest.mark.parametrize("ranks", [2, 5])
def test_fields_cross_between_ranks_unchanged(ranks):
    launch(TESTS / "exchanges.py", ranks=ranks)


def test_more_ranks_than_cells_are_refused():
    script = (
        "from helpers import *\n"
        "data = fp.Observations(fp.Samples([[0.25]], [0.0]))\n"
        "fp.invert(fp.Diffusion(box(2), LEFT_TO_RIGHT), data)"
    )
    assert "3 ranks for 2 cells" in launch("-c", script, ranks=3, status=None).stderr


def test_an_error_on_one_rank_ends_all():
    script = (
        "from helpers import *\n"
        "def fail(stage, *_):\n"
        "    assert MPI.COMM_WORLD.rank == 0 or stage != 'refinement', 'lost a node'\n"
        "site().invert(progress=fail)"
    )
    done = launch("-c", script, ranks=2, status=None)
    assert done.returncode != 0
    assert "Error on rank 1" in done.stderr
    assert "lost a node" in done.stderr


if __name__ == "__main__":
    found = {}
    for name, variant in VARIANTS.items():
        estimate = variant()
        fields = (
            estimate.log_k,
            estimate.u,
            estimate.log_k_std,
            estimate.u_std,
            estimate.unrefined_log_k,
        )
        if estimate.predictions:
            ends = [
                (each.low, each.high)
                for each in (estimate.predictions | estimate.parameters).values()
            ]
            found["intervals"] = np.r_[
                np.ravel(ends), estimate.summary["contradictions"][0]["preferred"]
            ]
        if name == "the same, unrefined":
            found["randomised pickle"] = estimate.realisations(3)
        found[name] = [estimate.problem.values(field) for field in fields if field is not None]
    estimate = shared("direct").invert(fp.CkleMap(), realisations=4)
    found["realisations"], found["suggestions"] = (
        estimate._outcome.realisations,
        estimate.suggest(3).points,
    )
    if MPI.COMM_WORLD.rank == 0:
        np.savez(sys.argv[1], **found)
