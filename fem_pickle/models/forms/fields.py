"""The unknown fields of an equation lie on spaces or zones, and their values form one vector."""

from collections.abc import Mapping, Sequence
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError, list_names, suggest_name
from fem_pickle.grid.geometry import Grid, dg0_space, gather_rows
from fem_pickle.grid.locate import padded
from fem_pickle.grid.nodes import Nodes
from fem_pickle.models.forms.checks import check_not_symbolic
from fem_pickle.models.forms.replica import Replica
from fem_pickle.models.forms.supports import support_of
from fem_pickle.models.mesh_problem import neighbours_of
from fem_pickle.models.problem import Sites
from fem_pickle.models.solvers.choice import LinearSolvers
from fem_pickle.models.spaces import Cells, UnknownField


def stated_fields(
    given: Any, grid: Grid, notes: list[str]
) -> list[tuple[fem.Function, Ints | None]]:
    """Return a named function for each of the user's fields, and any zone of each cell."""
    if given is None:
        return [(fem.Function(dg0_space(grid.mesh), name="log_k"), None)]
    if not isinstance(given, Mapping) or not given:
        raise InputError('fields must name one field or more, such as fields={"log_k": space}.')
    found: list[tuple[fem.Function, Ints | None]] = []
    for name, each in given.items():
        if not isinstance(name, str) or not name.strip() or name == "u":
            raise InputError(f"fields[{name!r}]: give the field a name, other than 'u'.")
        if isinstance(each, fem.FunctionSpace):
            _check_space(name, each, grid)
            found.append((fem.Function(each, name=name), None))
        else:
            found.append(
                (fem.Function(dg0_space(grid.mesh), name=name), _zones(name, each, grid, notes))
            )
    return found


def _check_space(name: str, space: fem.FunctionSpace, grid: Grid) -> None:
    element = space.ufl_element()
    if space.mesh is not grid.mesh:
        raise InputError(
            f"fields['{name}'] is on another mesh than u. Make its space on the mesh of u. If the "
            "form reads it only on a boundary or in a subdomain, it is unknown only there."
        )
    if element.is_mixed or space.value_shape:
        raise InputError(
            f"fields['{name}'] has several components. Give each a scalar field of its own, and "
            "join them in the residual with ufl.as_vector."
        )
    is_lagrange = element.element_family in (basix.ElementFamily.P, basix.ElementFamily.DPC)
    if not (is_lagrange and space.element.interpolation_ident) or space.component():
        raise InputError(
            f"fields['{name}'] needs a Lagrange or DG space of its own, such as "
            'functionspace(mesh, ("Lagrange", 1)).'
        )


def _zones(name: str, given: Any, grid: Grid, notes: list[str]) -> Ints:
    """Return each cell's zone, counted from 0 in the order of the zones' labels."""
    check_not_symbolic(given, f"fields['{name}']")
    is_array = isinstance(given, np.ndarray | Sequence)
    if isinstance(given, dolfinx.mesh.MeshTags) and given.dim == grid.dim:
        tags, given = given, np.full(grid.n_cells, np.nan)
        cells = gather_rows(grid.mesh.comm, grid.local_cells[tags.indices])
        given[cells] = gather_rows(grid.mesh.comm, tags.values)
    elif isinstance(given, fem.Function):
        given = grid.values(given)
    elif callable(given):
        given = given(padded(grid.centroids).T)
    elif is_array and (of_all := _from_own_cells(np.asarray(given), grid)) is not None:
        given = of_all
    labels = np.asarray(given)
    is_whole = labels.dtype.kind in "iubf" and np.array_equal(labels, np.round(1.0 * labels))
    if labels.shape != (grid.n_cells,) or not is_whole:
        raise InputError(
            f"fields['{name}'] must be a function space, or zones: an integer for each of the "
            f"{grid.n_cells} cells, as MeshTags of all cells, a DG0 function, a function of x "
            "with the shape (3, n), or an array in the order of the mesh's input."
        )
    if is_array and grid.mesh.comm.size == 1:
        # An array in DOLFINx's order of the cells would scatter the zones over the mesh.
        pairs, positions = grid.inner.cells, np.argsort(grid.local_cells)
        borders, otherwise = (
            np.count_nonzero(np.diff(1.0 * labels[p])) for p in (pairs, positions[pairs])
        )
        if borders > 1.5 * otherwise + 2:
            labels = labels[positions]
            notes.append(
                f"fields['{name}'] is read in DOLFINx's order of the cells, since its zones would "
                "be scattered in that of `centroids`. MeshTags or a function of x leave no doubt."
            )
    return np.unique(labels, return_inverse=True)[1]


