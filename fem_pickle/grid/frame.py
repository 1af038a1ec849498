"""Convert between coordinates in space and those of a 1D or 2D mesh, such as a vertical section."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError

_NAMES = "xyz"
# Coordinates that change by less than this along the mesh do not tell places on it apart.
_LEAST_SLOPE = 1e-2


@dataclass(frozen=True, eq=False)
class Frame:
    """A frame places a mesh in space: its point p lies at `offset + p @ basis`.

    Attributes:
        axes: The axis of space that each of the mesh's own follows most closely.
        basis: Orthonormal rows, of shape (dim, 3).
        offset: The point of the line or plane that is nearest to the origin.
    """

    axes: tuple[str, ...]
    basis: Floats
    offset: Floats

    @classmethod
    def plain(cls, dim: int) -> "Frame":
        """Return the frame of the x axis, the x-y plane or all of space."""
        return cls(tuple(_NAMES[:dim]), np.eye(3)[:dim], np.zeros(3))

    @classmethod
    def spanning(cls, directions: Floats, point: Floats) -> "Frame":
        """Return the frame of the line or plane through a point along orthonormal directions.

        In a steep plane, the first axis is horizontal.
        """
        projector = directions.T @ directions
        nearest = np.sort(
            np.argsort(-projector.diagonal().round(9), kind="stable")[: len(directions)]
        )
        basis = np.zeros_like(directions)
        for row in np.argsort(nearest != 2, kind="stable"):
            along = projector[nearest[row]] - basis[:, nearest[row]] @ basis
            basis[row] = along / np.linalg.norm(along)
        return cls(tuple(_NAMES[axis] for axis in nearest), basis, point - point @ projector)

    @property
    def is_tilted(self) -> bool:
        """A frame is tilted if one of its axes is parallel to no axis of space."""
        return int(np.count_nonzero(self.basis)) > len(self.axes)

    @property
    def is_plain(self) -> bool:
        """A frame is plain if its axes are the first of x, y and z."""
        return not self.is_tilted and self.axes == tuple(_NAMES[: len(self.axes)])

    @property
    def labels(self) -> tuple[str, ...]:
        """A figure gives the mesh's axes these names, with a prime on a tilted one."""
        return tuple(
            axis if abs(row).max() > 1 - 1e-12 else f"{axis}′"
            for axis, row in zip(self.axes, self.basis, strict=True)
        )

    @property
    def required(self) -> tuple[str, ...]:
        """A table of points must have these coordinates."""
        return tuple(
            axis for axis in self.axes if not self._is_determined_by(_NAMES.replace(axis, ""))
        )

    @property
    def optional(self) -> tuple[str, ...]:
        """The further coordinates are read if a table has them."""
        return tuple(axis for axis in _NAMES if self.is_tilted and axis not in self.required)

    def to_space(self, points: Floats) -> Floats:
        """Return the x, y and z of points of the mesh, of shape (points, 3)."""
        return self.offset + points @ self.basis

    def from_space(self, points: Floats) -> Floats:
        """Return the mesh's coordinates of points in space, projected onto its line or plane."""
        return points @ self.basis.T

    def to_columns(self, points: Floats) -> dict[str, Floats]:
        """Return the coordinate columns of a table of results: x, y and z if the mesh is tilted."""
        if self.is_tilted:
            return dict(zip(_NAMES, self.to_space(points).T, strict=True))
        return dict(zip(self.axes, points.T, strict=True))

    def from_columns(self, columns: Mapping[str, Floats], label: str) -> Floats:
        """Return points of the mesh from any coordinate columns that suffice to place them."""
        if not self.is_tilted:
            return np.column_stack([columns[axis] for axis in self.axes])
        given = "".join(a for a in _NAMES if a in columns and not np.isnan(columns[a]).any())
        if not self._is_determined_by(given):
            enough = map(
                " and ".join, filter(self._is_determined_by, combinations(_NAMES, len(self.axes)))
            )
            raise InputError(
                f"{label}: the mesh is tilted against the axes, and these coordinates do not "
                f"place a point on it. Give x, y and z for every point, or {', or '.join(enough)}."
            )
        chosen = [_NAMES.index(axis) for axis in given]
        points = np.column_stack([columns[axis] for axis in given]) - self.offset[chosen]
        return points @ np.linalg.pinv(self.basis[:, chosen])

    def from_key(self, point: list[float], label: str) -> list[float]:
        """Return the mesh's coordinates of a case file's point, given in 3D or along `axes`."""
        if self.is_plain or len(point) not in (len(self.axes), 3):
            return point
        names = _NAMES if len(point) == 3 else self.axes
        return self.from_columns(dict(zip(names, np.c_[point], strict=True)), label)[0].tolist()

    def _is_determined_by(self, axes: str | tuple[str, ...]) -> bool:
        """Return whether the coordinates along these axes determine a point of the mesh."""
        part = self.basis[:, [_NAMES.index(axis) for axis in axes]]
        return bool(np.linalg.eigvalsh(part @ part.T)[0] > _LEAST_SLOPE**2)
