"""A field that the forms read only on a boundary or in a subdomain is unknown only there."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type

from fem_pickle.base.arrays import Bools, Floats
from fem_pickle.models.forms.replica import Replica


@dataclass(frozen=True)
class Support:
    """The support of a field, as the size that each degree of freedom of each cell stands for.

    `volumes` and `areas` have the shape (cells, degrees of freedom of a cell), and are zero where
    no form reads the field.
    """

    volumes: Floats  # from integrals over cells
    areas: Floats  # from those over faces and vertices
    faces: Bools  # (cells, faces of a cell), which marks those that an integral covers


def support_of(field: fem.Function, forms: Sequence[ufl.Form] | None, replica: Replica) -> Support:
    """Return where some forms read a field. With None for them, it is everywhere. Collective."""
    grid, element = replica.grid, field.function_space.element.basix_element
    volumes, areas = np.zeros((2, grid.n_cells, element.dim))
    face_areas = np.r_[grid.inner.areas, grid.outer.areas][grid.faces]
    faces = np.zeros(grid.faces.shape, bool)
    if forms is None:
        volumes[:] = grid.volumes[:, None] / element.dim
    for integral, has_gradient in _integrals_with(field, forms or ()):
        dim, covered = replica.covered_by(integral)
        is_read = _nonzero_on(element, dim) | has_gradient
        sizes = {grid.dim: grid.volumes[:, None], grid.dim - 1: face_areas}.get(dim, 1.0)
        shares = (covered * sizes) @ (is_read / is_read.sum(axis=1, keepdims=True))
        target = volumes if dim == grid.dim else areas
        np.maximum(target, shares, out=target)
        faces |= covered if dim == grid.dim - 1 else False
    return Support(volumes, areas, faces)


def _integrals_with(
    field: fem.Function, forms: Sequence[ufl.Form]
) -> Iterator[tuple[ufl.Integral, bool]]:
    """Yield the integrals that read a field, and whether they read its gradient."""
    for form in forms:
        for integral in expand_derivatives(form).integrals():
            if field in extract_coefficients(integral):
                gradients = extract_type(integral, ufl.classes.Grad)
                yield integral, any(field in extract_coefficients(each) for each in gradients)


def _nonzero_on(element: basix.finite_element.FiniteElement, dim: int) -> Bools:
    """Mark the basis functions that do not vanish on each of a cell's entities of a dimension."""
    corners, found = basix.geometry(element.cell_type), []
    for entity in basix.topology(element.cell_type)[dim]:
        # Uneven weights of the corners avoid the roots of the basis, which lie symmetrically.
        weights = 1.1 + np.cos(np.outer([1, 2, 3], np.arange(1, len(entity) + 1)))
        points = weights / weights.sum(axis=1, keepdims=True) @ corners[entity]
        found.append(np.abs(element.tabulate(0, points)[0, :, :, 0]).max(axis=0) > 1e-10)
    return np.array(found)
