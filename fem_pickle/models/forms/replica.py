"""Every rank holds a whole copy of the user's mesh, on which it assembles their forms alone.

Compiled kernels do not depend on a mesh. So the ranks solve different members at once, and number
everything alike whatever their count.
"""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.grid.compiling import finding_compiler
from fem_pickle.grid.geometry import Grid, gather_rows

_INTEGRALS = {
    "cell": fem.IntegralType.cell,
    "exterior_facet": fem.IntegralType.exterior_facet,
    "interior_facet": fem.IntegralType.interior_facet,
    "vertex": fem.IntegralType.vertex,
}


class Replica:
    """The replica copies a mesh, and functions and tags on it. Its methods are collective."""

    def __init__(self, grid: Grid) -> None:
        self.grid, width = grid, grid.mesh.geometry.dim
        element = basix.ufl.element("Lagrange", grid.cell_type, 1, shape=(width,))
        points = np.pad(grid.points, ((0, 0), (0, width - grid.dim)))
        points[:, grid.dim :] = np.concatenate(grid.mesh.comm.allgather(grid.mesh.geometry.x[:1]))[
            0, grid.dim : width
        ]
        self.mesh = dolfinx.mesh.create_mesh(
            MPI.COMM_SELF, grid.vertices.astype(np.int64), element, points
        )
        self.cells = np.argsort(self.mesh.topology.original_cell_index)  # for each of the grid's
        self._owned = grid.mesh.topology.index_map(grid.dim).size_local
        self.tagged: list[Ints] = []  # all that the forms' measures have marked
        self._copies: dict[fem.Function, fem.Function] = {}
        self._entries: dict[fem.Function, Ints] = {}

    def copy_of(self, function: fem.Function) -> fem.Function:
        """Return the copy of a function, with the values that it had at the last `refresh`."""
        if function not in self._copies:
            space = getattr(function, "function_space", None)
            if space is None or space.mesh is not self.grid.mesh:
                raise InputError(
                    f"The form's coefficient {getattr(function, 'name', function)} must be a "
                    "function on the mesh of u. Interpolate it into a space on that mesh."
                )
            if space.element.needs_dof_transformations:
                for mesh in (self.grid.mesh, self.mesh):
                    mesh.topology.create_entity_permutations()
            self._copies[function] = fem.Function(fem.functionspace(self.mesh, space.ufl_element()))
            self._entries[function] = _entries(self._copies[function].function_space)[self.cells]
            self._copies[function].x.array[:] = self.gathered(function)
        return self._copies[function]

    def refresh(self) -> None:
        """Copy every function's present values."""
        for function, copied in self._copies.items():
            copied.x.array[:] = self.gathered(function)

    def entries(self, function: fem.Function) -> Ints:
        """Return the entries of a function's copy in each of the grid's cells."""
        return self._entries[function]

    def gathered(self, function: fem.Function, like: fem.Function | None = None) -> Floats:
        """Return a function's values in the order of its copy, or of the copy of `like`."""
        like, comm = function if like is None else like, self.grid.mesh.comm
        whole = np.zeros(len(self._copies[like].x.array))
        cells = gather_rows(comm, self.grid.local_cells[: self._owned])
        own = function.x.array[_entries(function.function_space)[: self._owned]]
        to_reference(function.function_space, own[:, :, None], np.arange(self._owned))
        every, space = gather_rows(comm, own), self._copies[like].function_space
        to_reference(space, every[:, :, None], self.cells[cells], inverse=True)
        whole[self.entries(like)[cells]] = every
        return whole

    def scattered(self, whole: Floats, like: fem.Function, name: str) -> fem.Function:
        """Return values in the order of the copy of `like` as a function on the user's mesh."""
        function = fem.Function(like.function_space, name=name)
        cells = self.grid.local_cells
        own = whole[self.entries(like)[cells]]
        to_reference(self._copies[like].function_space, own[:, :, None], self.cells[cells])
        to_reference(like.function_space, own[:, :, None], np.arange(len(cells)), inverse=True)
        function.x.array[_entries(like.function_space)] = own
        return function

    @finding_compiler()
    def form(self, form: ufl.Form, spaces: list[fem.FunctionSpace]) -> fem.Form:
        """Return a form compiled for the copy of the mesh, with its arguments in these spaces."""
        (tagged,), subdomains = form.subdomain_data().values(), {}
        for kind, data in tagged.items():
            if kind not in _INTEGRALS:
                raise InputError(f"The form has an integral over '{kind}'. Use dx, ds, dS and dP.")
            every = {
                n
                for each in form.integrals_by_type(kind)
                for n in np.ravel(each.subdomain_id()).tolist()
            }
            ids = sorted(n for n in every if isinstance(n, int))
            tags = {id(each): each for each in data if each is not None}
            if ids and (len(tags) != 1 or not all(hasattr(each, "find") for each in tags.values())):
                raise InputError(
                    f"The form integrates over the tag {ids[0]}. Give all its {kind} measures the "
                    "same MeshTags as subdomain_data."
                )
            if ids:
                copied = self._tags(next(iter(tags.values())), self.tagged)
                for missing in np.setdiff1d(ids, copied.values):
                    raise InputError(
                        f"The form integrates over the tag {missing}, which marks nothing. Correct "
                        "it."
                    )
                subdomains[_INTEGRALS[kind]] = get_integration_domains(
                    _INTEGRALS[kind], copied, ids
                )
        compiled = fem.compile_form(self.grid.mesh.comm, form)
        copies = {each: self.copy_of(each) for each in form.coefficients()}
        constants = {each: each for each in form.constants()}
        return fem.create_form(compiled, spaces, self.mesh, subdomains, copies, constants)

    def covered_by(self, integral: ufl.Integral) -> tuple[int, Bools]:
        """Return the dimension of an integral's entities, and mark those of each cell that it has.

        A tag that is unknown marks nothing here. `form` refuses it.
        """
        grid, kind, tags = self.grid, integral.integral_type(), integral.subdomain_data()
        dim = {"cell": grid.dim, "vertex": 0}.get(kind, grid.dim - 1)
        entities = _entities_of_cells(self.mesh, dim)[self.cells]
        covered = np.ones(entities.shape, bool)
        if kind in ("exterior_facet", "interior_facet"):
            covered = (np.bincount(entities.ravel())[entities] == 1) == (kind == "exterior_facet")
        ids = np.ravel(integral.subdomain_id()).tolist()
        if all(isinstance(n, int) for n in ids) and getattr(tags, "dim", None) == dim:
            copied = self._tags(tags, [])
            covered &= np.isin(entities, copied.indices[np.isin(copied.values, ids)])
        return dim, covered

    def _tags(self, tags: dolfinx.mesh.MeshTags, marked: list[Ints]) -> dolfinx.mesh.MeshTags:
        """Copy tags, knowing each entity by a cell that has it and its number within that cell.

        The entities and their values are added to `marked`.
        """
        comm = self.grid.mesh.comm
        of_cells = [_entities_of_cells(mesh, tags.dim) for mesh in (self.grid.mesh, self.mesh)]
        order = np.argsort(tags.indices)
        cells, local = np.nonzero(np.isin(of_cells[0], tags.indices))
        values = tags.values[
            order[np.searchsorted(tags.indices, of_cells[0][cells, local], sorter=order)]
        ]
        cells, local, values = (
            gather_rows(comm, each) for each in (self.grid.local_cells[cells], local, values)
        )
        entities, firsts = np.unique(of_cells[1][self.cells[cells], local], return_index=True)
        marked += [entities, values[firsts]]
        return dolfinx.mesh.meshtags(self.mesh, tags.dim, entities, values[firsts].astype(np.int32))


