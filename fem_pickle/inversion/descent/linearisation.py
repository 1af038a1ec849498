"""The exact PDE at one log_k: its solution, adjoints and sensitivities."""

from functools import cached_property

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.fields.links import Link
from fem_pickle.inversion.problem import Task
from fem_pickle.numerics.lanes import LANES


class Linearisation:
    """u and its derivatives with respect to the Gaussian field. Every method is collective."""

    def __init__(self, task: Task, link: Link, latent: Floats) -> None:
        self.task, self.link, self.latent = task, link, latent
        self.log_k = link(latent)
        self.u, self._solve = task.solve(self.log_k)
        self.predicted = task.at_wells(self.u)

    @cached_property
    def _forcings(self) -> list[sparse.csr_array]:
        """For each state, the right-hand side that a change of the field causes."""
        jacobians = self.task.problem.network.jacobians(self.u, self.log_k)
        slopes = -self.link.derivative(self.latent)
        for jacobian in jacobians:
            jacobian.data *= slopes[jacobian.indices]
        return jacobians

    @cached_property
    def sensitivities(self) -> Floats:
        """A local stack: the gradient of each sample of u.

        The matrix is symmetric and shared, so one adjoint solve serves a cell in every state. The
        solves are spread over ranks.
        """
        wells, partition = self.task.u, self.task.partition
        cells, cell_of = np.unique(wells.cells, return_inverse=True)
        self.task.journal.count_solves(len(cells))

        def adjoints(rows: Ints) -> Floats:
            sides = np.zeros((len(rows), partition.n_cells))
            sides[np.arange(len(rows)), cells[rows]] = 1
            return self._solve(sides)

        if len(cells) == len(wells) and len(set(wells.states)) == 1:
            forcing = self._forcings[wells.states[0]]
            return partition.build(
                len(wells), lambda rows: adjoints(cell_of[rows]) @ forcing, LANES
            )
        solved = partition.build(len(cells), adjoints, LANES)
        local = np.empty((len(wells), len(partition.cells)))
        for state in np.unique(wells.states):
            rows, forcing = wells.states == state, self._forcings[state]
            local[rows] = partition.map(lambda x, by=forcing: x @ by, solved[cell_of[rows]])  # type: ignore[misc]
        return local

    def pull_back(self, weights: Floats) -> Floats:
        """The gradient of `weights @ predicted`, whole, by one adjoint solve for each state."""
        sides = np.zeros(self.u.shape)
        np.add.at(sides, (self.task.u.states, self.task.u.cells), weights)
        self.task.journal.count_solves(len(sides))
        adjoints = self._solve(sides)
        return np.sum([a @ by for a, by in zip(adjoints, self._forcings, strict=True)], axis=0)

    def push_forward(self, change: Floats) -> Floats:
        """The change of u, of shape (states, cells), for one whole change of the field."""
        self.task.journal.count_solves(len(self.u))
        return self._solve(np.array([forcing @ change for forcing in self._forcings]))

    def responses(self, local: Floats, states: Ints) -> Floats:
        """The changes of u, of shape (fields, states, own cells), for a local stack of changes."""

        def respond(changes: Floats) -> Floats:
            solved = [self._solve((self._forcings[state] @ changes.T).T) for state in states]
            return np.stack(solved, axis=1)

        self.task.journal.count_solves(len(local) * len(states))
        if len(local) == 0:
            return np.empty((0, len(states), local.shape[1]))
        return self.task.partition.map(respond, local, LANES)

    def solve_local(self, local: Floats) -> Floats:
        """The inverse of the matrix times a local stack."""
        self.task.journal.count_solves(len(local))
        return self.task.partition.map(self._solve, local, LANES)
