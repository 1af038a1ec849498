"""A flow problem with every kind of condition and reading, certain or not."""

from mpi4py import MPI

import numpy as np
from helpers import box, skew

import fem_pickle as fp
from fem_pickle.models.binding.observations import bind
from fem_pickle.models.binding.predictions import predictor

PUMP, BORE = [0.3, 0.6], [0.55, 0.35]
CENTRAL = {
    "boundary.0.dirichlet": 1.0,
    "boundary.1.robin.level": 0.0,
    "boundary.1.robin.conductance": 3.0,
    "boundary.2.flux": 0.2,
    "source.0.rate": 0.3,
    "source.1.level": np.array([0.4, 0.5]),
    "source.1.conductance": np.array([2.0, 1.0]),
    "source.2.value": 0.2,
    "source.3.rate": np.array([-0.2, 0.1]),
    "experiment.0.source.0.rate": -0.5,
}
UNCERTAIN = {
    key: fp.Uncertain(value, **({"factor": 2} if n in (4, 6, 8) else {"std": 0.3}))
    for n, (key, value) in enumerate(CENTRAL.items())
}
PREDICTIONS = [
    fp.Prediction("head", u=[0.4, 0.45]),
    fp.Prediction("base flow", flow="river", experiment="pump"),
    fp.Prediction("drawdown", u=PUMP, sources=[fp.Well(PUMP, -1, 0.01)], change=True),
    fp.Prediction(
        "capture", flow="left", sources=[fp.Recharge(-0.4)], change=True, experiment="pump"
    ),
    fp.Prediction("drain", flow="new", sources=[fp.Leakage(BORE, 0, 5, name="new")], change=True),
    fp.Prediction("pit", u=[0.1, 0.3], sources=[fp.Fixed([0.3, 0.3], -1)], experiment="pump"),
]


def problem_of(values, comm=MPI.COMM_WORLD, added=(), scheme="two-point", **solver):
    west, level, film, flux, recharge, stage, bed, lake, rates, pumping = values.values()
    return fp.Diffusion(
        box(8, 7, warp=skew, comm=comm),
        [fp.Dirichlet("left", west), fp.Robin("right", level, film), fp.Flux("top", flux)],
        [
            fp.Recharge(recharge),
            fp.Leakage([[0.5, 0.1], [0.6, 0.1]], stage, bed, name="river"),
            fp.Fixed([0.8, 0.8], lake, name="lake"),
            fp.Well([BORE, [0.1, 0.1]], rates, [0.002, np.nan]),
            *added,
        ],
        [fp.Experiment("pump", [fp.Well(PUMP, pumping, 0.001, name="bore")])],
        solver=fp.SolverSettings(**solver),
        scheme=scheme,
    )


def model_of(problem):
    beside = [[0.01, 0.4], [0.99, 0.3], [0.4, 0.99], [0.66, 0.8]]
    points = np.r_[np.random.default_rng(0).random((6, 2)), problem.centroids[:2], beside]
    heads = fp.Samples(np.r_[points, [PUMP, BORE]], np.linspace(0, 2, len(points) + 2))
    flows = [fp.Flow(of, 1, 0.1) for of in ("left", "right", "top", "river", "lake", "source.0")]
    flows += [fp.Flow(of, 1, 0.1, "pump") for of in ("left", "bore")]
    return bind(problem, fp.Observations(None, heads, {"pump": heads}, flows=flows)).model


def _with_states(model):
    return model, model.operator.states


def _predictor():
    problem = problem_of(UNCERTAIN)
    return predictor(problem, model_of(problem), PREDICTIONS), None


VARIANTS = {
    "flow": lambda: _with_states(model_of(problem_of(CENTRAL))),
    "uncertain": lambda: _with_states(model_of(problem_of(UNCERTAIN))),
    "elements": lambda: _with_states(model_of(problem_of(UNCERTAIN, scheme="elements"))),
    "petsc": lambda: _with_states(model_of(problem_of(UNCERTAIN, kind="direct"))),
    "all uncertain": lambda: _with_states(model_of(problem_of(CENTRAL)).all_uncertain()),
    "predictor": _predictor,
}
