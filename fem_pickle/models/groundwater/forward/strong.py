"""The strong form of steady flow is evaluated on Chebyshev series of log_k and u, in a box.

With y = log_k, the outward normal n and the recharge f, the residual at a collocation point is

    inside               V [eʸ (Δu + ∇y · ∇u) + f]
    where u = g          A eʸ (g − u) / L
    on any other side    A [q + c (level − u) − eʸ ∂u/∂n]

Each cell has one point: its centre, or the midpoint of its face on the boundary. The cell's volume
V, the face's area A and the box's length L across that face make each residual a flow, as those of
the weak form are.
"""

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.grid.geometry import Grid
from fem_pickle.models.groundwater.placement import ON_FACES
from fem_pickle.models.groundwater.site import Site
from fem_pickle.models.interface import WEAK_FORM
from fem_pickle.numerics.chebyshev import ChebyshevInterpolant, along_axes
from fem_pickle.numerics.partition import Partition

# Along one axis. The matrices of an axis are dense.
_FEWEST_CELLS, _MOST_CELLS = 8, 2000
# A source or a boundary value jumps if two neighbours differ by this share of its whole range.
_JUMP = 0.5


def _refuse(fault: str, remedy: str) -> InputError:
    return InputError(f'pickle.residual = "strong" {fault}. {remedy}, or {WEAK_FORM}.')


class Box:
    """A box of rectangular cells, which need not be equal, has a series along each axis.

    Attributes:
        index: Each cell's position along each axis, of shape (dim, cells).
        stations: For each axis, the lower side, the cells' centres and the upper side.
    """

    def __init__(self, grid: Grid) -> None:
        corners = grid.points[grid.vertices]
        widths, lower, upper = np.ptp(corners, axis=1), grid.points.min(0), grid.points.max(0)
        self.index, self.stations = np.empty((grid.dim, grid.n_cells), int), list[Floats]()
        for axis, along in enumerate(grid.centroids.T):
            ordered = np.sort(along)
            centres = ordered[np.diff(ordered, prepend=-np.inf) > 1e-4 * widths[:, axis].min()]
            self.index[axis] = np.searchsorted(centres, along, "right") - 1
            self.stations.append(np.r_[lower[axis], centres, upper[axis]])
        self.shape = tuple(len(each) - 2 for each in self.stations)
        is_filled = np.allclose(grid.volumes.sum(), np.prod(upper - lower), 1e-6, 0)
        is_upright = np.allclose(widths.prod(axis=1), grid.volumes, 1e-6, 0)
        if not (is_filled and is_upright and np.prod(self.shape) == grid.n_cells) or grid.whole:
            raise _refuse(
                "needs a box of rectangular cells along the axes, with no inner boundary",
                "Use such a mesh",
            )
        for count in (n for n in self.shape if not _FEWEST_CELLS <= n <= _MOST_CELLS):
            raise _refuse(
                f"needs {_FEWEST_CELLS} to {_MOST_CELLS:,} cells along each axis, not {count:,}",
                "Change the mesh",
            )
        self._series = [
            ChebyshevInterpolant(each[1:-1], each[0], each[-1]) for each in self.stations
        ]
        self._order = np.lexsort(self.index[::-1])

    def as_arrays(self, fields: Floats) -> Floats:
        """Return fields (..., cells) with one index for each axis."""
        return fields[..., self._order].reshape(*fields.shape[:-1], *self.shape)

    def matrices(self, axis: int = 0, order: int = 0) -> list[Floats]:
        """Return the factors of a derivative along one axis, from the cells to all stations."""
        pairs = enumerate(zip(self._series, self.stations, strict=True))
        return [series.matrix(at, order * (n == axis)) for n, (series, at) in pairs]

    def evaluate(self, matrices: list[Floats], fields: Floats, stations: Ints) -> Floats:
        """Return `matrices` applied to fields (..., cells), at the stations (dim, points)."""
        return along_axes(matrices, self.as_arrays(fields))[..., *stations]


