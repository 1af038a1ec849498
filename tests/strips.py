"""A strip of unconfined cells between a held level and a drain, written as laws."""

from mpi4py import MPI

import numpy as np

from fem_pickle.models.spaces import Cells, Number, States
from fem_pickle.models.stepping.history import History, Step
from fem_pickle.models.stepping.knobs import Knobs
from fem_pickle.models.stepping.laws import Coefficient, Law, State, picks, storing
from fem_pickle.models.stepping.model import SteppedModel


def strip(size=12, steps=7):
    """The model, and the state of each reading."""
    every, points, knobs = np.arange(size), np.arange(size)[:, None] + 0.5, Knobs(size)
    near, far, last = every[:-1], every[1:], every[-1:]
    level = Coefficient(5.0, knobs.add_number(Number("level", 5.0, 0.2)))
    root = 0.3 * np.cos(np.outer(every, [0, 0.3, 0.7]))
    porosity = Coefficient(0.2, knobs.add_factors("porosity", root), 0.2)
    links = Law(
        lambda a, b, ka, kb: (a**2 - b**2) / (1 / ka + 1 / kb),
        (State(near), State(far), Coefficient(0.0, near), Coefficient(0.0, far)),
        far,
        near,
    )
    drain = Law(lambda u: -np.maximum(u - 1, 0), (State(last),), last)
    held = Law(lambda value: value, (level,), every[:1])

    def step(n):
        laws, gauges = [links, drain, Law(lambda: 0.02 * n, (), every)], []
        if n:
            rates = (1.0, -1.0) if n == 1 else (1.5, -2.0, 0.5)
            laws.append(
                storing(lambda u, share: share * (u + u**3 / 50), every, (porosity,), rates)
            )
        if n in (0, 2, 5):
            gauges.append(picks(np.array([3, 8]), 1.0, np.array([n, n + 1]) - (n == 5)))
        if n == 3:
            gauges.append(laws[-1].gauge(every, 1.0, np.full(size, 6)))
        return Step(laws, held, gauges)

    cells = Cells(points, np.ones(size), points, MPI.COMM_WORLD)
    history = History(
        np.full(size, 4.0), [*map(step, range(steps))], np.array([steps - 1, 2]), size
    )
    states = States(1, points, np.ones(size), cells.partition, every == 0).repeated(2)
    return SteppedModel(cells, knobs, [history], states, 7, dict), np.zeros(7, int)


def unrolled(make):
    def made():
        model, states = make()
        return model.unrolled(), states

    return made
