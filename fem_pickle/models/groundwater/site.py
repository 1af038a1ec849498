"""A groundwater problem, checked and placed on its mesh."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import dolfinx
import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.grid.geometry import Grid
from fem_pickle.models.digest import contents, digest
from fem_pickle.models.flow.conditions import Boundary, Experiment, Series, Source, Uncertain
from fem_pickle.models.flow.diffusion import MOST_FLOW_ERROR, Diffusion
from fem_pickle.models.flow.terms import INFLOWS
from fem_pickle.models.flow.wiring import refuse_floating
from fem_pickle.models.groundwater.aquifer import Aquifer, Time
from fem_pickle.models.groundwater.ground import place_ground
from fem_pickle.models.on_mesh import cells_of
from fem_pickle.models.spaces import Cells, Number

MOST_OUTPUTS = 1000
# The cosine with an axis beyond which a face is square to it.
_SQUARE = 1 - 1e-4


class Site(Diffusion):
    """All of `Groundwater` but its solutions.

    Attributes:
        start: u in each cell at time 0, or None for a steady state.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh | Grid,
        boundaries: Sequence[Boundary] = (),
        sources: Sequence[Source] = (),
        experiments: Sequence[Experiment] = (),
        *,
        aquifer: Aquifer | None = None,
        time: Time | None = None,
        **options: Any,
    ) -> None:
        every = [*boundaries, *sources, *(each for e in experiments for each in e.sources)]
        self.time = time or (Time() if any(map(_changes, every)) else None)
        super().__init__(mesh, boundaries, sources, experiments, **options)
        self.ground = place_ground(self, aquifer or Aquifer(), self.time is not None)
        self.start = None if self.starts_steady else self.values(self.time.start)  # type: ignore[union-attr, arg-type]
        self.outputs = np.unique(np.asarray(self.time.outputs if self.time else (), float))
        if not np.all(np.isfinite(self.outputs) & (self.outputs >= 0)):
            raise InputError("time.outputs holds a time before the start, which is 0. Remove it.")
        if len(self.outputs) > MOST_OUTPUTS:
            raise InputError(
                f"time.outputs has {len(self.outputs):,} times. Give {MOST_OUTPUTS:,} at most."
            )
        self._check_scheme()
        self.notes += self._notes_on_start()

    @property
    def starts_steady(self) -> bool:
        start = self.time.start if self.time else "steady"
        if isinstance(start, str) and start != "steady":
            raise InputError(f"time.start is {start!r}. Give 'steady', a number or a field.")
        return isinstance(start, str)

    @property
    def is_linear(self) -> bool:
        switches = any(t.kind == "drain" or t.bottoms is not None for t in self.wiring.terms)
        return self.ground.bottom is None and not switches

    @property
    def numbers(self) -> tuple[Number, ...]:
        """What is uncertain. `solve` takes the central values."""
        return tuple({n.name: n for n in (*super().numbers, *self.ground.numbers)}.values())

    @cached_property
    def cells(self) -> Cells:
        cells = cells_of(self)
        if self.well_field is None:
            return cells
        # Far cells are vast, and would outweigh all that the wells can see.
        most = np.prod(np.ptp(self.well_field, axis=0)) / 100
        volumes = np.minimum(cells.volumes, most)
        return replace(cells, volumes=volumes, outline=self.well_field, follow_wells=True)

    @cached_property
    def face_axes(self) -> Ints:
        """The axis to which each face is square."""
        grid, axes = self.grid, np.zeros(self.grid.faces.max() + 1, int)
        cells = np.arange(grid.n_cells)
        for side in range(grid.faces.shape[1]):
            normals = np.abs(grid.normals(cells, np.full(len(cells), side)))
            for cell in np.flatnonzero(normals.max(axis=1) < _SQUARE).tolist():
                raise InputError(
                    f"aquifer.anisotropy needs cells whose faces are square to the axes, and "
                    f"{grid.describe_cell(cell)} has another. Use a box, or such a mesh."
                )
            axes[grid.faces[:, side]] = normals.argmax(axis=1)
        return axes

    def centred_on(self, number: Number) -> Self:
        """With a better guess at the store that nobody gave."""
        other, name = copy(self), str(self.ground.guessed)
        store = self.ground.stores[name]
        other.ground = replace(
            self.ground,
            stores={name: replace(store, given=np.full_like(store.given, number.centre))},
            numbers=tuple(number if n.name == store.name else n for n in self.ground.numbers),
        )
        return other

    def in_cells(self, states: Floats) -> Floats:
        """At the last of their moments."""
        return states[:, -self.grid.n_cells :]

    def with_cell_values(self, who: str) -> Diffusion:
        raise InputError(
            f"{who} needs steady, confined flow with none of the keys of [aquifer] and [time], no "
            "drain and no aquitard. Use the default method."
        )

    def describe_solver(self) -> dict[str, Any]:
        kind = "batched" if self.is_linear else "newton"
        return self.solver_settings.model_dump() | {"kind": kind}

    def fingerprint(self) -> dict[str, str]:
        return super().fingerprint() | {
            "the aquifer or the start": digest(contents([self.ground, self.start, self.outputs]))
        }

    def _check_conditions(self) -> None:
        if self.starts_steady:
            refuse_floating(self.grid, self.network)

    def _check_scheme(self) -> None:
        what = "Time, a water table, drains, aquitards and anisotropy need two-point fluxes"
        if self.scheme_asked == "elements":
            raise InputError(f'{what}. Remove scheme = "elements".')
        if self.scheme_asked == "auto" and self.skew.flow_error > MOST_FLOW_ERROR:
            raise InputError(
                f"{what}, whose flows would be {self.skew.flow_error:.0%} off on the skewed cells "
                f"of {self.grid.label}. Use boxes or Delaunay triangles, or accept that error with "
                'scheme = "two-point".'
            )
        self.scheme = "two-point"
        if self.ground.ratios:
            self.face_axes  # noqa: B018  (refuses other cells)

    def _notes_on_start(self) -> list[str]:
        return [
            f"{term.label}: the rate at time 0 is part of the steady start, as if the well had "
            "always pumped so. If it starts then, begin the series with a rate of 0 and give the "
            "first rate just after, or make it an experiment."
            for term in self.terms
            if term.kind in INFLOWS[2:]
            and term.changes is not None
            and self.start is None
            and term.changes.before(0.0) == 0 != term.changes.after(0.0)
        ][:3]


def _changes(condition: Boundary | Source) -> bool:
    values = (v.value if isinstance(v, Uncertain) else v for v in vars(condition).values())
    return any(isinstance(each, Series) for each in values)
