"""Where a mesh of one or two dimensions lies in space, as a vertical section does."""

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
    """A point of the mesh with the coordinates p lies at `offset + p @ basis`.

    Attributes:
        axes: The axis of space that each of the mesh's own follows most closely.
        basis: Orthonormal rows, of shape (dim, 3).
        offset: Normal to them.
    """

    axes: tuple[str, ...]
    basis: Floats
    offset: Floats

    @classmethod
    def plain(cls, dim: int) -> "Frame":
        """Along x, in the x-y plane, or all of space."""
        return cls(tuple(_NAMES[:dim]), np.eye(3)[:dim], np.zeros(3))

    @classmethod
    def spanning(cls, directions: Floats, point: Floats) -> "Frame":
        """Through a point, along orthonormal directions. In a steep plane the first is level."""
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
        return int(np.count_nonzero(self.basis)) > len(self.axes)

    @property
    def is_plain(self) -> bool:
        return not self.is_tilted and self.axes == tuple(_NAMES[: len(self.axes)])

    @property
    def labels(self) -> tuple[str, ...]:
        """What a figure calls the mesh's own axes."""
        return tuple(
            axis if abs(row).max() > 1 - 1e-12 else f"{axis}′"
            for axis, row in zip(self.axes, self.basis, strict=True)
        )

    @property
    def required(self) -> tuple[str, ...]:
        """The coordinates that a table cannot do without."""
        return tuple(axis for axis in self.axes if not self._fixed_by(_NAMES.replace(axis, "")))

    @property
    def optional(self) -> tuple[str, ...]:
        """Those that are read if a table has them."""
        return tuple(axis for axis in _NAMES if self.is_tilted and axis not in self.required)

    def to_space(self, points: Floats) -> Floats:
        return self.offset + points @ self.basis

    def from_space(self, points: Floats) -> Floats:
        """The nearest points of the line or plane."""
        return points @ self.basis.T

    def to_columns(self, points: Floats) -> dict[str, Floats]:
        """The coordinates that a table of results has."""
        if self.is_tilted:
            return dict(zip(_NAMES, self.to_space(points).T, strict=True))
        return dict(zip(self.axes, points.T, strict=True))

    def from_columns(self, columns: Mapping[str, Floats], label: str) -> Floats:
        """Points from any coordinates that suffice to place them."""
        if not self.is_tilted:
            return np.column_stack([columns[axis] for axis in self.axes])
        given = "".join(a for a in _NAMES if a in columns and not np.isnan(columns[a]).any())
        if not self._fixed_by(given):
            enough = map(" and ".join, filter(self._fixed_by, combinations(_NAMES, len(self.axes))))
            raise InputError(
                f"{label}: the mesh is tilted against the axes, and these coordinates do not "
                f"place a point on it. Give x, y and z for every point, or {', or '.join(enough)}."
            )
        chosen = [_NAMES.index(axis) for axis in given]
        points = np.column_stack([columns[axis] for axis in given]) - self.offset[chosen]
        return points @ np.linalg.pinv(self.basis[:, chosen])

    def from_key(self, point: list[float], label: str) -> list[float]:
        """A point of a case file, which has all three coordinates or those of `axes`."""
        if self.is_plain or len(point) not in (len(self.axes), 3):
            return point
        names = _NAMES if len(point) == 3 else self.axes
        return self.from_columns(dict(zip(names, np.c_[point], strict=True)), label)[0].tolist()

    def _fixed_by(self, axes: str | tuple[str, ...]) -> bool:
        part = self.basis[:, [_NAMES.index(axis) for axis in axes]]
        return bool(np.linalg.eigvalsh(part @ part.T)[0] > _LEAST_SLOPE**2)
