"""Flow on linear elements behind the model interface."""

from collections.abc import Hashable

import numpy as np

from fem_pickle.models.flow.diffusion import Diffusion
from fem_pickle.models.flow.freeing import MOST_FREED, certain_numbers
from fem_pickle.models.flow.model import Observed
from fem_pickle.models.flow.probes import Probes, bores
from fem_pickle.models.nodal.model import NodalModel, Sensors
from fem_pickle.models.on_mesh import cells_of
from fem_pickle.models.spaces import Number


class ElementModel(NodalModel):
    """It takes what a `FlowModel` does."""

    def __init__(
        self,
        problem: Diffusion,
        probes: Probes,
        numbers: tuple[Number, ...],
        observed: Observed | None = None,
    ) -> None:
        self.problem, self._probes, self._observed = problem, probes, observed
        keys: dict[int, Hashable] = dict(probes.keys)
        for bore in bores(problem.wiring):
            inside = (probes.points == bore.point).all(axis=1) & (
                (bore.state == 0) | (probes.states == bore.state)
            )
            keys |= dict.fromkeys(np.flatnonzero(inside).tolist(), int(bore.row))
        sensors = Sensors(probes.states, probes.cells, probes.points, 0 * probes.cells, keys)
        super().__init__(
            problem.elements.with_numbers(numbers), sensors, cells_of(problem), problem.fingerprint
        )

    def freed(self) -> "ElementModel | None":
        taken = self.parameters.numbers
        heads = self._observed.values[self._probes.cells >= 0] if self._observed else np.empty(0)
        further = certain_numbers(self.problem.wiring, heads, taken)[:MOST_FREED]
        return ElementModel(self.problem, self._probes, (*taken, *further)) if further else None
