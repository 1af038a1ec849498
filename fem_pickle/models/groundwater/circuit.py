"""A site as nodes, links and stores whose coefficients follow the knobs.

The nodes are the cells, and then the wells that store water. A link joins two nodes, or as an
anchor one node and the level of a row. See `Wiring` for rows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.grid.point_source import SourceWeights, cell_response, source_weights, thiem
from fem_pickle.models.flow.amounts import Amount
from fem_pickle.models.flow.changes import Changes
from fem_pickle.models.flow.probes import Bore, bores
from fem_pickle.models.flow.terms import INFLOWS, Term
from fem_pickle.models.groundwater.coefficients import Column, conductivity, smooth_modes
from fem_pickle.models.groundwater.site import Site
from fem_pickle.models.spaces import Number
from fem_pickle.models.stepping.knobs import Knobs
from fem_pickle.models.stepping.laws import Coefficient, Input, Law

# A negative skin could leave no resistance between a well and its cell.
_LEAST_RESISTANCE = 0.003


@dataclass(frozen=True)
class Drive:
    """Levels and rates that change in step: their rows get `base` + `weights` × a knob."""

    state: int  # that adds it, or 0 if all have it
    changes: Changes  # of its strength
    initial: float  # its strength in a steady start
    base: Floats
    weights: Floats


def conductance(thickness: Any, k0: Any, k1: Any, half0: Any, half1: Any, *rest: Any) -> Any:
    least, ratio, film, film_conductance = rest
    within = (np.maximum(half0, least) / k0 + half1 / k1) / (ratio * thickness)
    return 1 / (within + film / film_conductance)


def capacity(amount: Any, factor: Any) -> Any:
    return amount * factor


class Circuit:
    """Its links are the network's inner ones, those of wells, and then the anchors.

    Attributes:
        ends: (2, links): the nodes. An anchor's second is the cell whose bottom lies beyond it.
        inflow_nodes: Where each of `inflow_rows` enters.
        stores: For "storage" and "specific_yield", the law of each node's capacity.
    """

    def __init__(
        self,
        site: Site,
        details: Sequence[tuple[Amount, Number]] = (),
        freed: Sequence[Number] = (),
    ) -> None:
        """`details` are skins and casings that nobody stated, and `freed` any further numbers."""
        self.site, self.details, self.freed = site, tuple(details), tuple(freed)
        grid, network, wiring = site.grid, site.network, site.wiring
        self.knobs = knobs = Knobs(grid.n_cells)
        for number in (*site.numbers, *(number for _, number in details)):
            knobs.add_number(number)
        self._factors = {name: self._add_field(name) for name in site.ground.by_cell}
        for number in freed:
            knobs.add_number(number)

        self.n_rows = int(wiring.starts[-1])
        self.skins, casings = self._of_rows("skin"), self._of_rows("casing")
        wells, self.well_of_row = self._wells_with_storage(casings)
        self.cell_of = np.r_[np.arange(grid.n_cells), [well.cell for well in wells]].astype(int)
        self.n_nodes, self.n_inner = len(self.cell_of), network.n_inner + len(wells)
        own = np.arange(grid.n_cells, self.n_nodes)
        self.ends = self._with_wells(network.cells, np.array([own, self.cell_of[own]]))
        self.anchor_rows = wiring.anchor_rows

        terms = wiring.terms
        cells = np.concatenate([np.empty(0, int), *(term.cells for term in terms)])
        flows_in = np.repeat([term.kind in INFLOWS for term in terms], np.diff(wiring.starts))
        self.inflow_rows = rows = np.flatnonzero(flows_in & ~wiring.fixed[cells])
        in_well = self.well_of_row[rows]
        self.inflow_nodes = np.where(in_well >= 0, grid.n_cells + in_well, cells[rows])
        self._fill_links(wells)
        self.stores = self._stores(wells, casings)
        self.row_knobs = np.zeros(self.n_rows, int)
        self.drives = self._drives()

    def link_of(self, network_links: Ints) -> Ints:
        inner = self.site.network.n_inner
        return np.where(network_links < inner, network_links, network_links + self.n_inner - inner)

    def link_inputs(self, links: Ints | slice) -> tuple[Input, ...]:
        """Those of `conductance`, after the thickness."""
        first, second = self.cell_of[self.ends[:, links]]
        columns = self._half0, self._half1, self._least, self._ratios, *self._films
        return conductivity(first), conductivity(second), *(c.at(links) for c in columns)

    def ratios(self, axes: Ints) -> Column:
        """Of k along some axes, and 1 for the axis -1."""
        column = Column(self.knobs, len(axes), 1.0)
        for axis, amount in enumerate(self.site.ground.ratios):
            places = np.flatnonzero(axes == axis)
            column.follow(places, amount, np.zeros(len(places), int))
        return column

    def acting(self, state: int) -> list[int]:
        """The drives that a state has."""
        return [n for n, drive in enumerate(self.drives) if drive.state in (0, state)]

    @cached_property
    def shifts(self) -> dict[int, SourceWeights]:
        """By row, for the wells that act at their points rather than at their cells' centres."""
        site = self.site
        if site.time is None or site.ground.bottom is not None:  # a neighbour could be dry
            return {}
        found = {
            bore.row: source_weights(site.grid, bore.cell, bore.point, ~site.fixed)
            for bore in bores(site.wiring)
            if self.well_of_row[bore.row] < 0
        }
        return {row: shift for row, shift in found.items() if len(shift.cells)}

    @cached_property
    def shifted(self) -> tuple[Ints, Ints, Floats]:
        """The same as entries: places among the inflows, the cells that gain, and the shares."""
        shifts = self.shifts.values()
        rows = [row for row, shift in self.shifts.items() for _ in shift.cells]
        return (
            np.searchsorted(self.inflow_rows, rows),
            np.concatenate([np.empty(0, int), *(each.cells for each in shifts)]),
            np.concatenate([np.empty(0), *(each.shares for each in shifts)]),
        )

    @cached_property
    def floors(self) -> Floats:
        """For each anchor, the u below which its flow stays as it is. NaN for its own level."""
        floors = np.full(self.n_rows, -np.inf)
        for n, term in enumerate(self.site.wiring.terms):
            if term.bottoms is not None or term.kind == "drain":
                floors[self.site.wiring.rows(n)] = np.nan if term.bottoms is None else term.bottoms
        return floors[self.anchor_rows]

    def _add_field(self, name: str) -> Ints:
        number = next(each for each in self.site.numbers if each.name == f"aquifer.{name}")
        std = min(math.log(number.factor), 1.0)
        return self.knobs.add_factors(f"{number.name}.mode", std * smooth_modes(self.site.cells))

    def _amount(self, term: Term, role: Any) -> Amount | None:
        guessed = (amount for amount, _ in self.details if amount.name == f"{term.key}.{role}")
        return term.amount(role) or next(guessed, None)

    def _of_rows(self, role: str) -> Column:
        column = Column(self.knobs, self.n_rows, 0.0)
        for n, term in enumerate(self.site.wiring.terms):
            if amount := self._amount(term, role):
                column.follow(self.site.wiring.rows(n), amount)
        return column

    def _wells_with_storage(self, casings: Column) -> tuple[list[Bore], Ints]:
        """A well that several experiments pump is one node."""
        wells: dict[tuple[float, ...], Bore] = {}
        of_row = np.full(self.n_rows, -1)
        for bore in bores(self.site.wiring) if self.site.time else ():
            if casings.base[bore.row] > 0:
                wells.setdefault(tuple(bore.point), bore)
                of_row[bore.row] = list(wells).index(tuple(bore.point))
        return list(wells.values()), of_row

    def _with_wells(self, of_network: Any, of_wells: Any) -> Any:
        inner = self.site.network.n_inner
        return np.concatenate([of_network[..., :inner], of_wells, of_network[..., inner:]], axis=-1)

    def _fill_links(self, wells: list[Bore]) -> None:
        site, count, none = self.site, self.ends.shape[1], np.zeros(len(wells))
        half0, half1, film = (self._with_wells(each, none) for each in site.network.resistances)
        self._half0, self._half1 = (
            Column(self.knobs, count, half0),
            Column(self.knobs, count, half1),
        )
        self._least = Column(self.knobs, count, 0.0)
        for link, well in enumerate(wells, site.network.n_inner):
            missed = thiem(np.array(well.radius)) - cell_response(site.grid, well.cell)[0]
            self._half0.base[link] = missed + self.skins.base[well.row] / (2 * np.pi)
            self._half0.knobs[link] = self.skins.knobs[well.row]
            self._half0.weights[link] = self.skins.weights[well.row] / (2 * np.pi)
            self._least.base[link] = _LEAST_RESISTANCE

        self.axes = np.full(count, -1)
        if site.ground.ratios:
            faces = np.flatnonzero(site.wiring.face_links >= 0)
            self.axes[self.link_of(site.wiring.face_links[faces])] = site.face_axes[faces]
        self._ratios = self.ratios(self.axes)

        self._films = Column(self.knobs, count, film), Column(self.knobs, count, 1.0)
        terms = site.wiring.terms_of(self.anchor_rows)
        for n, term in enumerate(site.wiring.terms):
            if amount := term.amount("conductance", "resistance"):
                anchors = np.flatnonzero(terms == n)
                links, own = (
                    self.n_inner + anchors,
                    self.anchor_rows[anchors] - site.wiring.starts[n],
                )
                self._films[0].base[links] = 1.0
                self._films[amount.role == "conductance"].follow(links, amount, own)

    def _stores(self, wells: list[Bore], casings: Column) -> list[Law]:
        free, laws = np.flatnonzero(~self.site.fixed), []
        for name, amount in self.site.ground.stores.items():
            column = Column(self.knobs, len(free), 0.0)
            column.follow(np.arange(len(free)), amount, free)
            knobs = self._factors.get(name)
            factors = 1.0 if knobs is None else Coefficient(1.0, knobs[free])
            laws.append(Law(capacity, (column.at(), factors), free, name=name))
        if wells:
            radii = casings.at(np.array([well.row for well in wells]))
            nodes = np.arange(self.site.grid.n_cells, self.n_nodes)
            laws.append(Law(lambda r: np.pi * r * r, (radii,), nodes, name="well_storage"))
        return laws

    def _drives(self) -> list[Drive]:
        """For each state what it holds constant, and then one for each series."""
        site, wiring = self.site, self.site.wiring
        numbers = {number.name: number for number in self.knobs.numbers}

        def drive(state: int, changes: Changes) -> Drive:
            acts = site.time is None or (state == 0 and site.start is None)
            rows = np.zeros((2, self.n_rows))
            return Drive(state, changes, float(changes.after(0.0)) * acts, *rows)

        always = Changes(np.empty(0), np.ones(1))
        drives = [drive(state, always) for state in range(site.network.n_states)]
        for n, (term, state) in enumerate(zip(wiring.terms, wiring.added_in.tolist(), strict=True)):
            rows, amount = wiring.rows(n), term.amount("level", "rate")
            if term.changes is not None:
                drives.append(drive(state, term.changes))
            own = drives[state if term.changes is None else -1]
            own.base[rows] = term.values
            if amount and (number := numbers.get(amount.name)):
                self.row_knobs[rows] = self.knobs.add_number(number)
                moved = drives[state] if number.meaning == "offset" else own
                moved.weights[rows] = amount.slopes(number)
        return drives
