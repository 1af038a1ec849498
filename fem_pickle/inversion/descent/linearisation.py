"""A linearisation gives the predicted readings and their Jacobian at one point."""

from copy import copy
from functools import cached_property

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.fields.links import Link
from fem_pickle.inversion.problem import InverseProblem
from fem_pickle.models.interface import HasStacks
from fem_pickle.numerics.ranks import split
from fem_pickle.numerics.simd import LANES


class Linearisation:
    """This is the model at parameters link(latent), with its derivatives by `latent`.

    J = ∂predicted/∂latent has the shape (readings, parameters), and includes the link's derivative
    by the chain rule. A local stack holds this rank's entries of several vectors: see `Partition`.
    Every method is collective.
    """

    def __init__(self, problem: InverseProblem, link: Link, latent: Floats) -> None:
        self.problem, self.link, self.latent = problem, link, latent
        self._model = problem.linearise(link(latent))
        self._rows, self._slopes = problem.readings.rows, link.derivative(latent)
        self.states, self.predicted = self._model.states, self._model.predicted[self._rows]

    def posed_as(self, problem: InverseProblem) -> "Linearisation":
        """Return the same point for a problem whose readings have other errors."""
        other = copy(self)
        other.problem = problem
        return other

    def without_last_scalars(self, problem: InverseProblem) -> tuple["Linearisation", Floats]:
        """Return the linear model for a problem that lacks the last scalars, and J by those.

        They are set to zero, to first order. The result has its `sensitivities`, but no solves.
        """
        count, partition, other = len(problem.parameters), self.problem.partition, copy(self)
        is_kept = partition.cells < count
        by_last = np.zeros((len(self._rows), len(self.latent) - count))
        by_last[:, partition.cells[~is_kept] - count] = self.sensitivities[:, ~is_kept]
        by_last = partition.sum(by_last)
        other.problem, other.latent = problem, self.latent[:count]
        other.predicted = self.predicted - by_last @ self.latent[count:]
        other.sensitivities = self.sensitivities[:, : np.count_nonzero(is_kept)]
        return other, by_last

    @cached_property
    def sensitivities(self) -> Floats:
        """Return J as a local stack, of shape (readings, own parameters)."""
        if len(self._rows) == 0:
            return np.empty((0, len(self.problem.partition.cells)))
        return self.sensitivities_of(slice(None))

    def sensitivities_of(self, some: slice) -> Floats:
        """Return some rows of J as a local stack, by the adjoint method."""
        self.problem.count_solves(len(np.unique(self.problem.readings.points[some], axis=0)))
        rows = self._model.jacobian(self._rows[some])
        if not self.link.is_linear:
            rows *= self.problem.partition.own(self._slopes)
        return rows

    def change_across_cell(self) -> Floats:
        """Return how much each reading changes across its cell."""
        self.problem.count_solves(len(self.states))
        found = self.problem.model.change_across_cell(self.link(self.latent))
        return np.broadcast_to(found, len(self._model.predicted))[self._rows]

    def vjp(self, weights: Floats) -> Floats:
        """Return weights @ J, of shape (parameters,), by the adjoint model."""
        self.problem.count_solves(len(self.states))
        of_all = np.bincount(self._rows, weights, len(self._model.predicted))
        return self._slopes * self._model.vjp(of_all)

    def jvp(self, change: Floats) -> Floats:
        """Return J @ change, of shape (readings,), by the tangent linear model."""
        self.problem.count_solves(len(self.states))
        return self._model.jvp(self._slopes * change)[self._rows]

    def jvps(self, local: Floats) -> Floats:
        """Return `jvp` of each row of a local stack, as (changes, readings) on every rank."""
        partition, model = self.problem.partition, self._model
        found = np.empty((len(local), len(self._rows)))
        for chunk in partition.chunks(len(local), LANES):
            if isinstance(model, HasStacks):
                self.problem.count_solves(len(found[chunk]) * len(self.states))
                mine = partition.to_whole(local[chunk], LANES)
                moved = model.jvps(mine if self.link.is_linear else mine * self._slopes)
                found[chunk] = np.concatenate(partition.comm.allgather(moved[:, self._rows]))
            else:
                found[chunk] = [self.jvp(each) for each in partition.gather(local[chunk])]
        return found

    def vjps(self, weights: Floats) -> Floats:
        """Return `vjp` of each row of `weights`, which every rank holds, as a local stack."""
        partition, model = self.problem.partition, self._model
        local = np.empty((len(weights), len(partition.cells)))
        for chunk in partition.chunks(len(weights), LANES):
            if isinstance(model, HasStacks):
                some, comm = weights[chunk], partition.comm
                self.problem.count_solves(len(some) * len(self.states))
                mine = some[split(len(some), comm.size, LANES)[comm.rank]]
                of_all = np.zeros((len(mine), len(self._model.predicted)))
                of_all[:, self._rows] = mine
                local[chunk] = partition.to_local(model.vjps(of_all) * self._slopes)
            else:
                local[chunk] = [partition.own(self.vjp(each)) for each in weights[chunk]]
        return local

    def responses(self, local: Floats, states: Ints) -> Floats:
        """Return the first-order changes of some states for a local stack of changes.

        The result has the shape (changes, states, own entries).
        """
        onto = self.problem.states.partition
        self.problem.count_solves(len(local) * len(states))
        if len(local) == 0:
            return np.empty((0, len(states), len(onto.cells)))

        def respond(changes: Floats) -> Floats:
            return self._model.responses(
                changes if self.link.is_linear else changes * self._slopes, states
            )

        return self.problem.partition.map(respond, local, LANES, onto)
