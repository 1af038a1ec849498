"""Draw panels one by one, so that they can be tiled in a PNG file or flowed on the page.

Their margins are fixed in inches, since an automatic layout would double the time of drawing.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from io import BytesIO
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, SubFigure
from matplotlib.image import imsave
from numpy.typing import NDArray

from fem_pickle.report.labels import FONT, Limits, round_ticks, width_of

DPI = 140
WIDTH = 4.6
BLUE, ORANGE, RED, GREY = "#0b62a4", "#e08a00", "#d7191c", "#666666"
_TOP, _BOTTOM, _LEGEND = 0.5, 0.48, 0.4
_CHART_HEIGHT = 2.6
_STYLE: dict[Any, Any] = {
    "font.family": FONT,
    "font.size": 9,
    "axes.titley": 1.0,  # spares the search for a place for a title
    "text.parse_math": False,  # a "$" in a name is a dollar
    "axes.linewidth": 0.6,
    "axes.edgecolor": GREY,
    "xtick.labelsize": 8.5,
    "ytick.labelsize": 8.5,
    "lines.linewidth": 1.3,
}


@dataclass(frozen=True)
class Panel:
    """A panel is a finished image, with a title that serves as its alternative text."""

    title: str
    pixels: NDArray[np.uint8]  # (rows, columns, RGBA)

    @property
    def is_strip(self) -> bool:
        """Return whether the panel is so low that three fit across the page."""
        return 3 * len(self.pixels) < self.pixels.shape[1]


@contextmanager
def house_style() -> Iterator[None]:
    """Apply the report's Matplotlib style, and restore the user's settings afterwards."""
    with matplotlib.style.context(["default", _STYLE]):
        yield


def left_margin(up: Limits, height: float) -> float:
    """Return the inches that a y axis with limits `up` needs for its labels and its name."""
    return max(0.56, 0.36 + width_of(round_ticks(up, height, along=False)[1]))


def panel_height(height: float = _CHART_HEIGHT) -> float:
    """Return the inches that axes of this height take, with their title and their legend."""
    return _TOP + height + _BOTTOM + _LEGEND


def new_axes(
    across: Limits, up: Limits, left: float, width: float, height: float, part: SubFigure | None
) -> Axes:
    """Return axes with room for a title and a legend, in a `part` of a figure or on a new one.

    `across` and `up` are the limits of x and y. `left`, `width` and `height` are in inches.
    """
    figure = part or Figure((WIDTH, panel_height(height)), DPI)
    total = figure.bbox.height / DPI
    frame = left / WIDTH, 1 - (_TOP + height) / total, width / WIDTH, height / total
    axes = figure.add_axes(frame, xlim=across, ylim=up)
    axes.set_xticks(*round_ticks(across, width, along=True))
    axes.set_yticks(*round_ticks(up, height, along=False))
    return axes


def new_chart(across: Limits, up: Limits, part: SubFigure | None = None) -> Axes:
    """Return axes with a grid for lines and points, with x limits `across` and y limits `up`."""
    left = max(0.85, left_margin(up, _CHART_HEIGHT))
    axes = new_axes(across, up, left, WIDTH - 0.35 - left, _CHART_HEIGHT, part)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e8e8e8", linewidth=0.6)
    axes.set_axisbelow(True)
    return axes


def set_log_ticks(axes: Axes, limits: Limits) -> None:
    """Label an x axis that holds decimal logarithms with the powers of ten."""
    powers = np.arange(np.floor(limits[0]), np.ceil(limits[1]) + 1)
    minor = (powers[:, None] + np.log10(np.arange(2, 10))).ravel()
    shown = powers[(limits[0] <= powers) & (powers <= limits[1])][:: 1 + len(powers) // 8]
    axes.set_xticks(shown, [f"{10**power:g}" for power in shown])
    axes.set_xticks(minor[(limits[0] < minor) & (minor < limits[1])], minor=True)


def finish(axes: Axes, title: str, subtitle: str = "") -> Panel:
    """Add the titles and the legend, and render the panel."""
    add_titles(axes, title, subtitle)
    return render(axes)


def add_titles(axes: Axes, title: str, subtitle: str = "") -> Axes:
    """Add the titles, and a legend of everything that has a label."""
    figure = axes.figure
    height = figure.bbox.height / DPI
    axes.set_label(f"{title} ({subtitle})" if subtitle else title)
    figure.text(0.5, 1 - 0.22 / height, title, ha="center", size=10.5)
    figure.text(0.5, 1 - 0.4 / height, subtitle, ha="center", size=8.5, color="#444444")
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        figure.legend(
            handles,
            labels,
            loc="upper center",
            bbox_to_anchor=(0.5, axes.get_position().y0 - (_BOTTOM - 0.04) / height),
            ncols=3 if len(handles) <= 6 else 4,
            frameon=False,
            fontsize=8 if len(handles) <= 6 else 7,
            borderaxespad=0,
            handlelength=1.3,
            handletextpad=0.4,
            columnspacing=1.1,
            labelspacing=0.3,
        )
    return axes


def render(axes: Axes) -> Panel:
    """Return the image of axes that have a figure to themselves."""
    assert isinstance(axes.figure, Figure)
    canvas = FigureCanvasAgg(axes.figure)
    canvas.draw()
    return Panel(str(axes.get_label()), np.array(canvas.buffer_rgba()))


def side_by_side(panels: Sequence[Panel], columns: int) -> NDArray[np.uint8]:
    """Tile panels row by row into one RGBA image."""
    rows = [panels[start : start + columns] for start in range(0, len(panels), columns)]
    tops = np.cumsum([0, *(max(len(panel.pixels) for panel in row) for row in rows)])
    width = panels[0].pixels.shape[1]
    image = np.full((tops[-1], width * len(rows[0]), 4), 255, np.uint8)
    for top, row in zip(tops[:-1], rows, strict=True):
        for column, panel in enumerate(row):
            image[top : top + len(panel.pixels), column * width :][:, :width] = panel.pixels
    return image


def as_png(pixels: NDArray[np.uint8]) -> bytes:
    """Encode an RGBA image as PNG."""
    buffer = BytesIO()
    imsave(buffer, pixels, format="png", origin="upper", dpi=DPI, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()
