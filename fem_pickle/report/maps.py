"""Draw a cell field on a mesh: as a line in 1D, a map in 2D, and three slices in 3D."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import SubFigure

from fem_pickle.base.arrays import Floats
from fem_pickle.inversion.posterior.quantiles import normal_reach
from fem_pickle.inversion.problem import LEVEL
from fem_pickle.io.results.verdict import percent
from fem_pickle.models.problem import Problem
from fem_pickle.report import panels
from fem_pickle.report.labels import axis_limits, round_ticks, width_of
from fem_pickle.report.marks import Marks, draw_marks
from fem_pickle.report.panels import BLUE, DPI, GREY, WIDTH, Panel
from fem_pickle.report.raster import Cut, Raster, rasterise, rasterise_points

MOST_LAYERS = 15
_AXES = "xyz"
_TALLEST = 4.0  # inches
_BAR_ROOM = 0.9  # inches for the colour bar and its labels
# A domain with a larger aspect ratio than this is exaggerated across, and its panels say so.
_MOST_ASPECT = 4.0
_BORDER = 0.06  # inches between the mesh and the frame
_BLANK = ListedColormap(["#e9e7e0"])


@dataclass(frozen=True)
class ColourScale:
    """A colour scale is a Matplotlib colour map, with the values at its two ends."""

    low: float
    high: float
    colours: str = "viridis"

    @classmethod
    def around(cls, *fields: Floats, colours: str = "viridis") -> "ColourScale":
        """Return a scale that spans all values of the fields."""
        return cls(*axis_limits(*fields), colours)

    @classmethod
    def from_zero(cls, field: Floats) -> "ColourScale":
        """Return a scale from zero to the largest value, as for a standard deviation."""
        return cls(0.0, axis_limits(field, [0.0])[1], "YlOrBr")

    @classmethod
    def signed(cls, *fields: Floats) -> "ColourScale":
        """Return a diverging scale that is symmetric about zero, as for an error."""
        largest = max(map(abs, axis_limits(*fields, [0.0])))
        return cls(-largest, largest, "RdBu_r")


@dataclass(frozen=True)
class FieldPlot:
    """This describes the plot of one cell field: its values, its colours and its markers.

    Attributes:
        boundaries: Whether to highlight the boundary faces that have a given head.
        std: The standard deviation, from which a 1D plot draws a band.
        level: Of that band.
        blank: Whether to draw the mesh in grey, so that `scale` colours only the markers.
        by_layer: Fields whose range within each layer of a MODFLOW model sets that layer's scale.
    """

    title: str
    values: Floats
    scale: ColourScale
    marks: Sequence[Marks] = ()
    subtitle: str = ""
    boundaries: bool = False
    std: Floats | None = None
    level: float = LEVEL
    blank: bool = False
    by_layer: Sequence[Floats] = ()

    def fills(self, marks: Marks) -> Floats | None:
        """Return the RGBA colour of each marker, or None if they are not coloured by value."""
        if not marks.coloured or marks.values is None:
            return None
        shares = Normalize(self.scale.low, self.scale.high)(marks.values)
        return np.asarray(colormaps[self.scale.colours](shares))


class MeshViews:
    """This holds the views of a mesh, rasterised once and then used for every field.

    A 3D mesh has three slices, which pass through the centroid nearest to `through`. Without a
    mesh, each pixel shows the cell with the nearest centroid.
    """

    def __init__(self, problem: Problem, through: Floats) -> None:
        self.rasters: Sequence[Raster] = []
        self._unit = f" ({problem.units.length})" if problem.units else ""
        self._grid = grid = problem.grid
        if grid is None:
            self.rasters, self._head_faces = _around_centroids(problem, through), np.empty(0, bool)
            return
        self._head_faces = np.zeros(len(grid.outer.cells), dtype=bool)
        for term in problem.conditions:
            if term.kind in ("dirichlet", "robin"):
                self._head_faces[term.places] = True
        box = np.array([grid.points.min(axis=0), grid.points.max(axis=0)])
        if (shown := problem.well_field) is not None:
            box, self._head_faces[:] = shown, False
        if grid.dim == 1:
            self.rasters = [rasterise(grid, 2000, 1)]
        elif grid.dim == 2:
            self.rasters = [rasterise(grid, *pixels_for(box), box=box)]
        else:
            offsets = (grid.centroids - through) / (box[1] - box[0])
            centre = grid.centroids[np.square(offsets).sum(axis=1).argmin()]
            self.rasters = [
                rasterise(grid, *pixels_for(np.delete(box, axis, 1)), Cut(axis, centre[axis]))
                for axis in (2, 1, 0)
            ]

    def columns(self, otherwise: int) -> int:
        """Return the panels in a row: all views of one field, or `otherwise` if it has only one."""
        return len(self.rasters) if len(self.rasters) > 1 else otherwise

    def draw(self, *plots: FieldPlot) -> list[Panel]:
        """Return a panel for each plot in each view."""
        return [panels.render(self.draw_one(*pair)) for pair in self.pairs(*plots)]

    def pairs(self, *plots: FieldPlot) -> list[tuple[Raster, FieldPlot]]:
        """Return each plot with each view that shows it."""
        return [(raster, plot) for plot in map(self._as_dots, plots) for raster in self.rasters]

    def _as_dots(self, plot: FieldPlot) -> FieldPlot:
        """Turn a field that only boundary cells have into dots, which show on any mesh or slice."""
        grid, cells = self._grid, np.flatnonzero(~np.isnan(plot.values))
        if grid is None or len(cells) in (0, grid.n_cells):
            return plot
        counts = np.bincount(grid.outer.cells, minlength=grid.n_cells)
        if not counts[cells].all():
            return plot
        points, is_only = grid.centroids.copy(), counts[grid.outer.cells] == 1
        points[grid.outer.cells[is_only]] = grid.outer.midpoints[is_only]
        style = {"s": np.clip(2e4 / len(cells), 8, 60), "lw": 0}
        dots = Marks(
            "", points[cells], style, cells, plot.values[cells], everywhere=True, coloured=True
        )
        blank = plot.values if grid.dim == 1 else np.zeros(grid.n_cells)
        return replace(plot, values=blank, blank=True, marks=[dots, *plot.marks])

    def height(self, raster: Raster) -> float:
        """Return the inches that a panel of one view takes."""
        if len(raster.axes) == 1:
            return panels.panel_height()
        return panels.panel_height(len(raster.cells) / DPI + 2 * _BORDER)

    def draw_one(self, raster: Raster, plot: FieldPlot, part: SubFigure | None = None) -> Axes:
        """Draw one plot in one view, in a `part` of a figure or on a new one."""
        if len(raster.axes) == 1:
            return _line(raster, plot, self._unit, part)
        return self._map(raster, plot, part)

    def _map(self, raster: Raster, plot: FieldPlot, part: SubFigure | None) -> Axes:
        """Draw one plot in one 2D view, with the mesh's outline, the markers and a colour bar."""
        lower, upper = raster.lower[raster.axes], raster.upper[raster.axes]
        inches = np.array(raster.cells.shape[::-1]) / DPI
        margin = panels.left_margin((lower[1], upper[1]), inches[1])
        left = margin + (WIDTH - _BAR_ROOM - margin - inches[0]) / 2 - _BORDER
        border, (width, height) = _BORDER * (upper - lower) / inches, inches + 2 * _BORDER
        across, up = zip(lower - border, upper + border, strict=True)
        axes = panels.new_axes(across, up, left, width, height, part)
        shares = Normalize(plot.scale.low, plot.scale.high)(raster.image(plot.values))
        axes.imshow(
            (_BLANK if plot.blank else colormaps[plot.scale.colours])(shares, bytes=True),
            extent=(lower[0], upper[0], lower[1], upper[1]),
            origin="lower",
            aspect="auto",
            interpolation="nearest",
        )
        names = [name + self._unit for name in raster.labels]
        axes.set(xlabel=names[raster.axes[0]], ylabel=names[raster.axes[1]])
        remarks = self._decorate(axes, raster)
        draw_segments(axes, raster.outline, "black", 0.7)
        if plot.boundaries:
            held = raster.outline[self._head_faces[raster.outline_faces]]
            draw_segments(axes, held, "#ff9d2e", 2.4, "level given")
        for marks in plot.marks:
            numbers = np.flatnonzero(raster.near(marks.points, marks.cells) | marks.everywhere)
            places = marks.points[numbers][:, raster.axes]
            draw_marks(axes, marks, places, numbers, plot.fills(marks))
        _draw_colour_bar(axes, plot.scale, left + width + 0.08)
        notes = [*remarks, plot.subtitle, *_notes(raster)]
        return panels.add_titles(axes, plot.title, "; ".join(filter(None, notes)))

    def _decorate(self, axes: Axes, raster: Raster) -> list[str]:
        """Draw anything else below the markers, and return subtitle phrases. For subclasses."""
        return [raster.name]


