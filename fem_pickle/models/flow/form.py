"""The UFL form that defines the scheme.

`Network` computes the same residual and Jacobians from face coefficients, far faster; the tests
hold it to this form. The form needs a mesh whose cells are ghosted across shared facets.
"""

import dolfinx
import numpy as np
import ufl

from fem_pickle.base.arrays import Floats
from fem_pickle.grid.geometry import LEAST_COSINE, LEAST_SHARE, LEAST_SPAN, dg0_space
from fem_pickle.models.flow.conductance import in_series
from fem_pickle.models.flow.diffusion import Diffusion
from fem_pickle.models.flow.terms import ON_FACES, fixed_levels


def residual_form(
    problem: Diffusion, u: dolfinx.fem.Function, log_k: dolfinx.fem.Function, state: int = 0
) -> tuple[ufl.Form, list[dolfinx.mesh.EntityMap]]:
    """Each cell's net outflow less its inflow, and the entity maps to compile the form with."""
    grid, mesh = problem.grid, problem.mesh
    if grid.whole is not None:
        raise NotImplementedError("The form has no conditions on inner lines.")
    test, k = ufl.TestFunction(u.function_space), ufl.exp(log_k)
    # The midpoint rule evaluates x at each face's midpoint.
    dx, ds, dS = (
        ufl.Measure(name, mesh, metadata={"quadrature_degree": 1}) for name in ("dx", "ds", "dS")
    )

    def cellwise(values: Floats) -> dolfinx.fem.Function:
        return grid.function(values, "coefficient")

    x, normal = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    offset = x - ufl.as_vector([cellwise(along) for along in grid.centres.T])
    height = ufl.dot(offset, normal)
    if grid.by_circumcentre:
        least = LEAST_SPAN * ufl.FacetArea(mesh)
        total = ufl.max_value(height("+") + height("-"), least("+"))
        share = 0.5 + (height("+") - height("-")) / (2 * total)
        share = ufl.min_value(ufl.max_value(share, LEAST_SHARE), 1 - LEAST_SHARE)
        outer_span, spans = ufl.max_value(height, least), (total * share, total * (1 - share))
    else:
        squared = ufl.dot(offset, offset)
        outer_span = squared / ufl.max_value(abs(height), LEAST_COSINE * ufl.sqrt(squared))
        spans = outer_span("+"), outer_span("-")

    free, held_at = cellwise(np.where(problem.fixed, 0.0, 1.0)), fixed_levels(grid, problem.terms)
    level = cellwise(np.nan_to_num(held_at))
    conductance = in_series(spans[0] / k("+"), spans[1] / k("-"), 0)
    flux = conductance * ufl.jump(free * u + (1 - free) * level)
    form = flux * ufl.jump(free * test) * dS

    # Cell terms are totals for each cell, so divide by what the midpoint rule takes as its size.
    sizes = dolfinx.fem.Function(u.function_space)
    dolfinx.fem.assemble_vector(sizes.x.array, dolfinx.fem.form(test * dx))
    sizes.x.scatter_forward()
    inflow, leakance = np.zeros((2, grid.n_cells))
    faces = {name: np.zeros(len(grid.outer.cells)) for name in ("open", "level", "film", "flux")}
    for term in [*problem.terms, *(problem.experiment_terms[state - 1] if state else ())]:
        if term.kind == "flux":
            faces["flux"][term.places] = term.values / grid.outer.areas[term.places]
        elif term.kind in ON_FACES:
            active = np.full(len(term.places), True)
            if term.conductances is not None:
                active = term.conductances > 0
                places = term.places[active]
                faces["film"][places] = grid.outer.areas[places] / term.conductances[active]
            faces["open"][term.places], faces["level"][term.places] = active, term.values
        elif term.conductances is not None:
            np.add.at(leakance, term.cells, term.conductances)
            np.add.at(inflow, term.cells, term.conductances * term.values)
        elif term.kind != "fixed":
            np.add.at(inflow, term.cells, term.values)
    holding = cellwise(grid.sizes ** (grid.dim - 2)) * k * (u - level)
    balance = free * (cellwise(leakance) * u - cellwise(inflow)) + (1 - free) * holding
    form += balance / sizes * test * dx

    on_faces, entity_map = _boundary_functions(problem, faces)
    outflow = (
        on_faces["open"] * (u - on_faces["level"]) * in_series(outer_span / k, 0, on_faces["film"])
    )
    form += (outflow - on_faces["flux"]) * free * test * ds
    return form, [entity_map]


def _boundary_functions(
    problem: Diffusion, values: dict[str, Floats]
) -> tuple[dict[str, dolfinx.fem.Function], dolfinx.mesh.EntityMap]:
    """DG0 functions on the mesh of boundary faces."""
    topology, dim = problem.mesh.topology, problem.grid.dim
    topology.create_connectivity(dim - 1, dim)
    exterior = dolfinx.mesh.exterior_facet_indices(topology)
    boundary, entity_map, _, _ = dolfinx.mesh.create_submesh(problem.mesh, dim - 1, exterior)
    space = dg0_space(boundary)
    cells = np.arange(len(space.dofmap.list), dtype=np.int32)
    facets = topology.index_map(dim - 1).local_to_global(
        entity_map.sub_topology_to_topology(cells, inverse=False)
    )
    order = np.argsort(problem.grid.outer.facets)
    faces = order[np.searchsorted(problem.grid.outer.facets, facets, sorter=order)]
    functions = {name: dolfinx.fem.Function(space) for name in values}
    for name, function in functions.items():
        function.x.array[space.dofmap.list[:, 0]] = values[name][faces]
    return functions, entity_map
