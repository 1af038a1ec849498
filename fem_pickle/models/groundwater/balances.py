"""The steady balances, each with a leakage to the start, that confined flow in time is a sum of.

Arrays of solutions have the shape (poles, drives, nodes or links).
"""

import math
from collections.abc import Iterator
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.flow.network import Network
from fem_pickle.models.flow.solvers.choice import SolverSettings, choose_solver
from fem_pickle.models.flow.solvers.interface import Solve, require_finite
from fem_pickle.models.groundwater.circuit import Circuit, conductance
from fem_pickle.models.groundwater.gauges import Gauges, Shares, share
from fem_pickle.models.stepping.laws import Law, Sums, differentiate


def scatter(
    rows: Ints, columns: Ints, shape: tuple[int, int], values: Floats | float = 1.0
) -> sparse.csr_array:
    return sparse.csr_array((np.broadcast_to(values, len(rows)), (rows, columns)), shape)


def times(array: Floats, matrix: sparse.csr_array) -> Floats:
    """array @ matrix.T, over the last index."""
    flat = array.reshape(math.prod(array.shape[:-1]), array.shape[-1])
    return (matrix @ flat.T).T.reshape(*array.shape[:-1], matrix.shape[0])


class Wires:
    """A circuit's incidence matrices, and those of its drives that do anything."""

    def __init__(self, circuit: Circuit, poles: Floats) -> None:
        self.circuit, self.poles = circuit, poles
        (first, second), inner, site = circuit.ends, circuit.n_inner, circuit.site
        links, nodes = np.arange(len(first)), circuit.n_nodes
        self.drops = scatter(links, first, (len(links), nodes)) - scatter(
            links[:inner], second[:inner], (len(links), nodes)
        )
        self.outflows = self.drops.T.tocsr()
        self.levels = scatter(links[inner:], circuit.anchor_rows, (len(links), circuit.n_rows))
        self.inflows = scatter(circuit.inflow_nodes, circuit.inflow_rows, (nodes, circuit.n_rows))
        places, gaining, shares = circuit.shifted
        for cells, sign in ((gaining, 1), (circuit.inflow_nodes[places], -1)):
            self.inflows += scatter(
                cells, circuit.inflow_rows[places], self.inflows.shape, sign * shares
            )
        start = np.zeros(nodes) if site.start is None else site.start[circuit.cell_of]
        self.drives = [
            drive
            for n, drive in enumerate(circuit.drives)
            if drive.base.any() or drive.weights.any() or (n == 0 and start.any())
        ] or circuit.drives[:1]
        self.rests = np.outer([drive is circuit.drives[0] for drive in self.drives], start)
        self.bases = np.array([drive.base for drive in self.drives])
        self.row_weights = np.array([drive.weights for drive in self.drives])
        self.law = Law(partial(conductance, 1.0), circuit.link_inputs(slice(None)), links)
        pattern = Network(
            circuit.ends, np.empty(0), np.empty(len(links) - inner), np.empty((0, nodes))
        )
        points = site.centroids[circuit.cell_of]
        self.solver = choose_solver(pattern, points, MPI.COMM_SELF, SolverSettings(kind="batched"))


