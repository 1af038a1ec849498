"""Draw the example's true field, and solve it on a mesh with 16 times the case's cells."""

from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.io.case import example_valley as valley
from fem_pickle.io.case.reader import read_case
from fem_pickle.models.binding.predictions import predictor
from fem_pickle.models.observations.data import Prediction

# The true scalar parameters. The case states them roughly, as a modeller would know them.
_PARAMETERS = {"boundary.1.dirichlet": 42.0, "source.0.rate": 4e-9}
_MEAN, _STD, _LENGTH = -5.3, 0.9, 900.0
_WAVES = 600


@dataclass(frozen=True)
class Truth:
    """This holds the example's true values, free of noise."""

    log_k: Floats  # the mean over each of the case's cells, as is u
    u: Floats
    heads: Floats  # at the wells
    sampled_log_k: Floats
    river_flow: float
    values: dict[str, float]  # of the scalar parameters and the predictions


def draw_truth(
    case: Path, points: Floats, triangles: Ints, wells: Floats, random: np.random.Generator
) -> Truth:
    """Draw a field, and solve the case on its mesh refined twice. Call this on one rank."""
    with TemporaryDirectory(dir=case.parent) as folder:
        mesh = Path(folder, "fine.msh").absolute()
        valley.write_mesh(mesh, *valley.split(*valley.split(points, triangles)))
        changes: dict[str, object] = {
            "mesh.file": str(mesh),
            "observations": {},
            "reference": None,
            **_PARAMETERS,
        }
        fine = read_case(case, changes, MPI.COMM_SELF)
    problem, names = fine.problem, [f"well {i}" for i in range(len(wells))]
    log_k = _rough_field(problem.centroids - valley.ORIGIN, random)
    asked = [Prediction(name, u=well) for name, well in zip(names, wells, strict=True)]
    asked += [Prediction("river flow", flow="river"), *fine.predictions]
    run = problem.forward_run(log_k)
    read = predictor(problem, run.model, asked).simulate(run.values).predicted
    heads, (river_flow, *predicted) = read[: len(wells)], read[len(wells) :].tolist()
    return Truth(
        log_k.reshape(len(triangles), -1).mean(axis=1),
        run.u[0, 0].reshape(len(triangles), -1).mean(axis=1),
        heads,
        log_k[problem.locate(wells, names)],
        river_flow,
        _PARAMETERS | {each.name: x for each, x in zip(fine.predictions, predicted, strict=True)},
    )


def _rough_field(points: Floats, random: np.random.Generator) -> Floats:
    """Draw log_k with an exponential covariance at these points.

    The randomised spectral method sums random cosines, and so needs no covariance matrix.
    """
    waves = random.standard_normal((_WAVES, 2)) / np.abs(random.standard_normal((_WAVES, 1)))
    total = np.zeros(len(points))
    for wave, phase in zip(waves / _LENGTH, random.uniform(0, 2 * np.pi, _WAVES), strict=True):
        total += np.cos(points @ wave + phase)
    return _MEAN + _STD * np.sqrt(2 / _WAVES) * total
