"""This UFL form defines the two-point scheme for steady, confined flow.

The engines compute the same residual from connections, far faster, and the tests hold them to this
form. DOLFINx assembles it on a mesh that is ghosted across shared facets, and `Equation` on any.
"""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from fem_pickle.base.arrays import Floats
from fem_pickle.grid.compiling import finding_compiler
from fem_pickle.grid.geometry import LEAST_COSINE, LEAST_SHARE, LEAST_SPAN, Grid
from fem_pickle.models.groundwater.placement import HEAD_DEPENDENT, ON_FACES
from fem_pickle.models.groundwater.site import Site


@finding_compiler()
def two_point_form(site: Site, state: int, u: Any, log_k: Any, v: Any) -> ufl.Form:
    """Return each cell's net outflow less its inflow, tested with v. All are in DG0. Collective."""
    grid, table = site.table.grid, site.table
    # The midpoint rule evaluates x at each face's midpoint.
    dx, ds, dS = (
        ufl.Measure(name, grid.mesh, metadata={"quadrature_degree": 1})
        for name in ("dx", "ds", "dS")
    )

    def in_cells(values: Floats) -> fem.Function:
        return grid.function(values, "coefficient")

    x, k, axes = ufl.SpatialCoordinate(grid.mesh), ufl.exp(log_k), range(grid.dim)
    normal = ufl.as_vector([ufl.FacetNormal(grid.mesh)[n] for n in axes])
    offset = ufl.as_vector([x[n] - in_cells(grid.centres[:, n]) for n in axes])
    to_face, (to_plus, to_minus) = _distances(grid, offset, normal)
    k_normal = k
    if site.aquifer.ratios:
        pairs = zip(site.aquifer.ratios, site.aquifer.directions(grid.dim), strict=True)
        k_normal = k * sum(
            in_cells(r.given) * ufl.dot(ufl.as_vector(d), normal) ** 2 for r, d in pairs
        )

    # Between cells: a fixed cell shows its level, and has no balance.
    free = in_cells(np.where(table.fixed, 0.0, 1.0))
    level = in_cells(np.r_[table.values, 0][table.fixing_rows])
    conductance = 1 / (to_plus / k_normal("+") + to_minus / k_normal("-"))
    form = conductance * ufl.jump(free * u + (1 - free) * level) * ufl.jump(free * v) * dS

    # Through faces with a level, behind any bed; and within cells.
    is_open, face_level, bed = np.zeros((3, len(grid.outer.cells)))
    inflows = site.discretisation(np.zeros(len(table), bool)).inflows
    leakance = np.zeros(grid.n_cells)
    acts = np.isin(np.repeat(table.added_in, np.diff(table.starts)), (0, state))
    inflow = np.bincount(
        inflows.nodes, inflows.shares * (table.values * acts)[inflows.rows], grid.n_cells
    )
    for each, _ in table.with_rows("dirichlet", *HEAD_DEPENDENT):
        given = (
            np.full(len(each.places), np.inf) if each.conductances is None else each.conductances
        )
        if each.kind in ON_FACES:
            is_open[each.places], face_level[each.places] = given > 0, each.values
            bed[each.places] = grid.outer.areas[each.places] / np.where(given > 0, given, 1)
        else:
            leakance = leakance + np.bincount(each.cells, given, grid.n_cells)
            inflow = inflow + np.bincount(each.cells, given * each.values, grid.n_cells)
    drop = _on_faces(grid, is_open) * (u - _on_faces(grid, face_level))
    form += drop / (to_face / k_normal + _on_faces(grid, bed)) * free * v * ds
    holding = in_cells(grid.sizes ** (grid.dim - 2)) * k * (u - level)
    balance = free * (in_cells(leakance) * u - in_cells(inflow)) + (1 - free) * holding
    # These are totals for each cell, so divide by what the midpoint rule takes as its size.
    sizes = in_cells(np.zeros(grid.n_cells))
    fem.assemble_vector(sizes.x.array, fem.form(ufl.TestFunction(sizes.function_space) * dx))
    sizes.x.scatter_forward()
    return form + balance / sizes * v * dx


def _distances(grid: Grid, offset: Any, normal: Any) -> tuple[Any, tuple[Any, Any]]:
    """Return the distances from the cells' centres to boundary faces, and to inner faces."""
    height = ufl.dot(offset, normal)
    if not grid.by_circumcentre:
        squared = ufl.dot(offset, offset)
        to_face = squared / ufl.max_value(abs(height), LEAST_COSINE * ufl.sqrt(squared))
        return to_face, (to_face("+"), to_face("-"))
    least = LEAST_SPAN * ufl.FacetArea(grid.mesh)
    total = ufl.max_value(height("+") + height("-"), least("+"))
    share = 0.5 + (height("+") - height("-")) / (2 * total)
    share = ufl.min_value(ufl.max_value(share, LEAST_SHARE), 1 - LEAST_SHARE)
    return ufl.max_value(height, least), (total * share, total * (1 - share))


def _on_faces(grid: Grid, values: Floats) -> fem.Function:
    """Return a discontinuous function that has these values at the boundary faces' midpoints."""
    space, cell = fem.functionspace(grid.mesh, ("DG", 2)), basix.CellType[grid.cell_type]
    corners = basix.geometry(cell)
    middles = np.array([corners[each].mean(axis=0) for each in basix.topology(cell)[grid.dim - 1]])
    table = space.element.basix_element.tabulate(0, middles)[0, :, :, 0]
    at_faces = np.r_[np.zeros(len(grid.inner.cells)), values][grid.faces[grid.local_cells]]
    function = fem.Function(space)
    function.x.array[space.dofmap.list] = at_faces @ np.linalg.pinv(table).T
    return function