class Balances:
    """The steady balance of each pole and drive, at one setting of the knobs."""

    @np.errstate(all="ignore")  # an overflow is reported once, after the solve
    def __init__(self, wires: Wires, gauges: Gauges, knobs: Floats) -> None:
        self.wires, self.gauges, self.knobs, circuit = wires, gauges, knobs, wires.circuit
        self.links = differentiate([wires.law], len(wires.law.into), [], knobs)
        self.stores = differentiate(circuit.stores, circuit.n_nodes, [], knobs)
        self.rows = wires.bases + wires.row_weights * knobs[circuit.row_knobs]
        self.link_shares, self.row_shares = map(self._shares, (gauges.of_links, gauges.of_rows))

    def _shares(self, shares: Shares) -> Sums:
        count = len(shares.places)
        return differentiate([Law(share, shares.inputs, np.arange(count))], count, [], self.knobs)

    @cached_property
    def solves(self) -> list[Solve]:
        wires, conductances = self.wires, self.links.value
        diagonal, inner = abs(wires.outflows) @ conductances, wires.circuit.n_inner
        return [
            wires.solver.factor(diagonal + pole * self.stores.value, conductances[:inner])
            for pole in wires.poles
        ]

    def solve(self, sides: Floats) -> Floats:
        """For sides of shape (poles, any, nodes)."""
        return np.array([solve(each) for solve, each in zip(self.solves, sides, strict=True)])

    @np.errstate(all="ignore")
    def solution(self) -> Floats:
        wires, anchors = self.wires, self.wires.circuit.anchor_rows
        guess = wires.rests
        if wires.circuit.site.start is None and len(anchors):  # keeps the digits of small losses
            guess = guess + self.rows[:, anchors].mean(axis=1, keepdims=True)
        x = np.broadcast_to(guess, (len(wires.poles), *guess.shape))
        x = x - self.solve(self.residual(x))
        require_finite(x, np.log(self.knobs[: wires.circuit.knobs.cells]))
        return x

    def drops(self, x: Floats) -> Floats:
        return times(x, self.wires.drops) - times(self.rows, self.wires.levels)

    def leaks(self, x: Floats) -> Floats:
        """The rate of rise that each solution stands for."""
        return self.wires.poles[:, None, None] * (x - self.wires.rests)

    def residual(self, x: Floats) -> Floats:
        outflows = times(self.drops(x) * self.links.value, self.wires.outflows)
        return outflows + self.leaks(x) * self.stores.value - times(self.rows, self.wires.inflows)

    @cached_property
    def on_links(self) -> sparse.csr_array:
        """(gauges, links): the weight of each link's flow."""
        shares, shape = self.gauges.of_links, (len(self.gauges), len(self.links.value))
        return scatter(shares.gauges, shares.places, shape, self.link_shares.value)

    @cached_property
    def on_rows(self) -> sparse.csr_array:
        shares, shape = self.gauges.of_rows, (len(self.gauges), self.rows.shape[1])
        return scatter(shares.gauges, shares.places, shape, self.row_shares.value)

    @cached_property
    def on_nodes(self) -> sparse.csr_array:
        """The derivative of the gauges by a solution."""
        heads, shape = self.gauges.heads, (len(self.gauges), self.wires.circuit.n_nodes)
        flows = sparse.diags_array(self.links.value) @ self.wires.drops
        return scatter(heads, self.gauges.cells[heads], shape) + self.on_links @ flows

    def shown(self, x: Floats) -> Floats:
        """What each gauge shows of each solution."""
        levels = times(self.rows, self.wires.levels) * self.links.value
        given = times(self.rows, self.on_rows) - times(levels, self.on_links)
        return times(x, self.on_nodes) + given

    def by_knobs(
        self, x: Floats, drives: Ints
    ) -> Iterator[tuple[sparse.csr_array, sparse.csr_array]]:
        """The derivatives of the residual and of the gauges, for each pole and each of `drives`.

        `x` has just those, and -1 stands for one that drives nothing.
        """
        wires, diagonal, real = self.wires, sparse.diags_array, (drives >= 0)[:, None]
        every, knobs = np.arange(self.rows.shape[1]), wires.circuit.row_knobs
        shape = len(every), len(self.knobs)
        moved = [scatter(every, knobs, shape, each) for each in wires.row_weights[drives] * real]
        pulled = [diagonal(self.links.value) @ (wires.levels @ each) for each in moved]
        links, rows, values = self.gauges.of_links, self.gauges.of_rows, self.rows[drives] * real

        def summed(shares: Shares, terms: Floats) -> sparse.csr_array:
            entries = np.arange(len(terms))
            return scatter(shares.gauges, entries, (len(self.gauges), len(terms)), terms)

        for pole, own in zip(wires.poles, x, strict=True):
            drops = times(own, wires.drops) - times(values, wires.levels)
            leaks = pole * (own - wires.rests[drives] * real)
            for d, given in enumerate(moved):
                flows = diagonal(drops[d]) @ self.links.by_knobs - pulled[d]
                stored = diagonal(leaks[d]) @ self.stores.by_knobs
                through = summed(links, (drops[d] * self.links.value)[links.places])
                yield (
                    wires.outflows @ flows + stored - wires.inflows @ given,
                    self.on_links @ flows
                    + self.on_rows @ given
                    + through @ self.link_shares.by_knobs
                    + summed(rows, values[d, rows.places]) @ self.row_shares.by_knobs,
                )