class StrongFlow:
    """This `StrongResidual` takes y and ∇y, and u, ∇u and Δu, at this rank's collocation points.

    Derivatives are by x over the smallest cell's size, which keeps them as small as the values.
    """

    def __init__(self, site: Site, partition: Partition, states: Ints) -> None:
        grid = site.table.grid
        self._box = box = Box(grid)
        _check_conditions(site, box)
        self._partition, self._dim, own = partition, grid.dim, partition.cells
        outer, normals, unit = grid.outer, grid.outward_normals().round(), grid.sizes.min()
        is_held, levels, conductances, inflows = _on_faces(site)
        face_of = np.full(grid.n_cells, -1)
        # A corner's cell takes a face where u is given, if it has one.
        for face in np.lexsort([*normals.T, is_held]):
            face_of[outer.cells[face]] = face
        faces, is_inside = face_of[own], face_of[own] < 0
        is_held, is_open = is_held[faces] & ~is_inside, ~is_held[faces] & ~is_inside
        self._stations = box.index[:, own] + 1 + (normals[faces].T * ~is_inside).astype(int)

        self._volumes = is_inside * grid.volumes[own] / unit**2
        self._areas = is_open * outer.areas[faces] * normals[faces].T / unit
        lengths = np.abs(normals[faces]) @ np.ptp(grid.points, axis=0)
        self._holding, self._levels = is_held * outer.areas[faces] / lengths, levels[faces]
        self._conductances = is_open * conductances[faces]
        recharge = np.array([_recharge(site, state)[own] for state in states])
        self._sources = is_inside * recharge + is_open * inflows[faces]

        def scaled(axis: int, order: int) -> list[Floats]:
            first, *others = box.matrices(axis, order)
            return [unit**order * first, *others]

        self._first = [box.matrices(), *(scaled(axis, 1) for axis in range(grid.dim))]
        self._second = [scaled(axis, 2) for axis in range(grid.dim)]

    def missed(self, fields: Floats) -> Floats:
        return fields - self._box.evaluate(self._first[0], fields, self._box.index + 1)

    def take_parameters(self, local: Floats) -> Floats:
        return np.concatenate(self._derivatives(self._first, local), axis=-1)

    def take_states(self, local: Floats) -> Floats:
        found, count = self._derivatives(self._first + self._second, local), len(self._first)
        return np.concatenate([*found[:count], np.sum(found[count:], axis=0)], axis=-1)

    def value(self, states: Floats, values: Floats) -> Floats:
        u = states[:, : len(self._volumes)]
        exchanged = self._conductances * (self._levels - u)
        return np.array([self._conducted(each, values) for each in states]) + (
            exchanged + self._sources
        )

    def jacobians(
        self, states: Floats, values: Floats
    ) -> list[tuple[sparse.csr_array, sparse.csr_array]]:
        y, *y_slopes = values.reshape(self._dim + 1, -1)
        k, found = np.exp(y), []
        by_slopes = k * (self._volumes * y_slopes - self._areas)
        by_state = [-k * self._holding - self._conductances, *by_slopes, k * self._volumes]
        for state in states:
            u_slopes = state.reshape(self._dim + 2, -1)[1:-1]
            by_values = [self._conducted(state, values), *(k * self._volumes * u_slopes)]
            found.append((_side_by_side(by_values), _side_by_side(by_state)))
        return found

    def _conducted(self, state: Floats, values: Floats) -> Floats:
        """Return the part of one state's residual that is proportional to k."""
        of_y, of_u = values.reshape(self._dim + 1, -1), state.reshape(self._dim + 2, -1)
        along_slopes = ((self._volumes * of_y[1:] - self._areas) * of_u[1:-1]).sum(axis=0)
        held = self._holding * (self._levels - of_u[0])
        return np.exp(of_y[0]) * (self._volumes * of_u[-1] + along_slopes + held)

    def _derivatives(self, wanted: list[list[Floats]], local: Floats) -> list[Floats]:
        whole = self._partition.gather(local)
        return [self._box.evaluate(each, whole, self._stations) for each in wanted]


def _side_by_side(diagonals: list[Floats]) -> sparse.csr_array:
    return sparse.hstack([sparse.diags_array(each) for each in diagonals], format="csr")


def _on_faces(site: Site) -> tuple[Bools, Floats, Floats, Floats]:
    """Return, for each boundary face, whether u is given, its level, conductance and inflow."""
    count = len(site.table.grid.outer.cells)
    is_held, (levels, conductances, inflows) = np.zeros(count, bool), np.zeros((3, count))
    for each, _ in site.table.with_rows(*ON_FACES):
        (inflows if each.kind == "flux" else levels)[each.places] = each.values
        is_held[each.places] = each.kind == "dirichlet"
        conductances[each.places] = 0 if each.conductances is None else each.conductances
    return is_held, levels, conductances, inflows


def _recharge(site: Site, state: int) -> Floats:
    """Return the recharge to each cell in one state, as a flow."""
    total = np.zeros(len(site.cells))
    for each in site.table.acting_in(state):
        if each.kind == "recharge":
            np.add.at(total, each.cells, each.values)
    return total


def _check_conditions(site: Site, box: Box) -> None:
    """Refuse what the strong form lacks, and conditions under which u is not smooth."""
    table, grid = site.table, site.table.grid
    for each in table.conditions:
        if each.kind not in (*ON_FACES, "recharge"):
            raise _refuse(
                f"takes boundaries and recharge, and not {each.label}", "Remove that source"
            )
    if site.aquifer.ratios:
        raise _refuse("takes no aquifer.anisotropy", "Remove it")
    for quantity in (each for each in site.quantities if each.prior):
        raise _refuse(f"takes no uncertain number, such as {quantity.name}", "Give a plain one")

    for rates in (_recharge(site, state) / grid.volumes for state in range(table.n_states)):
        if _jumps(box.as_arrays(rates), np.r_[0, rates]):
            raise _refuse("needs a recharge with no jump from cell to cell", "Smooth it")
    (is_held, levels, *totals), normals = _on_faces(site), grid.outward_normals().round()
    ranges = [(is_held.astype(float), np.arange(2.0)), (levels, table.levels())]
    ranges += [(each / grid.outer.areas, np.r_[0, each / grid.outer.areas]) for each in totals]
    for normal in np.unique(normals, axis=0):
        faces = np.flatnonzero((normals == normal).all(axis=1))
        side = faces[np.lexsort(box.index[::-1, grid.outer.cells[faces]])]
        side = side.reshape(np.where(normal, 1, box.shape))
        if any(_jumps(values[side], every) for values, every in ranges):
            place = grid.describe(grid.outer.midpoints[faces].mean(axis=0))
            raise _refuse(
                f"needs one smooth condition on each side, and that around {place} has a jump",
                "Give the whole side one",
            )


def _jumps(array: Floats, every: Floats) -> bool:
    """Say whether neighbours in an array differ by much of the range of `every`."""
    limit = _JUMP * np.ptp(every) + 1e-12 * np.abs(every).max()
    return any((np.abs(np.diff(array, axis=axis)) > limit).any() for axis in range(array.ndim))