def _from_own_cells(own: np.ndarray, grid: Grid) -> Floats | None:
    """Return a value for every cell, if each of several ranks gave one for each of its own."""
    comm, owned = grid.mesh.comm, grid.mesh.topology.index_map(grid.dim).size_local
    is_own = own.dtype.kind in "iubf" and own.shape in ((owned,), grid.local_cells.shape)
    if not all(comm.allgather(is_own)) or all(comm.allgather(own.shape == (grid.n_cells,))):
        return None
    whole = np.empty(grid.n_cells)
    whole[gather_rows(comm, grid.local_cells[:owned])] = gather_rows(comm, 1.0 * own[:owned])
    return whole


class FormField:
    """An unknown field has a value for each zone, or each degree of freedom that the forms read.

    Attributes:
        function: What stands for the field in the forms.
        points, volumes: Where each value lies, and the size that it stands for.
        sources: The value that each degree of freedom of the function's copy takes. One that no
            form reads takes the nearest.
    """

    def __init__(
        self,
        function: fem.Function,
        zones: Ints | None,
        forms: Sequence[ufl.Form] | None,
        replica: Replica,
    ) -> None:
        self.function, self.name, self.zones = function, function.name, zones
        self._replica, grid = replica, replica.grid
        self.space = replica.copy_of(function).function_space
        self._of_cells = of_cells = replica.entries(function)
        self.is_cellwise = of_cells.shape[1] == 1
        at_dofs = self.space.tabulate_dof_coordinates()[:, : grid.dim]
        if self.is_cellwise:
            at_dofs[of_cells[:, 0]] = grid.centroids
        self._nodes = Nodes(grid, self.space.element.basix_element, of_cells, at_dofs)
        support = support_of(function, None if zones is not None else forms, replica)
        self._is_filled = support.volumes[:, 0] > 0
        # Beside values in cells, one on a face stands for the layer of cells along it.
        depths = grid.sizes[:, None] if self._is_filled.any() else 1.0
        self._shares = np.where(self._is_filled[:, None], support.volumes, support.areas * depths)
        sizes = np.bincount(of_cells.ravel(), self._shares.ravel(), len(at_dofs))
        self.sources = np.empty(len(at_dofs), int)
        self.dofs: Ints | None = None
        if zones is not None:
            self.sources[of_cells[:, 0]], self.volumes = zones, np.bincount(zones, grid.volumes)
            self.points = np.column_stack([self._zone_means(x) for x in grid.centroids.T])
            return
        order = of_cells[:, 0] if self.is_cellwise else np.arange(len(at_dofs))
        self.dofs = dofs = order[sizes[order] > 0]
        self.points, self.volumes = at_dofs[dofs], sizes[dofs]
        if len(dofs) < len(at_dofs):
            self.sources = self._closest(at_dofs)[1]
        self.sources[dofs] = np.arange(len(dofs))

    def __len__(self) -> int:
        return len(self.points)

    def in_cells(self, values: Floats) -> Floats:
        """Return the field at the centroids, or on a cell's face if it lies there, or else NaN."""
        at_dofs, totals = values[self.sources], self._shares.sum(axis=1)
        means = (at_dofs[self._of_cells] * self._shares).sum(axis=1)
        means /= np.where(totals > 0, totals, np.nan)
        if self.is_cellwise:
            return np.where(totals > 0, at_dofs[self._of_cells[:, 0]], np.nan)
        return np.where(self._is_filled, self._nodes.in_cells(at_dofs[None])[0], means)

    def as_given(self, values: Floats, suffix: str) -> fem.Function | Floats:
        """Return the values as a function on the user's mesh, or as an array for zones."""
        if self.zones is not None:
            return values.copy()
        return self._replica.scattered(values[self.sources], self.function, self.name + suffix)

    def values(self, given: Any) -> Floats:
        """Return the values of a number, a function, a function of x or an array. Collective."""
        grid = self._replica.grid
        check_not_symbolic(given, f"The field {self.name}")
        if isinstance(given, fem.Function):
            found = self._of_function(given)
        elif callable(given):
            found = given(padded(self.points if self.zones is None else grid.centroids).T)
        else:
            found = given
        found = np.asarray(found, float)
        is_of_cells = callable(given) if self.zones is not None else False
        if found.shape == (grid.n_cells,) and (is_of_cells or len(self) != grid.n_cells):
            if self.zones is not None:
                found = self._zone_means(found)
            elif self.is_cellwise:
                found = found[self._shares[:, 0] > 0]
        if found.shape not in ((), (len(self),)) or not np.isfinite(found).all():
            each = "zones" if self.zones is not None else f"points in field_points['{self.name}']"
            raise InputError(
                f"The field {self.name} needs a finite value for each of its {len(self)} {each}; "
                f"this one has shape {found.shape} and {np.sum(~np.isfinite(found))} that are "
                "not finite. Give a number, a fem.Function, a function of x with the shape (3, n), "
                "or such an array."
            )
        return np.broadcast_to(found, len(self)).copy()

    def nearest(self, cells: Ints, points: Floats, labels: Sequence[str]) -> Ints:
        """Return the value that stands for each point, and refuse a point far from all."""
        nodes, grid = self._nodes, self._replica.grid
        distances = np.linalg.norm(nodes.points[self._of_cells[cells]] - points[:, None], axis=2)
        distances[self._shares[cells] == 0] = np.inf
        found = self.sources[self._of_cells[cells, distances.argmin(axis=1)]]
        for row in np.flatnonzero(np.isinf(distances).all(axis=1)).tolist():
            distance, found[row] = self._closest(points[row])
            if distance > np.linalg.norm(np.ptp(grid.points[grid.vertices[cells[row]]], axis=0)):
                raise InputError(
                    f"{labels[row]}: the form does not read {self.name} at "
                    f"{grid.describe(points[row])}. Move the sample to the boundary or the "
                    "subdomain on which the field lies, or remove it."
                )
        return found

    def sites(self, forms: Sequence[ufl.Form] | None) -> Sites:
        """Return the values that some forms read, and a point to sample each at. Collective."""
        grid, support = self._replica.grid, support_of(self.function, forms, self._replica)
        cells, local = np.nonzero(support.volumes + support.areas)
        entries = self.sources[self._of_cells[cells, local]]
        # A zone is sampled in its cell that is nearest to its centre.
        order = np.argsort(
            np.square(grid.centroids[cells] - self.points[entries]).sum(axis=1).round(12),
            kind="stable",
        )
        entries, firsts = np.unique(entries[order], return_index=True)
        cells = cells[order[firsts]]
        if not self.is_cellwise:
            return Sites(entries, cells, self.points[entries])
        outer = np.where(support.faces, grid.faces - len(grid.inner.areas), -1).max(axis=1)[cells]
        is_on_face = (outer >= 0) & (support.volumes[cells, 0] == 0)
        points = grid.centroids[cells]
        points[is_on_face] = grid.outer.midpoints[outer[is_on_face]]
        return Sites(entries, cells, points)

    def neighbours(self) -> tuple[Ints, Floats] | None:
        """Return pairs of values and areas, such that Σ area × jump² / distance ≈ ∫|∇field|²."""
        grid, is_read = self._replica.grid, self._shares > 0
        if self.zones is not None:
            return np.empty((0, 2), int), np.empty(0)
        if self.is_cellwise:
            kept = is_read[grid.inner.cells, 0].all(axis=1)
            pairs = self.sources[self._of_cells[grid.inner.cells[kept], 0]]
            return (pairs, grid.inner.areas[kept]) if self._is_filled.any() else None
        if self.space.ufl_element().discontinuous:
            return None
        local = np.column_stack(np.triu_indices(is_read.shape[1], 1))
        kept = is_read[:, local].all(axis=2)
        sizes = self._shares.sum(axis=1) * (grid.dim - ~self._is_filled) / kept.sum(axis=1).clip(1)
        every = np.sort(self.sources[self._of_cells[:, local][kept]], axis=1)
        pairs, pair_of = np.unique(every, axis=0, return_inverse=True)
        distances = np.linalg.norm(np.diff(self.points[pairs], axis=1)[:, 0], axis=1)
        return pairs, np.bincount(pair_of.ravel(), sizes[np.nonzero(kept)[0]]) / distances

    def _of_function(self, given: fem.Function) -> Floats:
        space = given.function_space
        if space.mesh is not self._replica.grid.mesh or space.value_shape:
            raise InputError(f"The field {self.name} needs a scalar function on the mesh of u.")
        own = fem.Function(self.function.function_space)
        own.interpolate(given)
        own.x.scatter_forward()
        whole = self._replica.gathered(own, self.function)
        return whole[self._of_cells[:, 0] if self.dofs is None else self.dofs]

    def _zone_means(self, in_cells: Floats) -> Floats:
        assert self.zones is not None
        return np.bincount(self.zones, in_cells * self._replica.grid.volumes) / self.volumes

    def _closest(self, points: Floats) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.points).query(points)


