"""Readings as sums over places, states and times."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.models.flow.probes import Probes, bores
from fem_pickle.models.flow.stencils import Stencils
from fem_pickle.models.groundwater.circuit import Circuit
from fem_pickle.models.groundwater.coefficients import Column, conductivity
from fem_pickle.models.groundwater.site import Site
from fem_pickle.models.stepping.laws import Input


@dataclass(frozen=True)
class Tally:
    """Each entry adds a weight times what a probe shows, in a state at a time, to a reading."""

    probes: Probes
    readings: Ints
    gauges: Ints  # the number of the probe
    states: Ints
    times: Floats
    weights: Floats
    are_drawdowns: Bools  # for each reading

    def __len__(self) -> int:
        return len(self.are_drawdowns)


@dataclass(frozen=True)
class Shares:
    """Each entry adds `share` times the flow of a link, or the inflow of a row, to a gauge."""

    gauges: Ints
    places: Ints
    inputs: tuple[Input, ...]


def share(weight: Any, k: Any, first_ratio: Any, second_ratio: Any) -> Any:
    return weight / (k * np.sqrt(first_ratio * second_ratio))


def with_all_wells(site: Site) -> Site:
    """As if each state had the sources of all, so that one gauge serves them all."""
    other = copy(site)
    other.wiring = replace(site.wiring, added_in=0 * site.wiring.added_in)
    return other


class Gauges:
    """What each probe shows: its cell's u, if it has one, and its shares of flows."""

    def __init__(self, circuit: Circuit, probes: Probes) -> None:
        self.circuit, self.cells = circuit, probes.cells
        self.heads = np.flatnonzero(probes.cells >= 0)
        site = circuit.site
        stencils = Stencils(with_all_wells(site), probes, circuit.shifts)
        gauges, links, weights = stencils.on_links
        links = circuit.link_of(links)
        axes = np.where(self.cells[gauges] >= 0, circuit.axes[links], -1)

        row_gauges, rows, row_weights = stencils.on_rows
        is_head = self.cells[row_gauges] >= 0
        row_axes, inside = np.full((2, len(rows)), -1), np.zeros(len(rows), bool)
        if site.ground.ratios:
            faces, of_rows = np.flatnonzero(site.wiring.face_rows >= 0), np.full(circuit.n_rows, -1)
            of_rows[site.wiring.face_rows[faces]] = site.face_axes[faces]
            row_axes[:, is_head] = of_rows[rows[is_head]]
        for bore in bores(site.wiring):
            own = is_head & (rows == bore.row)
            row_axes[:, own] = [[0], [1]]
            inside |= own & np.all(probes.points[row_gauges] == bore.point, axis=1)

        # The skin lies between the aquifer and a reading in the well.
        column = Column(circuit.knobs, len(weights) + len(rows), np.r_[weights, row_weights])
        skinned, skins = len(weights) + np.flatnonzero(inside), circuit.skins
        column.base[skinned] += skins.base[rows[inside]] / (2 * np.pi)
        column.knobs[skinned] = skins.knobs[rows[inside]]
        column.weights[skinned] = skins.weights[rows[inside]] / (2 * np.pi)

        # What a well with storage gives its cell is the flow of its link, and not its rate.
        wells = np.where(is_head, circuit.well_of_row[rows], -1)
        places = np.r_[links, np.where(wells >= 0, site.network.n_inner + wells, rows)]
        on_links = np.r_[np.ones(len(links), bool), wells >= 0]
        gauges, both_axes = np.r_[gauges, row_gauges], np.hstack([[axes, axes], row_axes])
        repeats = np.ones(len(places), bool)  # of one well, for each experiment that pumps it
        keys = np.column_stack([gauges, places, np.r_[-1 - np.arange(len(links)), 0 * rows]])
        repeats[np.unique(np.c_[keys, on_links], axis=0, return_index=True)[1]] = False

        def shares(chosen: Ints) -> Shares:
            ratios = (circuit.ratios(each[chosen]).at() for each in both_axes)
            k = conductivity(self.cells[gauges[chosen]])
            return Shares(gauges[chosen], places[chosen], (column.at(chosen), k, *ratios))

        self.of_links = shares(np.flatnonzero(on_links & ~repeats))
        self.of_rows = shares(np.flatnonzero(~on_links))

    def __len__(self) -> int:
        return len(self.cells)

    @cached_property
    def neighbours(self) -> Ints:
        """The cells beside each gauge's own, which stands in beyond a boundary."""
        grid, own = self.circuit.site.grid, self.cells.clip(0)[:, None]
        faces, pairs = grid.faces[own[:, 0]], grid.inner.cells
        sums = np.r_[pairs.sum(axis=1), 0][np.minimum(faces, len(pairs))]
        return np.where((faces < len(pairs)) & (self.cells[:, None] >= 0), sums - own, own)
