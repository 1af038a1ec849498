"""Groundwater problems for the tests, and the textbook solutions that they are held to."""

import numpy as np
from helpers import box
from scipy.integrate import quad
from scipy.special import exp1

import fem_pickle as fp
from fem_pickle.models.binding.observations import bind

U = fp.Uncertain


def theis(r, t, rate, k, storage):
    lag = np.maximum(t, 1e-300)
    return rate / (4 * np.pi * k) * exp1(np.minimum(r**2 * storage / (4 * k * lag), 700))


def hantush(r, t, rate, k, storage, resistance):
    def well_function(u, ratio):
        return quad(lambda y: np.exp(-np.exp(y) - ratio**2 / 4 / np.exp(y)), np.log(u), 7)[0]

    u, ratio = r**2 * storage / (4 * k * t), r / np.sqrt(k * resistance)
    return rate / (4 * np.pi * k) * np.vectorize(well_function)(u, ratio)


def busy_site(bottom=None, start="steady", by_cell=None, scheme="two-point"):
    """With something of each kind, all of it uncertain. It is linear if it has no `bottom`."""
    pumping = fp.Series([0.2, 0.6], [-1.0, -0.3])
    sources = [
        fp.Recharge(U(fp.Series([0, 0.3], [0.5, 1.5]), factor=2)),
        fp.Aquitard(U(2.5, std=0.1), U(4.0, factor=2)),
        fp.Fixed([[0.9, 0.9]], U(2.2, std=0.1)),
        fp.Leakage(
            [[0.1, 0.9], [0.3, 0.9]],
            U(fp.Series([0, 0.5], [2.8, 2.6]), std=0.1),
            U(2.0, factor=2),
            bottom=None if bottom is None else [2.55, 1.0],
            name="river",
        ),
        fp.Well([[0.52, 0.3]], U(pumping, std=0.1), 0.01, skin=U(1.0, std=1)),
    ]
    if bottom is not None:
        sources.append(fp.Drain([[0.7, 0.1], [0.5, 0.7]], U([1.5, 3.5], std=0.1), 1.0))
    test = fp.Well([[0.3, 0.55]], U(-0.6, factor=1.2), 0.02)
    problem = fp.Groundwater(
        box(5, 5),
        [
            fp.Dirichlet("left", U(2.4, std=0.1)),
            fp.Robin("right", 2.0, U(3.0, factor=2), name="east"),
            fp.Flux("bottom", U(0.2, std=0.1)),
        ],
        sources,
        [fp.Experiment("test", [test])],
        aquifer=fp.Aquifer(
            storage=U(0.3, factor=2, each=by_cell),
            bottom=bottom,
            top=None if bottom is None else 3.0,
            specific_yield=None if bottom is None else U(0.2, factor=1.5),
            anisotropy=[1.0, U(0.5, factor=2)],
        ),
        time=fp.Time(start=start, outputs=[0.0, 0.4, 1.0]),
        scheme=scheme,
    )
    points = np.repeat([[0.43, 0.04], [0.52, 0.3], [0.3, 0.55], [0.97, 0.5]], 3, axis=0)
    times = np.tile([0.25, 0.55, 0.9], 4)
    samples = fp.Samples(points, np.ones(12), times=times)
    flows = [fp.Flow(name, 1.0, 0.1, time=0.7) for name in ("river", "east", "source.4")]
    return problem, fp.Observations(u=samples, drawdown={"test": samples}, flows=flows)


def busy_model(**options):
    bound = bind(*busy_site(**options))
    return bound.model, bound.readings.states


def steady_drawdowns():
    """Steady drawdowns under a water table, which compare two states."""
    test, sides = fp.Experiment("test", [fp.Well([[0.3, 0.55]], -0.6)]), [fp.Dirichlet("left", 2.0)]
    problem = fp.Groundwater(
        box(5, 5), sides, [fp.Recharge(1.0)], [test], aquifer=fp.Aquifer(bottom=0)
    )
    read = fp.Samples([[0.43, 0.04], [0.97, 0.5]], [1.0, 1.0])
    bound = bind(problem, fp.Observations(u=read, drawdown={"test": read}))
    return bound.model, bound.readings.states
