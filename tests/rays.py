"""Travel times along straight rays between two boreholes: a problem with no mesh and no PDE."""

from mpi4py import MPI

import numpy as np

from fem_pickle.models.interface import ForwardModel
from fem_pickle.models.problem import Problem
from fem_pickle.models.spaces import Cells, Parameters, ScalarParameter, States
from fem_pickle.numerics.partition import Partition

SIDE, DELAY = 12, ScalarParameter("delay", 0.0, std=0.2)
DEPTHS = (np.arange(SIDE) + 0.5) / SIDE
# A point is the centroid of a cell, and also the depths of a ray's source and receiver.
POINTS = np.stack(np.meshgrid(DEPTHS, DEPTHS), axis=-1).reshape(-1, 2)
ALONG = (np.arange(50 * SIDE) + 0.5) / (50 * SIDE)
ROWS = (SIDE * (POINTS[:, :1] + np.diff(POINTS) * ALONG)).astype(int)
LENGTHS = np.array([np.bincount(r * SIDE + (SIDE * ALONG).astype(int), None, 144) for r in ROWS])
LENGTHS = LENGTHS * np.hypot(1, np.diff(POINTS)) / len(ALONG)


class Tomography(Problem):
    """log_k is the logarithm of the slowness, and u holds the time of every ray."""

    centroids = POINTS

    def model(self, operator, like=None):
        return Rays(operator.places.cells[operator.place_of], self.comm)


class Rays(ForwardModel):
    def __init__(self, read_rays, comm=MPI.COMM_WORLD):
        cells = Cells(POINTS, np.full(144, 1 / 144), np.array([[0.0, 0], [1, 1]]), comm)
        self.read_rays, self.parameters = read_rays, Parameters(cells, (DELAY,))
        self.states = States(1, POINTS, np.ones(144), Partition(comm, POINTS), np.zeros(144, bool))

    def linearise(self, values):
        return Times(self, values)

    def fingerprint(self):
        return {}


class Times:
    def __init__(self, model, values):
        self.model, slowness = model, np.exp(values[:-1])
        self.states = (LENGTHS @ slowness + DELAY.at(values[-1]))[None]
        self.predicted = self.states[0, model.read_rays]
        self.slopes = np.c_[LENGTHS * slowness, np.full(144, DELAY.std)]

    def jvp(self, change):
        return self.slopes[self.model.read_rays] @ change

    def vjp(self, weights):
        return weights @ self.slopes[self.model.read_rays]

    def jacobian(self, rows):
        return self.model.parameters.partition.own(self.slopes[self.model.read_rays[rows]])

    def responses(self, changes, states):
        return (changes @ self.slopes.T)[:, None]
