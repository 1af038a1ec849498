"""Draw the layers of a MODFLOW model in plan view, with each cell as its true polygon."""

from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.io.results.outcome import Outcome
from fem_pickle.models.parameter_map import UNEXPLAINED
from fem_pickle.models.problem import Problem
from fem_pickle.report.maps import (
    MOST_LAYERS,
    ColourScale,
    FieldPlot,
    MeshViews,
    draw_segments,
    pixels_for,
)
from fem_pickle.report.marks import AREA, WELL, Marks
from fem_pickle.report.raster import Raster, fill

# The sides of more cells than this would hide the field.
_MOST_OUTLINED = 3000
_PACKAGES = {
    "riv": ("river or stream", {"marker": "D", "facecolor": "#35e0ff"}),
    "chd": ("fixed head", {"marker": "s", "facecolor": "#ff9d2e"}),
    "ghb": ("general head", {"marker": "s", "facecolor": "#ffe14d"}),
    "drn": ("drain", {"marker": "D", "facecolor": "#b58cff"}),
}


@dataclass(frozen=True)
class _Plan(Raster):
    """This is the raster of one model layer, or of all layers seen from above."""

    sides: Floats | None = None


class ModflowViews(MeshViews):
    """The views show a MODFLOW model with one map for each layer.

    If there are very many layers, those that hold most of the `sampled` cells are drawn.
    """

    def __init__(self, problem: Problem, sampled: Ints) -> None:
        layout, self._problem = problem.layers.layout, problem
        self._unit = f" ({problem.units.length})" if problem.units else ""
        outline = problem.layers.outline
        self._box = box = np.array([outline.min(axis=0), outline.max(axis=0)])
        columns, rows = pixels_for(box)
        self._corners = layout.to_world(layout.vertices)
        rings, centres = (
            (each - box[0]) / (box[1] - box[0]) * [columns, rows] - 0.5
            for each in (self._corners[layout.rings], layout.to_world(layout.centres))
        )
        self._places = np.full((rows, columns), -1)
        for side in range(rings.shape[1] - 1):  # a fan, since a cell may be concave
            triangles = np.stack([centres, rings[:, side], rings[:, side + 1]], axis=1)
            fill(self._places, triangles, np.arange(len(rings)))
        cells, layers = layout.cell_of_node.reshape(layout.shape[0], -1), np.unique(layout.layers)
        counts = np.bincount(layout.layers[sampled], minlength=len(cells))[layers]
        layers = np.sort(layers[np.argsort(-counts, kind="stable")[:MOST_LAYERS]])
        self.rasters = [self._plan(cells[n], f"layer {n + 1}", layout.layers == n) for n in layers]
        self._from_above = self._plan(cells.max(axis=0), "all layers" * (len(cells) > 1), None)

    def columns(self, otherwise: int) -> int:
        return {1: otherwise, 2: 2, 4: 4}.get(len(self.rasters), 3)

    def pairs(self, *plots: FieldPlot) -> list[tuple[Raster, FieldPlot]]:
        found: list[tuple[Raster, FieldPlot]] = []
        for plot in plots:
            marks = [*self._package_marks(), *plot.marks] if plot.boundaries else plot.marks
            plot = replace(plot, marks=marks, boundaries=False)
            for raster in [self._from_above] if plot.blank else self.rasters:
                found.append((raster, _for_one_layer(plot, raster)))
        return found

    def _decorate(self, axes: Axes, raster: Raster) -> list[str]:
        assert isinstance(raster, _Plan)
        if raster.sides is not None:
            draw_segments(axes, raster.sides, "#00000030", 0.25)
        return [raster.name]

    def _plan(self, cells: Ints, name: str, is_shown: Bools | None) -> _Plan:
        """Return the raster of a layer. `cells` has the cell at each place in plan, or -1."""
        layout = self._problem.layers.layout
        rings = layout.rings[cells >= 0]
        ends = np.sort(np.stack([rings[:, :-1], rings[:, 1:]], axis=2).reshape(-1, 2))
        ends, counts = np.unique(ends[ends[:, 0] != ends[:, 1]], axis=0, return_counts=True)
        picture = np.where(self._places >= 0, cells[self._places], -1)
        outline, faces = self._corners[ends[counts == 1]], np.empty(0, int)
        is_outlined = len(layout.shape) == 2 and len(rings) <= _MOST_OUTLINED
        sides = self._corners[ends] if is_outlined else None
        lower, upper = self._box
        return _Plan(
            None,
            None,
            [0, 1],
            lower,
            upper,
            picture,
            outline,
            faces,
            ("x", "y"),
            name,
            is_shown,
            sides,
        )

    def _package_marks(self) -> list[Marks]:
        """Return markers for the cells of the river, fixed-head, GHB, drain and well packages."""

        def cells_of(*kinds: str) -> Ints:
            # An earlier calibration's unexplained inflow has a "well" in nearly every cell.
            every = self._problem.layers.inputs.packages
            packages = (p for p in every if p.kind in kinds and UNEXPLAINED not in p.own_name)
            lists = [each.cells for p in packages for each in filter(None, p.periods)]
            cells = np.unique(np.concatenate([np.empty(0, int), *lists]))
            return cells[cells >= 0]

        points, marks = self._problem.centroids, []
        for kind, (label, style) in _PACKAGES.items():
            cells = cells_of(kind, "sfr") if kind == "riv" else cells_of(kind)
            marks.append(Marks(label, points[cells], AREA | style, cells, stipple=True))
        wells = cells_of("wel")
        symbol = WELL | {"marker": "v"} | ({"s": 9, "lw": 0.25} if len(wells) > 40 else {})
        return [*marks, Marks("well", points[wells], symbol, wells, stipple=len(wells) > 40)]


def views_of(outcome: Outcome, through: Floats | None = None) -> MeshViews:
    """Return the views that suit an outcome's problem.

    The slices of a 3D mesh pass through the point `through`, by default the observations' median.
    """
    problem, samples = outcome.problem, [well.samples for well in (outcome.wells or {}).values()]
    if problem.layers is not None:
        cells = np.concatenate([np.empty(0, int), *(each.places for each in samples)])
        return ModflowViews(problem, cells[cells >= 0])
    read = [each.points[each.places >= 0] for each in samples]
    among = np.vstack(read) if any(map(len, read)) else problem.centroids
    return MeshViews(problem, np.median(among, axis=0) if through is None else through)


def _for_one_layer(plot: FieldPlot, raster: Raster) -> FieldPlot:
    """Give a plot the colour scale of one model layer, if it asks for that by `by_layer`.

    Aquifers and aquitards differ so much that a shared scale would show no detail in either.
    """
    if not plot.by_layer or not isinstance(raster, _Plan) or raster.is_shown is None:
        return plot
    fields = [each[raster.is_shown] for each in plot.by_layer]
    return replace(plot, scale=ColourScale.around(*fields, colours=plot.scale.colours))
