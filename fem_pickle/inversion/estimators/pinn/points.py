"""The networks see a problem as collocation points and what must hold there, without units."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.grid import shapes
from fem_pickle.grid.geometry import Grid
from fem_pickle.grid.interpolation import is_centroid
from fem_pickle.inversion.estimators.members import require
from fem_pickle.inversion.problem import InverseProblem
from fem_pickle.models.groundwater.forward.steady import SteadyTwoPointFlow
from fem_pickle.models.groundwater.site import Site

# The networks fit no closer than this share of a field's unit, so smaller errors count as none.
_LEAST_STD = 1e-4
# Of each kind of boundary, as many faces as this are kept however few the residual points are.
_LEAST_FACES = 128


@dataclass(frozen=True)
class Scale:
    """A quantity is `centre` + `unit` × what the networks see."""

    centre: Floats | float
    unit: float

    def remove(self, values: Floats) -> Floats:
        return (values - self.centre) / self.unit

    def restore(self, scaled: Floats) -> Floats:
        return self.centre + self.unit * scaled


@dataclass(frozen=True)
class Units:
    """The axes share one unit, which keeps the PDE's form. log_k needs only a centre."""

    x: Scale
    log_k: Scale
    u: Scale


class Targets(NamedTuple):
    """Targets are values that a network should take at some points."""

    points: Floats
    values: Floats
    std: Floats  # zero where exact


class Collocation(NamedTuple):
    """This holds everything that the loss reads, in scaled units."""

    log_k: Targets
    u: Targets
    dirichlet: Targets
    inside: Floats  # (residual points, dim)
    recharge: Floats
    faces: Floats  # the midpoints of flux and closed faces
    normals: Floats
    inflow: Floats
    surface_per_volume: float  # turns an error in a flux into the recharge that it amounts to


def site_of(problem: InverseProblem) -> Site:
    """Return the site behind the model interface, since the PINN writes the PDE out itself."""
    return require(problem.model, SteadyTwoPointFlow, "pinn").system.site


def choose_units(problem: InverseProblem) -> Units:
    """Return units that put the domain and the known values of u within [-1, 1]."""
    points = problem.cells.outline
    known = np.r_[problem.states.levels, problem.readings.values]
    return Units(
        Scale((points.min(axis=0) + points.max(axis=0)) / 2, np.ptp(points, axis=0).max() / 2),
        Scale(problem.level, 1.0),
        Scale((known.min() + known.max()) / 2, np.ptp(known) / 2 or 1.0),
    )


def collocate(
    problem: InverseProblem, units: Units, count: int, random: np.random.Generator
) -> Collocation:
    """Return the loss's data, with `count` random collocation points.

    A reading at a centroid is moved to the point that its cell's value belongs to.
    """
    site = site_of(problem)
    grid, outer = site.table.grid, site.table.grid.outer

    def targets(points: Floats, values: Floats, std: Floats, scale: Scale) -> Targets:
        std = np.where(std > _LEAST_STD * scale.unit, std / scale.unit, 0.0)
        return Targets(units.x.remove(points), scale.remove(values), std)

    def some_of(faces: Ints) -> Ints:
        most = max(count // 2, _LEAST_FACES)
        if len(faces) <= most:
            return faces
        return faces[_spread_evenly(outer.midpoints[faces], outer.areas[faces], most, random)]

    places, points = problem.readings.places, problem.readings.points
    wells = np.where(is_centroid(grid, places, points)[:, None], grid.centres[places], points)
    n_faces = len(outer.cells)
    levels, is_held = _values_of(site, "dirichlet", n_faces)
    held, others = some_of(np.flatnonzero(is_held)), some_of(np.flatnonzero(is_held == 0))
    cells = _spread_evenly(grid.centroids, grid.volumes, count, random)
    recharge = _values_of(site, "recharge", grid.n_cells)[0] / grid.volumes
    inflow = _values_of(site, "flux", n_faces)[0] / outer.areas
    flux_unit = np.exp(units.log_k.centre) * units.u.unit / units.x.unit
    return Collocation(
        targets(
            grid.centroids[problem.log_k.places],
            problem.log_k.values,
            problem.log_k.std,
            units.log_k,
        ),
        targets(
            wells,
            problem.readings.values,
            problem.readings.std,
            units.u,
        ),
        targets(outer.midpoints[held], levels[held], np.zeros(len(held)), units.u),
        units.x.remove(_points_within(grid, cells, random)),
        recharge[cells] * units.x.unit / flux_unit,
        units.x.remove(outer.midpoints[others]),
        outward_normals(grid, others),
        inflow[others] / flux_unit,
        outer.areas.sum() / grid.volumes.sum() * units.x.unit,
    )


def outward_normals(grid: Grid, faces: Ints) -> Floats:
    """Return the outward unit normals of boundary faces, of shape (faces, dim)."""
    midpoints = grid.outer.midpoints[faces]
    corners = grid.points[grid.outer.vertices[faces]] - midpoints[:, None]
    # The direction in which a face's corners spread least, which also serves a warped face.
    normals = np.linalg.svd(corners).Vh[:, -1]
    outward = midpoints - grid.centroids[grid.outer.cells[faces]]
    return normals * np.sign(np.sum(normals * outward, axis=1, keepdims=True))


def _values_of(site: Site, kind: str, size: int) -> tuple[Floats, Floats]:
    """Return the sum and the number of the conditions of one kind, on each face or cell."""
    values, counts = np.zeros((2, size))
    for term in site.table.conditions:
        if term.kind == kind:
            np.add.at(values, term.places, term.values)
            counts[term.places] += 1
    return values, counts


def _spread_evenly(centres: Floats, sizes: Floats, count: int, random: np.random.Generator) -> Ints:
    """Return `count` places drawn in proportion to their sizes, by stratified sampling."""
    from scipy.spatial import KDTree

    order = KDTree(centres, leafsize=1).indices
    ends = np.cumsum(sizes[order])
    marks = (np.arange(count) + random.random(count)) / count * ends[-1]
    return order[np.searchsorted(ends, marks)]


def _points_within(grid: Grid, cells: Ints, random: np.random.Generator) -> Floats:
    """Return a uniformly random point in each cell, from one of the simplices that tile it."""
    origins = grid.centroids[cells]
    parts = list(shapes.simplices(grid.points[grid.vertices[cells]] - origins[:, None]))
    ends = np.cumsum([np.abs(shapes.signed_volume(part)) for part in parts], axis=0)
    chosen = np.sum(ends < random.random(len(cells)) * ends[-1], axis=0)
    corners = np.array(parts)[chosen, np.arange(len(cells))]
    shares = random.dirichlet(np.ones(grid.dim + 1), len(cells))
    return origins + np.einsum("nc,ncd->nd", shares, corners)
