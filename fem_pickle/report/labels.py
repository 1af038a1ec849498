"""Prepare the text and the axes of figures: safe labels, axis limits and round ticks."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from matplotlib import font_manager

from fem_pickle.base.arrays import Floats

type Limits = tuple[float, float]

FONT = "DejaVu Sans"  # comes with Matplotlib
_LETTER_INCHES = 0.075
_MOST_TICKS = 7


def safe_label(text: str, most: int = 24) -> str:
    """Return a user's text as one line of at most `most` characters, all in the font.

    A character that the font lacks becomes a box.
    """
    line = " ".join(text.split())
    if len(line) > most:  # names in a series differ at their ends
        line = line[: most // 2 - 1] + "…" + line[-(most // 2) :]
    return "".join(c if c.isprintable() and ord(c) in _glyphs() else "□" for c in line)


def axis_limits(*arrays: Floats | Sequence[float], margin: float = 0.0) -> Limits:
    """Return axis limits around all finite values, distinct even if the values are all equal."""
    values = np.concatenate([np.ravel(array) for array in arrays])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    if high - low <= 1e-11 * max(abs(low), abs(high)):
        padding = 0.05 * abs(low) or 1.0
        return low - padding, high + padding
    return low - margin * (high - low), high + margin * (high - low)


def round_ticks(
    limits: Limits, inches: float, along: bool, whole: bool = False
) -> tuple[Floats, list[str]]:
    """Return as many round tick values as fit on an axis, and their labels in full.

    Args:
        inches: The length of the axis.
        along: Whether the labels are written along the axis, and so need more of it.
        whole: Allow only whole numbers.
    """
    low, high = limits
    decade = 10.0 ** np.floor(np.log10(high - low))
    for step in decade * np.array([0.2, 0.5, 1, 2, 5, 10]):
        step = max(step, 1) if whole else step
        ticks = step * np.arange(np.ceil(low / step - 1e-6), np.floor(high / step + 1e-6) + 1)
        labels = _written_out(ticks, step)
        needed = width_of(labels) + 0.15 if along else 0.2
        if len(ticks) <= _MOST_TICKS and needed <= inches * step / (high - low):
            break
    return np.clip(ticks, low, high), labels


def width_of(labels: Sequence[str]) -> float:
    """Estimate the width of the longest label, in inches."""
    return _LETTER_INCHES * max(map(len, labels), default=0)


def _written_out(ticks: Floats, step: float) -> list[str]:
    """Format ticks with the digits that their spacing `step` needs."""
    last_digit = int(np.floor(np.log10(step) + 1e-6))
    largest = np.abs(ticks).max(initial=step)
    if 1e-3 <= largest < 1e9:
        labels = [f"{tick:z,.{max(0, -last_digit)}f}" for tick in ticks]
    else:
        digits = int(np.floor(np.log10(largest) + 1e-6)) - last_digit + 1
        labels = [f"{tick:.{digits}g}" if abs(tick) > step / 2 else "0" for tick in ticks]
    return [label.replace("-", "−").replace(",", "\N{THIN SPACE}") for label in labels]


@cache
def _glyphs() -> frozenset[int]:
    """Return the code points that the font can draw."""
    path = font_manager.findfont(font_manager.FontProperties(family=[FONT]))
    return frozenset(font_manager.get_font(path).get_charmap())
