"""A strip of unconfined cells between a held level and a drain, written as laws."""

from mpi4py import MPI

import numpy as np

from fem_pickle.models.engines.laws import Law, State, storage_release
from fem_pickle.models.engines.stepped import SteppedModel
from fem_pickle.models.engines.steps import Run, Step
from fem_pickle.models.parameter_map import Coefficient, KroneckerRoot, ParameterMap
from fem_pickle.models.solvers.choice import LinearSolvers
from fem_pickle.models.spaces import Cells, Parameters, ScalarParameter, States


class Strip(SteppedModel):
    def fingerprint(self):
        return {}


def strip(size=12, steps=7):
    """The model, and the state of each reading."""
    every, points, mapping = np.arange(size), np.arange(size)[:, None] + 0.5, ParameterMap(size)
    near, far, last = every[:-1], every[1:], every[-1:]
    level = Coefficient(5.0, mapping.add_scalar(ScalarParameter("level", 5.0, 0.2)))
    root = 0.3 * np.cos(np.outer(every, [0, 0.3, 0.7]))
    porosity = Coefficient(0.2, mapping.add_block("porosity", KroneckerRoot(1, root), False), 0.2)
    links = Law(
        lambda a, b, ka, kb: (a**2 - b**2) / (1 / ka + 1 / kb),
        (State(near), State(far), Coefficient(0.0, near), Coefficient(0.0, far)),
        far,
        near,
    )
    drain = Law(lambda u: -np.maximum(u - 1, 0), (State(last),), last)
    held = Law(lambda value: value, (level,), every[:1])

    def step(n):
        laws, observed = [links, drain, Law(lambda: 0.02 * n, (), every)], []
        if n:
            rates = (1.0, -1.0) if n == 1 else (1.5, -2.0, 0.5)
            laws.append(
                storage_release(lambda u, share: share * (u + u**3 / 50), every, (porosity,), rates)
            )
        if n in (0, 2, 5):
            observed.append(
                Law(lambda u: u, (State(np.array([3, 8])),), np.array([n, n + 1]) - (n == 5))
            )
        if n == 3:
            observed.append(laws[-1].observed(every, 1.0, np.full(size, 6)))
        return Step(laws, held, observed)

    cells = Cells(points, np.ones(size), points, MPI.COMM_WORLD)
    every_step, solvers = [*map(step, range(steps))], LinearSolvers(None, cells.comm)
    run = Run(np.full(size, 4.0), every_step, np.array([steps - 1, 2]), size, solvers)
    model = Strip(mapping, [run], 7)
    model.parameters = Parameters(cells, tuple(mapping.scalars))
    model.states = States(1, points, np.ones(size), cells.partition, every == 0).repeated(2)
    return model, np.zeros(7, int)


def all_at_once(make):
    def made():
        model, states = make()
        return model.all_at_once(), states

    return made