def _around_centroids(problem: Problem, through: Floats) -> list[Raster]:
    """Return the views of cells that are known by their centroids alone."""
    points, layers, labels = problem.centroids, problem.cell_layers, problem.frame.labels
    margins = [np.diff(np.unique(each)[:2]).sum() / 2 or 0.5 for each in points.T]
    box = np.array([points.min(axis=0) - margins, points.max(axis=0) + margins])
    if problem.dim == 3:
        centre = points[np.square((points - through) / (box[1] - box[0])).sum(axis=1).argmin()]
        return [
            rasterise_points(
                points, labels, box, *pixels_for(np.delete(box, n, 1)), Cut(n, centre[n])
            )
            for n in (2, 1, 0)
        ]
    size = pixels_for(box) if problem.dim == 2 else (2000, 1)
    if layers is None:
        return [rasterise_points(points, labels, box, *size)]
    return [
        replace(
            rasterise_points(points, labels, box, *size, is_shown=layers == n),
            name=f"layer {n + 1}",
        )
        for n in np.unique(layers)[:MOST_LAYERS]
    ]


def _stretch(extent: Floats) -> float:
    """Return the round factor by which the short side of a very thin map is exaggerated."""
    aspect = extent.max() / extent.min()
    if aspect <= _MOST_ASPECT:
        return 1.0
    factors = 10.0 ** np.floor(np.log10(aspect / 3)) * np.array([1, 2, 5, 10])
    return float(factors[aspect / factors <= 3 + 1e-9][0])


