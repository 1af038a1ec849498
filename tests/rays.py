"""Travel times along straight rays between two boreholes: a model with no mesh and no PDE."""

from mpi4py import MPI

import numpy as np

from fem_pickle.models.digest import digest
from fem_pickle.models.interface import ForwardModel
from fem_pickle.models.spaces import Cells, Number, Parameters, States
from fem_pickle.numerics.partition import Partition


class Rays(ForwardModel):
    """log_k is the log of the slowness. The state holds every ray's time; `read_rays` are read."""

    def __init__(self, read_rays, side=12, comm=MPI.COMM_WORLD):
        depths = (np.arange(side) + 0.5) / side
        points = np.stack(np.meshgrid(depths, depths), axis=-1).reshape(-1, 2)
        ends = points[np.ptp(points, axis=1) < 0.7]  # the depths of a source and a receiver
        along = (np.arange(50 * side) + 0.5) / (50 * side)
        crossed = (side * (ends[:, :1] + np.diff(ends) * along)).astype(int) * side + (
            side * along
        ).astype(int)
        self.lengths = np.array([np.bincount(each, minlength=side**2) for each in crossed])
        self.lengths = self.lengths * np.hypot(1, np.diff(ends)) / len(along)
        self.read_rays, self.delay = read_rays, Number("delay", 0.0, std=0.2)
        cells = Cells(points, np.full(side**2, side**-2.0), np.array([[0.0, 0], [1, 1]]), comm)
        self.parameters = Parameters(cells, (self.delay,))
        self.states = States(
            1, ends, np.ones(len(ends)), Partition(comm, ends), np.zeros(len(ends), bool)
        )

    def linearise(self, values):
        return Times(self, values)

    def fingerprint(self):
        return {"the rays": digest([self.lengths])}


class Times:
    def __init__(self, model, values):
        self.model, slowness = model, np.exp(values[:-1])
        self.states = (model.lengths @ slowness + model.delay.at(values[-1]))[None]
        self.predicted = self.states[0, model.read_rays]
        self.slopes = np.c_[model.lengths * slowness, np.full(len(model.lengths), model.delay.std)]

    def jvp(self, change):
        return self.slopes[self.model.read_rays] @ change

    def vjp(self, weights):
        return weights @ self.slopes[self.model.read_rays]

    def jacobian(self, rows):
        return self.model.parameters.partition.own(self.slopes[self.model.read_rays[rows]])

    def responses(self, changes, states):
        return (changes @ self.slopes.T)[:, None]
