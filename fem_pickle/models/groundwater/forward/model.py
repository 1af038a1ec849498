"""This base class holds what a groundwater model does alike on all three engines."""

from abc import abstractmethod
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self, cast

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import SolveError
from fem_pickle.models.budget import Budget, BudgetTerm
from fem_pickle.models.digest import contents, digest
from fem_pickle.models.groundwater.forward.observed import flow_weights, place_weights
from fem_pickle.models.groundwater.forward.system import FlowSystem
from fem_pickle.models.groundwater.placement import ON_FACES, unexplained_inflow
from fem_pickle.models.groundwater.schemes.connections import PlaceWeights
from fem_pickle.models.inflows import TakesInflows
from fem_pickle.models.observations.data import Readings
from fem_pickle.models.observations.operator import ObservationOperator
from fem_pickle.models.observations.representation import AcrossCells
from fem_pickle.models.parameter_map import ParameterMap
from fem_pickle.models.spaces import Parameters, ScalarParameter, States
from fem_pickle.numerics.partition import Partition

SKIN_STD = 10.0
# The test for prior-data conflict takes so many certain inputs at most.
_MOST_TESTED = 30
# Stored work has this part in its fingerprint if its states were those of an engine in time.
TIMES_PART = "the times that are read"


class FlowModel(AcrossCells, TakesInflows):
    """A flow model observes a `FlowSystem`. Each state holds u at the nodes at each output time.

    With `of_differences` it observes u's differences around the places, and not its values.
    """

    parameter_map: ParameterMap
    data: Readings | None = None  # what the observations measured, if anything
    level = 0.0  # a typical log_k

    def __init__(
        self,
        system: FlowSystem,
        operator: ObservationOperator,
        outputs: Floats,
        of_differences: bool = False,
    ) -> None:
        site, cells = system.site, system.site.cells
        self.system, self.outputs, self._of_differences = system, outputs, of_differences
        self.parameter_map, self._places = system.parameter_map, operator.places
        self.weights = self.weights_on(system)
        self.operator = operator.for_each_side(site.scheme.sides) if of_differences else operator
        self.parameters = Parameters(cells, tuple(system.parameter_map.scalars))
        points, held = site.scheme.points, system.mesh.held[: len(site.scheme.points)]
        self.one_time = States(site.table.n_states, points, cells.volumes, cells.partition, held)
        if nodes := site.scheme.nodes:  # each vertex has an equal share of its cells' volumes
            corners, partition = nodes.of_cells.shape[1], Partition(cells.comm, points)
            weights = np.bincount(nodes.of_cells.ravel(), cells.volumes.repeat(corners)) / corners
            self.one_time = replace(self.one_time, weights=weights, partition=partition)
        self.states = self.one_time.repeated(len(outputs)) if len(outputs) > 1 else self.one_time
        self.states = replace(self.states, output_times=outputs if site.is_in_time else None)

    @abstractmethod
    def at_outputs(self, values: Floats, weights: PlaceWeights) -> tuple[Floats, dict[str, Floats]]:
        """Return the values at some places, and each storage's release at each node.

        Both have the shape (states, output times, places or nodes).
        """

    def like(self, system: FlowSystem, operator: ObservationOperator, **options: Any) -> Self:
        """Return a model that is solved as this one is."""
        return type(self)(system, operator, self.outputs, **options)

    def weights_on(self, system: FlowSystem) -> PlaceWeights:
        if self._of_differences:
            return system.site.scheme.differences(system.mesh, self._places)
        return place_weights(system.site.scheme, system.mesh, self._places)

    def differences(self, values: Floats) -> Floats:
        predicted = self.around_places.simulate(values).predicted
        return predicted.reshape(-1, self.system.site.scheme.sides)

    @cached_property
    def around_places(self) -> Self:
        return self.like(self.system, self.operator, of_differences=True)

    def fingerprint(self) -> dict[str, str]:
        times = np.unique(np.r_[self.operator.times, self.outputs])
        own = {TIMES_PART: digest(contents([times, self.parameters.scalars]))}
        return self.system.site.fingerprint() | own

    def budget(self, values: Floats) -> Budget:
        """Return the inflow through each boundary, source and storage at the output times."""
        table, budget = self.system.site.table, Budget()
        every = flow_weights(self.system.mesh, sparse.eye_array(len(table), format="csr"))
        flows, releases = self.at_outputs(values, every)
        for (each, rows), state in zip(table.with_rows(), table.added_in.tolist(), strict=True):
            own, name = flows[:, :, rows], each.name or each.key
            if each.kind in ON_FACES:  # water that crosses an inner line neither enters nor leaves
                face_of = np.unique(table.grid.outer.facets[each.places], return_inverse=True)[1]
                own = np.apply_along_axis(partial(np.bincount, face_of), 2, own)
            budget.append(BudgetTerm(name, each.kind, own, state))
        budget += [BudgetTerm(name, name, each) for name, each in releases.items()]
        return budget

    def further_fields(self, values: Floats) -> dict[str, Floats]:
        """Return each uncertain field by its key, with NaN in the cells that it does not reach.

        For a series, it is the field's offset or factor alone.
        """
        site, mapped = self.system.site, self.parameter_map.apply(values)
        found: dict[str, Floats] = {}
        every = [(q, np.arange(len(site.cells))) for q in site.aquifer.quantities]
        every += [(q, c.cells) for c in site.table.conditions for q in c.quantities]
        stresses = [c.quantity("level", "rate") for c in site.table.conditions if c.series]
        offsets_of_series = [q for q in stresses if q and q.prior and q.prior.factor == 1]
        for quantity, cells in (each for each in every if each[0].each == "cell"):
            name = quantity.name.removeprefix("aquifer.")
            field = found.setdefault(name, np.full(len(site.cells), np.nan))
            field[cells] = self.parameter_map.coefficient(quantity).value(mapped) / quantity.sizes
            if quantity in offsets_of_series:
                field[cells] -= quantity.given
        return found

    def warnings(self, states: Floats, values: Floats) -> list[str]:
        site, found = self.system.site, []
        if (name := site.aquifer.guessed) and site.cells.dim == 2:
            storage = self.parameter_map.coefficient(site.aquifer.storages[name])
            if (largest := storage.value(self.parameter_map.apply(values)).max()) > 1:
                found.append(
                    f"The aquifer would store {largest:.3g} for each unit of fall, which is more "
                    "water than it has room for. Check that times and rates have the same unit "
                    "of time."
                )
        if site.is_around_wells:
            changes = np.abs(states[:, -len(site.scheme.points) :] - site.table.values[0])
            at_edge = changes[:, site.scheme.of_cells[site.table.grid.outer.cells]]
            if at_edge.max() >= 1e-3 * changes.max(initial=1e-300):
                found.append(
                    "The change of u reaches the edge of the mesh around the wells, which holds it "
                    "at rest. Check the units of the times and of storage, or give a mesh with "
                    "boundaries."
                )
        return found

    def throughput(self, values: Floats) -> float:
        if self.system.site.is_around_wells:
            return 0.0
        return cast(float, self.budget(values).summary(0)["inflow"])

    def closed_sides(self) -> Floats:
        table = self.system.site.table
        areas = table.grid.outer.areas.copy()
        for each, _ in table.with_rows(*ON_FACES):
            areas[each.places] *= each.kind == "flux" and not each.priors and not each.values.any()
        return np.asarray(np.bincount(table.grid.outer.cells, areas, table.grid.n_cells), float)

    def with_inflows(self, spread: sparse.csr_array, root: Floats) -> Self:
        system, (cells, patches) = self.system, (entries := spread.tocoo()).coords
        source = unexplained_inflow(cells.astype(int), np.zeros(len(cells)), entries.data)
        mapping = system.parameter_map.copy()
        mapping.assign(source.quantities[0], mapping.add_inflows(root)[patches])
        site = system.site.with_source(source)
        other = self.like(FlowSystem(site, system.inferred, parameter_map=mapping), self.operator)
        other.data, other.level = self.data, self.level
        return other

    def all_uncertain(self) -> Self | None:
        """Return the model with its certain inputs uncertain: of many, the most influential."""
        further = self._wide_priors()
        if len(further) > _MOST_TESTED:
            kept = np.arange(_MOST_TESTED)
            with suppress(SolveError):
                effects = self._with_further(further)._effects(len(further))
                kept = np.sort(np.argsort(-effects, kind="stable")[:_MOST_TESTED])
            further = [further[n] for n in self.parameters.cells.comm.bcast(kept)]
        return self._with_further(further) if further else None

    def _wide_priors(self) -> list[ScalarParameter]:
        """Return a prior for each certain quantity. A rate of zero has no size to go by."""
        site, data, found = self.system.site, self.data, {}
        heads = data.values[(data.places >= 0) & ~data.are_drawdowns] if data else ()
        levels = np.r_[site.table.levels(), heads]
        level_std = float(np.ptp(levels) / 2 or np.abs(levels).max() or 1) if len(levels) else 1.0
        of_conditions = [q for each in site.table.conditions for q in each.quantities]
        for each in (*site.aquifer.storages.values(), *of_conditions):
            if self.parameter_map.prior_of(each) or len(each.given) == 0:
                continue
            if each.role in ("skin", "level"):
                found[each.name] = each.scalar(std=SKIN_STD if each.role == "skin" else level_std)
            elif each.given.any():
                width = {"std": 1.0} if each.role == "rate" else {"factor": 10.0}
                found[each.name] = each.scalar(**width, scales=True)
        return list(found.values())

    def _with_further(self, further: list[ScalarParameter]) -> Self:
        system = FlowSystem(self.system.site, self.system.inferred, further)
        other = self.like(system, self.operator)
        other.data, other.level = self.data, self.level
        return other

    def _effects(self, count: int) -> Floats:
        """Return how far the last parameters move the observations, relatively, at uniform k."""
        uniform, size = np.full(len(self.parameters.cells), self.level), len(self.parameters)
        found = self.linearise(self.parameters.join(uniform))
        sizes = np.abs(found.predicted)
        if data := self.data:
            is_head, sizes = data.places >= 0, np.hypot(data.values, sizes)
            if is_head.any():
                heads = np.r_[self.system.site.table.levels(), data.values[is_head]]
                sizes[is_head] = np.ptp(heads)
        changes = (found.jvp(np.eye(1, size, n)[0]) for n in range(size - count, size))
        return np.array([np.linalg.norm(each / np.where(sizes, sizes, 1)) for each in changes])
