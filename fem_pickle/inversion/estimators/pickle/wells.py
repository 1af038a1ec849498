"""Most readings enter PICKLE by conditioning the states, and the others as misfits."""

from dataclasses import dataclass

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.inversion.estimators.members import ObservationMatrix, require
from fem_pickle.inversion.estimators.pickle.residuals import DirectMisfits
from fem_pickle.inversion.problem import InverseProblem
from fem_pickle.models.interface import HasResidual
from fem_pickle.models.observations.data import FIRST_EXPRESSION


@dataclass(frozen=True)
class Wells:
    """This is the observation operator linearised at the mean field, split as PICKLE uses it."""

    states: Ints  # those that are read
    conditions: Bools  # the readings that condition them
    operator: ObservationMatrix  # from those states to those readings, less `offsets`
    offsets: Floats
    direct: DirectMisfits  # the other readings
    scales: Floats  # of the states, as a column
    weights: Floats  # (states, entries): the roots of the inner product's weights

    @classmethod
    def of(cls, problem: InverseProblem, typical: Floats, mean: Floats) -> "Wells":
        """Return the operator for the parameters `mean`, whose states are `typical`. Collective."""
        readings = problem.readings
        states, blocks = np.unique(readings.states, return_inverse=True)
        read = require(problem.model, HasResidual, "pickle").observe(typical, mean)
        on_scalars = abs(read.by_values[readings.rows][:, len(problem.cells) :]).sum(axis=1) > 0
        conditions = (readings.places >= 0) & (readings.components < FIRST_EXPRESSION) & ~on_scalars
        rows = readings.rows[conditions]
        operator = ObservationMatrix(read.by_state[rows], blocks[conditions], len(states))
        scales = problem.states.scale(typical)[states, None]
        return cls(
            states,
            conditions,
            operator,
            read.predicted[rows] - operator.of_whole(typical[states]),
            DirectMisfits(problem, states, ~conditions, problem.scales(typical)),
            scales,
            # Several states enter the inner product each in its own unit.
            np.sqrt(problem.states.weights) / (scales if len(states) > 1 else np.ones((1, 1))),
        )

    def innovation(self, problem: InverseProblem, mean: Floats) -> Floats:
        """Return the conditioning readings less their predictions from the states `mean`."""
        return (
            problem.readings.values[self.conditions] - self.offsets - self.operator.of_whole(mean)
        )
