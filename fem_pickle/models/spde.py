"""The BiLaplacian prior is assembled by DOLFINx, with linear elements on the problem's mesh."""

import math

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.fields.covariances.given import SpdeCovariance
from fem_pickle.fields.prior import BiLaplacian
from fem_pickle.grid.compiling import finding_compiler
from fem_pickle.grid.nodes import Nodes
from fem_pickle.models.forms.replica import Replica
from fem_pickle.models.problem import Problem

# Each value's variance takes a solve.
_MOST_VALUES = 50_000
# This Robin coefficient keeps the variance from doubling at the boundary (Roininen et al., 2014).
_ROBIN = 1 / 1.42


@finding_compiler()
def bilaplacian_covariance(
    problem: Problem, points: Floats, settings: BiLaplacian, label: str
) -> SpdeCovariance:
    """Return the covariance at some points of the mesh. Collective."""
    if (grid := problem.grid) is None or len(points) > _MOST_VALUES:
        raise InputError(
            f"{label}: fp.BiLaplacian needs a mesh, and a field of at most {_MOST_VALUES:,} "
            'values. Use kernel="matern32", which is much like it.'
        )
    tensor = np.eye(grid.dim) if settings.anisotropy is None else np.array(settings.anisotropy)
    if tensor.shape != (grid.dim,) * 2:
        raise InputError(f"{label}: give the anisotropy as a {grid.dim} × {grid.dim} matrix.")
    replica = Replica(grid)
    space = fem.functionspace(replica.mesh, ("Lagrange", 1))
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    width = replica.mesh.geometry.dim - grid.dim
    conductivity = fem.Constant(replica.mesh, np.pad(tensor, (0, width)))

    def assembled(form: ufl.Form) -> sparse.csr_array:
        compiled = fem.compile_form(grid.mesh.comm, form)
        constants = {each: each for each in form.constants()}
        placed = fem.create_form(compiled, [space, space], replica.mesh, {}, {}, constants)
        return sparse.csr_array(fem.assemble_matrix(placed).to_scipy(), copy=True)

    mass = assembled(trial * test * ufl.dx)
    stiffness = assembled(ufl.dot(conductivity * ufl.grad(trial), ufl.grad(test)) * ufl.dx)
    operator = settings.gamma * stiffness + settings.delta * mass
    if settings.robin:
        on_boundary = assembled(trial * test * ufl.ds)
        operator = operator + _ROBIN * math.sqrt(settings.gamma * settings.delta) * on_boundary
    of_cells = space.dofmap.list[replica.cells].astype(np.int64)
    at_nodes = space.tabulate_dof_coordinates()[:, : grid.dim]
    nodes = Nodes(grid, space.element.basix_element, of_cells, at_nodes)
    cells = problem.locate(points, [f"{label}: a value of the field"] * len(points))
    return SpdeCovariance(points, operator, mass, nodes.at(cells, points))