def pixels_for(box: Floats) -> tuple[int, int]:
    """Return the (columns, rows) of the largest map of a box, of shape (2, 2), in a panel."""
    shape = box[1] - box[0]
    shape[shape.argmin()] *= _stretch(shape)
    margin = panels.left_margin((box[0, 1], box[1, 1]), _TALLEST)
    room = np.array([WIDTH - _BAR_ROOM - margin - 2 * _BORDER, _TALLEST])
    columns, rows = np.round(shape * (room / shape).min() * DPI)
    return int(columns), int(rows)


def _notes(raster: Raster) -> list[str]:
    """Return subtitle phrases that give a slice's position and any exaggeration."""
    notes, extent = [], (raster.upper - raster.lower)[raster.axes]
    if raster.cut is not None:
        depth = (raster.upper - raster.lower)[raster.cut.axis]
        level = round(raster.cut.level, 2 - int(np.floor(np.log10(depth))))
        notes.append(f"{_AXES[raster.cut.axis]} = {level:z.12g}")
    if (stretch := _stretch(extent)) > 1:
        notes.append(f"{raster.labels[raster.axes[extent.argmin()]]} stretched ×{stretch:g}")
    return notes


def draw_segments(axes: Axes, segments: Floats, colour: str, width: float, label: str = "") -> None:
    """Draw segments, of shape (count, 2 ends, 2 coordinates), as one broken line."""
    if len(segments):
        broken = np.concatenate([segments, np.full((len(segments), 1, 2), np.nan)], axis=1)
        x, y = broken.reshape(-1, 2).T
        axes.plot(x, y, color=colour, lw=width, label=label, solid_capstyle="round", snap=False)


def _draw_colour_bar(axes: Axes, scale: ColourScale, left: float) -> None:
    """Draw a colour bar as tall as the axes, `left` inches from the panel's left edge."""
    frame = axes.get_position()
    bar = axes.figure.add_axes((left / WIDTH, frame.y0, 0.12 / WIDTH, frame.height))
    bar.imshow(
        colormaps[scale.colours](np.arange(256)[:, None], bytes=True),
        extent=(0, 1, scale.low, scale.high),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    bar.xaxis.set_visible(False)
    bar.yaxis.tick_right()
    limits, inches = (scale.low, scale.high), bar.bbox.height / DPI
    ticks, labels = round_ticks(limits, inches, along=False)
    if width_of(labels) <= WIDTH - left - 0.22:
        bar.set_yticks(ticks, labels)
    else:
        bar.set_yticks(*round_ticks(limits, inches, along=True), rotation=90, va="center")


def _line(raster: Raster, plot: FieldPlot, unit: str, part: SubFigure | None) -> Axes:
    """Draw a field on a 1D mesh as a line, with its markers and any band."""
    values, ends = raster.image(plot.values)[0], [raster.lower[0], raster.upper[0]]
    x = np.linspace(ends[0], ends[1], 2 * len(values) + 1)[1::2]
    half_width = 0.0 if plot.std is None else normal_reach(plot.level) * raster.image(plot.std)[0]
    heights = [
        np.interp(marks.points[:, 0], x, values) if marks.values is None else marks.values
        for marks in plot.marks
    ]
    scale = [plot.scale.low, plot.scale.high]
    up = axis_limits(scale, values - half_width, values + half_width, *heights, margin=0.05)
    axes = panels.new_chart(axis_limits(ends, margin=0.02), up, part)
    axes.set_xlabel(raster.labels[0] + unit)
    axes.plot(x, values, color=GREY if plot.blank else BLUE)
    if plot.std is not None:
        axes.fill_between(
            x,
            values - half_width,
            values + half_width,
            color=GREY,
            alpha=0.25,
            lw=0,
            label=f"{percent(plot.level)} band",
        )
    for marks, height in zip(plot.marks, heights, strict=True):
        places = np.column_stack([marks.points, height])
        draw_marks(axes, marks, places, np.arange(len(height)), plot.fills(marks))
    return panels.add_titles(axes, plot.title, plot.subtitle)
