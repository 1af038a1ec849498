"""Steady, linear groundwater flow runs on the steady engine, with one load case for each state."""

from dataclasses import replace
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array

from fem_pickle.base.arrays import Floats, Floats32, Ints
from fem_pickle.models.engines.linear import LinearSystem, SystemAt, Terms, TermsAt
from fem_pickle.models.engines.steady import SteadyEquations, SteadyModel
from fem_pickle.models.groundwater.forward.confined import observed_terms
from fem_pickle.models.groundwater.forward.ensemble import SteadyEnsemble
from fem_pickle.models.groundwater.forward.model import FlowModel
from fem_pickle.models.groundwater.forward.multilevel import FlowLevel
from fem_pickle.models.groundwater.forward.strong import StrongFlow
from fem_pickle.models.groundwater.forward.system import FlowSystem
from fem_pickle.models.groundwater.schemes.connections import PlaceWeights
from fem_pickle.models.observations.operator import ObservationOperator
from fem_pickle.models.solvers.choice import flow_bytes
from fem_pickle.models.solvers.interface import Factor


class SteadyFlow(FlowModel, SteadyModel):
    """Steady flow has a symmetric matrix, and solves many members at once, or one on many ranks."""

    def __init__(
        self, system: FlowSystem, *given: Any, members: Any = None, **options: Any
    ) -> None:
        super().__init__(system, *given, **options)
        self.members: SteadyEnsemble = members or SteadyEnsemble(system, is_shared=True)
        self._observed = observed_terms(system, self.weights, len(system.site.table))
        self.states = replace(self.states, levels=system.site.table.levels())

    def like(self, system: FlowSystem, operator: ObservationOperator, **options: Any) -> Self:
        members = self.members if system is self.system else None
        return super().like(system, operator, members=members, **options)

    def equations(self, values: Floats) -> "FlowEquations":
        return FlowEquations(self.members.linear, self._observed, self.operator, values)

    def at_outputs(self, values: Floats, weights: PlaceWeights) -> tuple[Floats, dict[str, Floats]]:
        terms = observed_terms(self.system, weights, len(self.system.site.table))
        at = SystemAt(self.members.linear, terms, np.zeros(1), values)
        differences = terms.differences(at.refined(at.solution()), at.stresses)
        return at.observed.value(differences).swapaxes(0, 1), {}

    def fingerprint(self) -> dict[str, str]:
        return self.system.site.fingerprint()

    def needed_for(self, entries: Ints) -> tuple[Ints, Ints]:
        mesh, is_own = self.system.mesh, np.zeros(len(self.system.mesh.points) + 1, bool)
        is_own[entries] = True
        touches = is_own[mesh.connections.first] | is_own[mesh.connections.second]
        near = mesh.connections.where(touches)
        return np.union1d(near.first, near.second[near.second >= 0]), np.unique(near.cells)

    def alone(self) -> Self:
        single = super().alone()
        vars(single).pop("around_places", None)
        if not self.thread_safe:  # only those solvers are sure to hold no communicator
            is_shared = self.parameters.cells.comm == MPI.COMM_SELF
            single.members = SteadyEnsemble(self.system, is_shared)
        return single

    def bytes_per_rank(self, cells: int, ranks: int) -> float:
        site = self.system.site
        # Elements have several times as many connections as two-point fluxes.
        more = len(self.system.mesh.connections) / len(site.cells) - site.cells.dim
        two_point = flow_bytes(site.cells.dim, site.solvers.settings, cells, ranks)
        return two_point + 250 * max(more, 0) * cells

    @property
    def thread_safe(self) -> bool:
        return self.members.linear.solver.thread_safe

    @property
    def is_costly(self) -> bool:
        return False

    def ensemble(self, members: Floats, states: Ints, out: Floats | None = None) -> Floats:
        return self.members.solve(members, states, out)

    def release_memory(self) -> None:
        self.members.linear.solver.release_memory()


class SteadyTwoPointFlow(SteadyFlow):
    """A model with one head in each cell can be coarsened, use float32, and has a strong form."""

    def at_centres(self) -> Self:
        places = self.operator.places
        is_point, centres = places.cells[:, None] >= 0, self.states.points[places.cells]
        centred = replace(places, points=np.where(is_point, centres, places.points))
        other = self.like(self.system, replace(self.operator, places=centred))
        other.data, other.level = self.data, self.level
        return other

    @property
    def solves_float32(self) -> bool:
        return self.members.solves_float32

    def departures(self, members: Floats32, states: Ints, typical: Floats, out: Floats32) -> None:
        # Heads on a high datum would leave no digits for their differences.
        datum = float(typical.mean())
        self.members.solve(members, states, out, datum)  # type: ignore[arg-type]
        out -= (typical - datum).astype(np.float32)

    def strong_residual(self, states: Ints) -> StrongFlow:
        return StrongFlow(self.system.site, self.states.partition, states)

    def finest(self, typical: Floats) -> FlowLevel:
        return FlowLevel(self.system, self.members, self.states.weights, typical)


class FlowEquations(SteadyEquations):
    """The balance of each node, and the observed places, at one vector of parameters."""

    def __init__(
        self, linear: LinearSystem, observed: Terms, operator: ObservationOperator, values: Floats
    ) -> None:
        self.operator, self.at = operator, SystemAt(linear, observed, np.zeros(1), values)

    def solve(self, states: Ints) -> Floats:
        return self.at.solution()[0, states]

    def inverse(self, state: int = 0) -> Factor:
        return Factor(self.at.factors[0], self.at.factors[0])

    def residual(self, u: Floats, state: int) -> Floats:
        return self._value(self.at.balance, u, state)

    def by_state(self, u: Floats, state: int = 0) -> csr_array:
        return self.at.balance.by_state

    def by_values(self, u: Floats, state: int) -> csr_array:
        return self._by_values(self.at.balance, u, state)

    def at_places(self, u: Floats, state: int) -> Floats:
        return self._value(self.at.observed, u, state)

    def places_by_state(self, u: Floats, state: int = 0) -> csr_array:
        return self.at.observed.by_state

    def places_by_values(self, u: Floats, state: int) -> csr_array:
        return self._by_values(self.at.observed, u, state)

    def _value(self, part: TermsAt, u: Floats, state: int) -> Floats:
        return part.value(part.terms.differences(u, self.at.stresses[state]))

    def _by_values(self, part: TermsAt, u: Floats, state: int) -> csr_array:
        differences = part.terms.differences(u, self.at.stresses[state])
        stresses_by_mapped = self.at.system.stresses_by_mapped(state)
        return self.at.map.chain(part.by_mapped(differences, stresses_by_mapped))
