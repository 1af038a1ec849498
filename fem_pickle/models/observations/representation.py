"""A mesh cannot show what happens within a cell. This representation error is sized here."""

from abc import abstractmethod

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.models.interface import ForwardModel
from fem_pickle.models.observations.operator import ObservationOperator

# Ground finer than the cells scales a drawdown, and far more so shifts it in time: the wells of one
# test agree on k much better than on storage (Meier, Carrera and Sánchez-Vila, 1998).
_OF_DRAWDOWN, _OF_DELAY = 0.2, 2.0


class AcrossCells(ForwardModel):
    """This base class derives `change_across_cell` from the differences of u around each place."""

    operator: ObservationOperator

    @abstractmethod
    def differences(self, values: Floats) -> Floats:
        """Return each observation's change towards each side of its cell, over a cell's width."""

    def change_across_cell(self, values: Floats) -> Floats:
        """Return about |∇u| × the cell's size, which stays above zero at a well or a divide."""
        cells = self.parameters.cells
        across = np.sqrt(cells.dim * np.mean(self.differences(values) ** 2, axis=1))
        if not self.operator.are_drawdowns.any():
            return across
        there, everywhere = self.linearise(values), self.parameters.join(np.ones(len(cells)))
        # A drawdown that k does not just scale comes sooner with it, as it would with less storage.
        sizes, delays = there.predicted, there.predicted + there.jvp(everywhere)
        further = np.hypot(_OF_DRAWDOWN * sizes, _OF_DELAY * delays)
        return np.hypot(across, further * self.operator.are_drawdowns)
