"""The system M u' + A u = q of a site, with every coefficient as a function of the parameters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.engines.laws import Input, Law
from fem_pickle.models.engines.step_function import LoadCase, StepFunction
from fem_pickle.models.groundwater.placement import PlacedCondition
from fem_pickle.models.groundwater.schemes.connections import Connections, FluxWeights
from fem_pickle.models.groundwater.schemes.discretisation import Discretisation
from fem_pickle.models.groundwater.site import Site
from fem_pickle.models.parameter_map import Coefficient, ParameterMap
from fem_pickle.models.parameters import Quantity, Role
from fem_pickle.models.spaces import ScalarParameter

# A negative skin could leave no resistance between a well and the aquifer.
_LEAST_WELL_RESISTANCE = 0.003


def conductance(thickness: Any, k0: Any, k1: Any, ratio0: Any, ratio1: Any, *rest: Any) -> Any:
    """Return the conductance of connections, given `FlowSystem.conductance_inputs`."""
    weight, r0, r1, least, bed_resistance, bed_conductance = rest
    within = (np.maximum(r0, least) / (k0 * ratio0) + r1 / (k1 * ratio1)) / thickness
    return weight / (within + bed_resistance / bed_conductance)


def flux_weight(weight: Any, k: Any, first_ratio: Any, second_ratio: Any) -> Any:
    """Return the weight of flows in observed values, given `FlowSystem.flux_weight_inputs`."""
    return weight / (k * np.sqrt(first_ratio * second_ratio))


class FlowSystem:
    """A flow system joins a discretisation to the parameter map. All engines solve one.

    Args:
        inferred: Uncertain skins and casings that the user did not state.
        further: Parameters for inputs that the user stated as certain.
        coarse: A coarser mesh to use, whose nodes are its cells.
        parameter_map: That of another system, whose parameters a scenario shares.

    Attributes:
        cases: The load cases: each state's constant stresses, and then each series.
        stresses: The level or rate of each row in each case, of shape (cases, rows).
    """

    def __init__(
        self,
        site: Site,
        inferred: Sequence[Quantity] = (),
        further: Sequence[ScalarParameter] = (),
        coarse: Discretisation | None = None,
        parameter_map: ParameterMap | None = None,
    ) -> None:
        self.site, self.inferred, self.further = site, tuple(inferred), tuple(further)
        cells = len(coarse.points if coarse else site.cells)
        self.parameter_map = parameter_map or self._new_parameter_map(cells)
        self._skins, self._casings = self._by_row("skin", 0.0), self._by_row("casing", 0.0)
        self.mesh = coarse or site.discretisation((self._casings.base[:-1] > 0) & site.is_in_time)
        self._aquifer_cells = coarse.cells if coarse else None
        self.cases, self.stresses = self._load_cases()

    def on(self, site: Site) -> "FlowSystem":
        """Return the system of a site that a scenario has changed, with the same parameters."""
        return FlowSystem(site, self.inferred, self.further, parameter_map=self.parameter_map)

    def conductance_inputs(self, connections: Connections) -> tuple[Input, ...]:
        """Return the arguments of `conductance` that follow the thickness."""
        cells, (r0, r1), beds = connections.cells.T, connections.resistances.T, connections.beds
        own, is_well = Coefficient.constant(r0), connections.wells >= 0
        if is_well.any():
            wells, of_rows = self.mesh.cased, np.zeros(len(self._skins.base))
            of_rows[[well.row for well in wells]] = self.mesh.resistances
            own = self._with_skins(r0 + of_rows[connections.wells], connections.wells)
            ratios = [each.given[cells[0]] for each in self.site.aquifer.ratios]
            scale = np.where(is_well, 1 / np.prod(ratios, axis=0) ** 0.5, 1)  # their geometric mean
            own = Coefficient(own.base * scale, own.index, own.weights * scale)
        # Where nothing else resists, a bed resistance of 1 leaves the weight as the conductance.
        bed = self._by_row("resistance", 1.0).take(beds)
        bed = replace(bed, base=bed.base * ((beds >= 0) | ((r0 == 0) & (r1 == 0) & ~is_well)))
        constants = map(
            Coefficient.constant, (connections.weights, r1, is_well * _LEAST_WELL_RESISTANCE)
        )
        weights, far, least = (each.simplest() for each in constants)
        return (
            Coefficient(0.0, cells[0]),
            Coefficient(0.0, cells[1]) if r1.any() else 1.0,
            *(self.ratios(connections.axes, each) for each in cells),
            *(weights, own.simplest(), far, least),
            *(bed.simplest(), self._by_row("conductance", 1.0).take(beds).simplest()),
        )

    def flux_weight_inputs(self, entries: FluxWeights) -> tuple[Input, ...]:
        """Return the arguments of `flux_weight`."""
        cells, is_head = entries.cells.clip(0), 1.0 * (entries.cells >= 0)
        k = Coefficient(1 - is_head, cells, is_head).simplest()
        weights = self._with_skins(entries.weights, entries.skins).simplest()
        return weights, k, *(self.ratios(axes, cells) for axes in entries.axes.T)

    def ratios(self, axes: Ints, cells: Ints) -> Input:
        """Return the ratio of k along some axes in some cells, which is 1 for the axis -1."""
        if not self.site.aquifer.ratios:
            return 1.0
        every = [*map(self.parameter_map.coefficient, self.site.aquifer.ratios)]
        cells = cells if self._aquifer_cells is None else self._aquifer_cells[cells]
        places = np.where(axes < 0, -1, axes * len(self.site.cells) + cells)
        every.append(Coefficient.constant(np.ones(1)))
        return Coefficient.joined(every).take(places).simplest()

    def in_cells(self, quantity: Quantity | None, cells: Ints) -> Input:
        """Return a property of the aquifer in some cells, or 0 if it has none."""
        return self.parameter_map.coefficient(quantity).take(cells).simplest() if quantity else 0.0

    def capacities(self) -> list[tuple[Law, Ints]]:
        """Return each storage as a law of the volume per unit head at nodes, with its cells."""
        scheme, mesh, found = self.site.scheme, self.mesh, []
        if not self.site.is_in_time:
            return []
        cells, corners = np.nonzero(~mesh.held[scheme.of_cells])
        for name, quantity in self.site.aquifer.storages.items():
            inputs = self.in_cells(quantity, cells), scheme.volumes[cells, corners]
            found.append(
                (Law(np.multiply, inputs, scheme.of_cells[cells, corners], name=name), cells)
            )
        if mesh.cased:
            radii = self._casings.take(np.array([well.row for well in mesh.cased])).simplest()
            nodes = np.arange(len(scheme.points), len(mesh.points))
            law = Law(lambda r: np.pi * r * r, (radii,), nodes, name="well_storage")
            found.append((law, mesh.cells[nodes]))
        return found

    def _with_skins(self, resistances: Floats, rows: Ints) -> Coefficient:
        skins = self._skins.take(rows)
        return Coefficient(
            resistances + skins.base / (2 * np.pi), skins.index, skins.weights / (2 * np.pi)
        )

    def _quantity(self, condition: PlacedCondition, role: Role) -> Quantity | None:
        inferred = (each for each in self.inferred if each.name == f"{condition.key}.{role}")
        return condition.quantity(role) or next(inferred, None)

    def _new_parameter_map(self, cells: int) -> ParameterMap:
        site, found = self.site, ParameterMap(cells)
        for each in (*site.quantities, *self.inferred):
            # A field of storage varies about one uncertain level, which a pumping test shows well.
            has_level = each.each == "cell" and each in site.aquifer.storages.values()
            if each.prior and (has_level or not each.each):
                found.add_scalar(each.prior)
        found.add_varying(site.quantities, site.cells)
        for scalar in self.further:
            found.add_scalar(scalar)
        return found

    def _by_row(self, role: Role, default: float) -> Coefficient:
        """Return one kind of quantity for each row, and the default for the row -1."""
        parts = [
            self.parameter_map.coefficient(quantity)
            if (quantity := self._quantity(each, role))
            else Coefficient.constant(np.full(len(each.places), default))
            for each in self.site.table.conditions
        ]
        return Coefficient.joined([*parts, Coefficient.constant(np.full(1, default))])

    def _load_cases(self) -> tuple[list[LoadCase], Coefficient]:
        site, table = self.site, self.site.table

        def case(state: int, scale: StepFunction) -> LoadCase:
            acts_at_start = not site.is_in_time or (state == 0 and site.start is None)
            return LoadCase(state, scale, float(scale.after(0.0)) * acts_at_start)

        cases = [
            case(state, StepFunction(np.empty(0), np.ones(1))) for state in range(table.n_states)
        ]
        count = table.n_states + sum(each.series is not None for each in table.conditions)
        (base, weights), index = np.zeros((2, count, len(table))), np.zeros(len(table), int)
        for (each, rows), state in zip(table.with_rows(), table.added_in.tolist(), strict=True):
            own = state if each.series is None else len(cases)
            quantity = each.quantity("level", "rate")
            cases += [case(state, each.series)] if each.series else []
            assert quantity is not None
            found = self.parameter_map.coefficient(quantity)
            prior = self.parameter_map.prior_of(quantity)
            # An offset of a series is constant, while a multiplier scales all of it.
            moved = state if prior and prior.meaning == "offset" else own
            base[own, rows] = found.base
            weights[moved, rows] = found.weights
            index[rows] = found.index
        return cases, Coefficient(base, index, weights)
