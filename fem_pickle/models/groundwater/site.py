"""A site is all that a groundwater model is built from, checked and placed on its mesh."""

from dataclasses import dataclass, field, replace

import numpy as np

from fem_pickle.base.arrays import Bools, Floats
from fem_pickle.models.digest import contents, digest
from fem_pickle.models.groundwater.aquifer import PlacedAquifer
from fem_pickle.models.groundwater.condition_table import ConditionTable
from fem_pickle.models.groundwater.placement import PlacedCondition
from fem_pickle.models.groundwater.schemes.discretisation import Discretisation, Scheme, discretise
from fem_pickle.models.parameters import Quantity
from fem_pickle.models.solvers.choice import LinearSolvers
from fem_pickle.models.spaces import Cells


@dataclass(frozen=True)
class Site:
    """The site holds the conditions, the aquifer, the time and the numerical choices.

    Attributes:
        start: u in each cell at time 0, or None for a steady state.
        is_around_wells: Whether the mesh's edge only stands in for an aquifer that has none.
        before: The conditions of the steady start, if a scenario changes them at time 0.
    """

    table: ConditionTable
    aquifer: PlacedAquifer
    scheme: Scheme
    solvers: LinearSolvers
    cells: Cells
    experiments: list[str]
    is_in_time: bool
    start: Floats | None
    outputs: Floats
    is_around_wells: bool
    before: ConditionTable | None = None
    _known: dict[bytes, Discretisation] = field(default_factory=dict, init=False, repr=False)

    @property
    def is_linear(self) -> bool:
        """Say whether one matrix holds at all times and heads."""
        switches = any(c.kind == "drain" or c.bottoms is not None for c in self.table.conditions)
        return self.aquifer.bottom is None and not switches and self.before is None

    @property
    def quantities(self) -> list[Quantity]:
        own = [quantity for each in self.table.conditions for quantity in each.quantities]
        return own + self.aquifer.quantities

    def with_source(self, source: PlacedCondition) -> "Site":
        """Return the site with one more source, which acts in all states and from the start."""
        before = self.before and self.before.with_source(source)
        return replace(self, table=self.table.with_source(source), before=before)

    def discretisation(self, has_casing: Bools) -> Discretisation:
        if (key := np.flatnonzero(has_casing).tobytes()) not in self._known:
            self._known[key] = discretise(self.scheme, self.table, has_casing)
        return self._known[key]

    def start_at(self, mesh: Discretisation) -> Floats | None:
        """Return the given start at each node: the mean over its cells, weighted by volume."""
        if self.start is None:
            return None
        nodes, volumes, found = self.scheme.of_cells, self.scheme.volumes, self.start[mesh.cells]
        departures = (self.start[:, None] - found[nodes]) * volumes
        sums = (np.bincount(nodes.ravel(), each.ravel()) for each in (departures, volumes))
        found[: len(self.scheme.points)] += np.divide(*sums)
        return found

    def fingerprint(self) -> dict[str, str]:
        """Return hashes of the inputs. The first two are those that format 1 stored."""
        grid, every = self.table.grid, self.table.conditions
        names = np.array([each.kind for each in every] + self.experiments)
        counts = np.bincount(self.table.added_in, minlength=self.table.n_states)[1:]
        values = contents([(c.values, c.conductances, c.priors, c.wells) for c in every])
        points = digest(contents([each.points for each in every]))
        aquifer = contents([self.aquifer.contents(), self.start, self.outputs])
        return {
            "the mesh": digest([grid.points, grid.vertices]),
            "the boundaries or sources": digest(
                [names, counts, *(c.places for c in every), *values]
            ),
            "the details of the conditions": digest(contents(every)),
            "the scheme": points if self.scheme.nodes else self.scheme.name,
            "the aquifer or the start": digest(aquifer),
        }