class FormFields:
    """The values of all fields form one vector, in the order in which the user named them."""

    def __init__(self, fields: Sequence[FormField]) -> None:
        self.by_name = {each.name: each for each in fields}
        ends = np.cumsum([len(each) for each in fields]).tolist()
        self.parts = {
            each: slice(end - len(each), end) for each, end in zip(fields, ends, strict=True)
        }
        self.size = ends[-1]

    def named(self, name: str | None) -> FormField:
        """Return the field of a name, or for None the first."""
        if name is not None and name not in self.by_name:
            advice = suggest_name(str(name), list(self.by_name))
            raise InputError(f"The equation has no field '{name}'. {advice}")
        return next(iter(self.parts)) if name is None else self.by_name[name]

    def values(self, given: Any) -> Floats:
        """Return the vector for a dictionary of fields, or for the only field. Collective."""
        if not isinstance(given, Mapping):
            if len(self.parts) == 1:
                return self.named(None).values(given)
            if isinstance(given, np.ndarray) and given.shape == (self.size,):
                given = {each.name: given[part] for each, part in self.parts.items()}
            else:
                given = {}
        for name in given:
            self.named(name)
        if missing := [name for name in self.by_name if name not in given]:
            raise InputError(
                f"Give a dictionary with a value for each field. It lacks {list_names(missing)}."
            )
        return np.concatenate([each.values(given[each.name]) for each in self.parts])

    def cells(self, grid: Grid, solvers: LinearSolvers) -> Cells:
        """Return the fields as the statistics see them."""
        points = np.vstack([each.points for each in self.parts])
        volumes = np.concatenate([each.volumes for each in self.parts])
        fields, pairs, areas = [], [], []
        for each, part in self.parts.items():
            is_zoned, entries = each.zones is not None, np.arange(part.start, part.stop)
            space = None if is_zoned else each.space
            fields.append(UnknownField(each.name, entries, is_zoned, space, each.dofs))
            if found := each.neighbours():
                pairs.append(part.start + found[0])
                areas.append(found[1])
        neighbours = None
        if len(pairs) == len(fields) and any(each.size for each in pairs):
            neighbours = neighbours_of(np.vstack(pairs), np.concatenate(areas), points, solvers)
        return Cells(points, volumes, grid.points, solvers.comm, neighbours, fields=tuple(fields))
