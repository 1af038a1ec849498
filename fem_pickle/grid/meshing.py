"""Build DOLFINx meshes from arrays and from boxes, with their cells in a known order."""

import itertools
from collections.abc import Sequence

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.grid.shapes import CELL_TYPES
from fem_pickle.numerics.ranks import split


def mesh_from_arrays(comm: MPI.Intracomm, points: Floats, cells: Ints) -> dolfinx.mesh.Mesh:
    """Return a distributed mesh from arrays that every rank holds. Collective.

    `points` has the shape (vertices, dim). Each row of `cells` has corners in Basix's order.
    """
    dim = points.shape[1]
    element = basix.ufl.element("Lagrange", CELL_TYPES[cells.shape[1], dim], 1, shape=(dim,))
    return dolfinx.mesh.create_mesh(
        comm,
        np.ascontiguousarray(cells[split(len(cells), comm.size)[comm.rank]], dtype=np.int64),
        element,
        np.ascontiguousarray(points[split(len(points), comm.size)[comm.rank]], dtype=float),
        dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2),
    )


def box_arrays(
    lower: Sequence[float], upper: Sequence[float], counts: Sequence[int]
) -> tuple[Floats, Ints]:
    """Return the points and cells of a box with `counts` cells along its axes, x fastest."""
    axes = [np.linspace(a, b, n + 1) for a, b, n in zip(lower, upper, counts, strict=True)]
    points = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1)
    numbers = np.arange(points.size // len(axes)).reshape(points.shape[:-1])
    sides = itertools.product((slice(None, -1), slice(1, None)), repeat=len(axes))
    cells = np.stack([numbers[side].ravel() for side in sides], axis=1)
    return points.reshape(-1, len(axes)), cells
