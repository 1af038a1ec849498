"""DOLFINx assembles each cell's block of the linear elements, from their weak form."""

import numpy as np
import ufl
from dolfinx import fem

from fem_pickle.base.arrays import Floats
from fem_pickle.grid.compiling import finding_compiler
from fem_pickle.grid.geometry import Grid, gather_rows


@finding_compiler()
def element_blocks(grid: Grid, tensors: Floats) -> tuple[Floats, Floats]:
    """Return ∫ K ∇φᵢ·∇φⱼ dx for each tensor K and cell, and ∫ φᵢ dx for each cell. Collective.

    The shapes are (tensors, cells, corners, corners) and (cells, corners). In the discontinuous
    space no two cells share an unknown, so the assembled matrix holds their blocks apart.
    """
    mesh, width = grid.mesh, grid.mesh.geometry.dim
    space, conductivity = fem.functionspace(mesh, ("DG", 1)), fem.Constant(mesh, np.eye(width))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    is_simplex = grid.vertices.shape[1] == grid.dim + 1
    dx = ufl.dx(metadata={"quadrature_degree": 1 if is_simplex else 3})
    stiffness = fem.form(ufl.inner(conductivity * ufl.grad(u), ufl.grad(v)) * dx)

    owned = mesh.topology.index_map(grid.dim).size_local
    dofs = space.dofmap.list[:owned]
    order = np.argsort(gather_rows(mesh.comm, grid.local_cells[:owned]))
    rows, columns = (each.ravel() for each in np.broadcast_arrays(dofs[:, :, None], dofs[:, None]))
    blocks = []
    for tensor in tensors:
        conductivity.value[:] = np.pad(tensor, (0, width - grid.dim))
        entries = fem.assemble_matrix(stiffness).to_scipy()[rows, columns] if owned else ()
        own = np.reshape(np.asarray(entries), (*dofs.shape, dofs.shape[1]))
        blocks.append(gather_rows(mesh.comm, own)[order])
    volumes = fem.assemble_vector(fem.form(v * dx)).array[dofs]
    return np.array(blocks), gather_rows(mesh.comm, volumes)[order]


def face_mass(corners: int) -> Floats:
    """Return the mean over a flat face of each product φᵢ φⱼ."""
    if corners == 4:
        return np.kron(face_mass(2), face_mass(2)).astype(float)
    return (1 + np.eye(corners)) / (corners * (corners + 1))
