"""Confined flow is linear. Its balance, storage and observations are `Terms` of a linear system."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Ints
from fem_pickle.models.engines.laws import Law
from fem_pickle.models.engines.linear import LinearSystem, Terms, scatter
from fem_pickle.models.groundwater.forward.system import FlowSystem, conductance, flux_weight
from fem_pickle.models.groundwater.schemes.connections import PlaceWeights
from fem_pickle.models.parameter_map import Coefficient

type _Part = tuple[Law, Ints, Ints, Ints]
"""Terms by their weights, the two nodes and the stress in u[first] − u[second] − h[stress]."""


def linear_system(system: FlowSystem, stresses: Coefficient, is_shared: bool) -> LinearSystem:
    """Return the linear system for load cases of the rows' stresses, and then of any start."""
    mesh, n_rows, size = system.mesh, len(system.site.table), len(system.mesh.points)
    links, inflows = mesh.connections.where(slice(mesh.n_active)), mesh.inflows
    inflows = inflows.where(~mesh.held[inflows.nodes])
    none, shape = np.full(len(inflows), -1), (size, stresses.base.shape[1])
    flows = Law(
        partial(conductance, 1.0), system.conductance_inputs(links), links.first, links.second
    )
    given = Law(np.positive, (inflows.shares,), inflows.nodes)
    balance = [(flows, links.first, links.second, links.rows), (given, none, none, inflows.rows)]
    storage = []
    for law, _ in system.capacities():
        none = np.full(len(law.into), -1)
        storage.append(
            (law, law.into, none, none if system.site.start is None else n_rows + law.into)
        )
    pairs = np.array([links.first[: mesh.n_inner], links.second[: mesh.n_inner]])
    terms = _terms(balance, size, *shape), _terms(storage, size, *shape)
    solvers = system.site.solvers
    return LinearSystem(
        system.parameter_map, *terms, stresses, pairs, mesh.points, solvers, is_shared
    )


def observed_terms(system: FlowSystem, weights: PlaceWeights, n_stresses: int) -> Terms:
    """Return the terms whose sums are the values at some places."""
    nodes, of_links, of_inflows = weights.nodes.tocoo(), weights.connections, weights.inflows
    links = system.mesh.connections.where(of_links.of)
    inflows = system.mesh.inflows.where(of_inflows.of)
    none = np.full(nodes.nnz, -1)
    parts = [(Law(np.positive, (nodes.data,), nodes.row), nodes.col, none, none)]
    if len(links):
        inputs = *system.flux_weight_inputs(of_links), *system.conductance_inputs(links)
        parts.append(
            (Law(_of_connection, inputs, of_links.places), links.first, links.second, links.rows)
        )
    if len(inflows):
        inputs = (-inflows.shares, *system.flux_weight_inputs(of_inflows))
        none = np.full(len(inflows), -1)
        parts.append((Law(_of_inflow, inputs, of_inflows.places), none, none, inflows.rows))
    return _terms(parts, nodes.shape[0], nodes.shape[1], n_stresses)


def _of_connection(*inputs: Any) -> Any:
    return flux_weight(*inputs[:4]) * conductance(1.0, *inputs[4:])


def _of_inflow(share: Any, *inputs: Any) -> Any:
    return flux_weight(*inputs) * share


def _terms(parts: Sequence[_Part], n_outputs: int, n_nodes: int, n_stresses: int) -> Terms:
    """Return terms that add to the rows `into` of their laws, and take from the rows `out_of`."""
    laws = [law for law, *_ in parts if len(law.into)]
    out_of = [np.full(len(law.into), -1) if law.out_of is None else law.out_of for law in laws]
    first, second, stresses = ([part[n] for part in parts] for n in (1, 2, 3))

    def matrix(plus: list[Any], minus: list[Any], width: int) -> sparse.csr_array:
        ends = [np.concatenate([np.empty(0, int), *each]) for each in (plus, minus)]
        count = len(ends[0])
        rows = np.arange(count + len(ends[1])) % max(count, 1)
        signs = np.repeat([1, -1], [*map(len, ends)])
        return scatter(rows, np.concatenate(ends), (count, width), signs)

    into = matrix([law.into for law in laws], out_of, n_outputs).T.tocsr()
    return Terms(laws, matrix(first, second, n_nodes), matrix(stresses, [], n_stresses), into)