def to_reference(
    space: fem.FunctionSpace, values: Floats, cells: Ints, inverse: bool = False
) -> None:
    """Turn coefficients, (cells, a cell's entries, columns), into those of the reference basis.

    In H(div) and H(curl) a mesh orients each edge and face by its own numbering of the vertices, so
    only the reference coefficients are the same on the user's mesh and on its copy.
    """
    element = space.ufl_element()
    if not space.element.needs_dof_transformations or len(cells) == 0:
        return
    if element.is_mixed:
        ends = np.cumsum([each.dim for each in element.sub_elements])
        for n, part in enumerate(np.split(values, ends[:-1], axis=1)):
            to_reference(space.sub(n), part, cells, inverse)
        return
    flat, orientations = values.flatten(), space.mesh.topology.get_cell_permutation_info()[cells]
    turn = space.element.Tt_inv_apply if inverse else space.element.Tt_apply
    turn(flat, orientations, element.block_size * values.shape[2])
    values[:] = flat.reshape(values.shape)


def _entities_of_cells(mesh: dolfinx.mesh.Mesh, dim: int) -> Ints:
    mesh.topology.create_connectivity(mesh.topology.dim, dim)
    links = mesh.topology.connectivity(mesh.topology.dim, dim)
    return links.array.reshape(links.num_nodes, len(basix.topology(mesh.basix_cell())[dim]))


def _entries(space: fem.FunctionSpace) -> Ints:
    dofs, size = space.dofmap.list, space.dofmap.bs
    return (dofs[:, :, None] * size + np.arange(size)).reshape(len(dofs), dofs.shape[1] * size)
