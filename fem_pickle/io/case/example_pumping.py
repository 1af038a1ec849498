"""Write the example of `fem-pickle init --pumping-test`: two tests with synthetic drawdowns.

The drawdowns are computed on a mesh that is finer than the case's own.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.io.case.example import begin_example
from fem_pickle.io.results.files import write_rows
from fem_pickle.models.binding.predictions import predictor
from fem_pickle.models.groundwater.conditions import Aquifer, Experiment, Series, Well
from fem_pickle.models.groundwater.problem import Groundwater
from fem_pickle.models.observations.data import Prediction

_FILES = ("case.toml", "PW1.csv", "PW2.csv", "PW2-rates.csv", "true-values.csv")
_WELLS = {
    "PW1": (0, 0),
    "PW2": (60, 25),
    "OW1": (12, 6),
    "OW2": (-25, 15),
    "OW3": (20, 35),
    "OW4": (50, -10),
}
_MINUTES = np.unique(np.round(np.r_[np.geomspace(0.5, 720, 45), 125:200:10, 365:460:10], 1))
_DAY = 1440
_STEPS = np.array([[0, -400], [120, -700], [360, 0]])
_K, _STORAGE, _NOISE = 250.0, 2e-3, 0.003


def write_pumping_test(directory: Path) -> None:
    """Write the example's case and tables, on one rank. Refuse to overwrite."""
    begin_example(directory, _FILES, "example_pumping.toml")
    write_rows(directory / "PW2-rates.csv", ["time (min)", "rate (m3/d)"], _STEPS.tolist())
    steps = Series(_STEPS[:, 0] / _DAY, _STEPS[:, 1])
    tests = [
        Experiment("PW1", [Well([_WELLS["PW1"]], -600, 0.1)]),
        Experiment("PW2", [Well([_WELLS["PW2"]], steps, 0.1)]),
        Experiment("planned", [Well([(25, -20)], -900, 0.1)]),
    ]
    problem = Groundwater.around_wells(
        tests, [*_WELLS.values()], aquifer=Aquifer(storage=_STORAGE), fine=True, comm=MPI.COMM_SELF
    )
    random = np.random.default_rng(1)
    model, values = problem.forward(_draw_log_k(problem.centroids, random), [1.0])

    def drawdowns(test: str, asked: list[tuple[str, float]]) -> Floats:
        every = [
            Prediction(str(n), experiment=test, drawdown=_WELLS[well], time=minute / _DAY)
            for n, (well, minute) in enumerate(asked)
        ]
        return predictor(problem, model, every).simulate(values).predicted

    for test in ("PW1", "PW2"):
        asked = [(well, minute) for well in _WELLS if well != test for minute in _MINUTES.tolist()]
        read = np.round(drawdowns(test, asked) + _NOISE * random.standard_normal(len(asked)), 3)
        rows = [[w, *_WELLS[w], t, s] for (w, t), s in zip(asked, read.tolist(), strict=True)]
        write_rows(
            directory / f"{test}.csv", ["name", "x", "y", "time (min)", "drawdown (m)"], rows
        )
    planned = round(float(drawdowns("planned", [("OW3", 360)])[0]), 3)
    truths = [["k", _K], ["aquifer.storage", _STORAGE], ["OW3 after six hours", planned]]
    write_rows(directory / "true-values.csv", ["name", "value"], truths)


def _draw_log_k(points: Floats, random: np.random.Generator) -> Floats:
    """Draw log_k as a sum of random cosines, with a std of 0.7 and a length of about 20 m."""
    waves = random.standard_normal((400, 2)) / np.sqrt(random.chisquare(3, (400, 1)) / 3) / 20
    phases = points @ waves.T + random.uniform(0, 2 * np.pi, 400)
    return np.log(_K) + 0.7 * np.sqrt(2 / 400) * np.cos(phases).sum(axis=1)
