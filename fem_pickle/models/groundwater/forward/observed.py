"""The heads and flows at an operator's places are weighted sums, on either scheme."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from fem_pickle.models.engines.linear import scatter
from fem_pickle.models.groundwater.schemes.connections import FluxWeights, PlaceWeights
from fem_pickle.models.groundwater.schemes.discretisation import Discretisation, Scheme
from fem_pickle.models.observations.operator import Places


def place_weights(scheme: Scheme, mesh: Discretisation, places: Places) -> PlaceWeights:
    """Return the weights of the head at each point, and of the net inflow through each key."""
    found, keys = scheme.interpolation(mesh, places), places.flow_keys
    connections, inflows = [found.connections], [found.inflows]
    if keys:
        conditions = list(mesh.table.with_rows())
        pairs = [(n, rows) for n, key in keys.items() for c, rows in conditions if c.key == key]
        numbers = np.concatenate([np.empty(0, int), *(np.full(len(rows), n) for n, rows in pairs)])
        rows = np.concatenate([np.empty(0, int), *(rows for _, rows in pairs)])
        flows = flow_weights(mesh, scatter(numbers, rows, (len(places), len(mesh.table))))
        connections.append(flows.connections)
        inflows.append(flows.inflows)

    # Near a well, Thiem's cone replaces what the scheme makes of it. The skin shows only within.
    for well in mesh.table.wells:
        node = mesh.node_of_row[well.row]
        if node >= 0 and not any(well is each for each in mesh.cased):
            continue
        near, weights = scheme.well_corrections(mesh, well, places)
        # What a well with a casing gives the aquifer is the flow out of its node, not its rate.
        of_well = np.flatnonzero(
            mesh.inflows.rows == well.row if node < 0 else mesh.connections.first == node
        )
        skins = np.where((places.points[near] == well.point).all(axis=1), well.row, -1)
        cells, points = places.cells[near], places.points[near]
        nearest = scheme.nodes.nearest(cells, points) if scheme.nodes else well.cell
        entries = FluxWeights(near, near, weights, cells, ((0, 1),), skins, nearest)
        (inflows if node < 0 else connections).extend(
            replace(entries, of=each) for each in of_well.tolist()
        )
    return PlaceWeights(found.nodes, FluxWeights.joined(connections), FluxWeights.joined(inflows))


def flow_weights(mesh: Discretisation, of_rows: sparse.csr_array) -> PlaceWeights:
    """Return the weights of sums, (sums, rows), of the inflows through the table's rows."""
    parts = [(of_rows @ each).tocoo() for each in mesh.row_flows]
    connections, inflows = (
        FluxWeights(p.row.astype(int), p.col.astype(int), p.data) for p in parts
    )
    no_heads = sparse.csr_array((of_rows.shape[0], len(mesh.points)))
    return PlaceWeights(no_heads, connections, inflows)
