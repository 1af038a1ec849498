"""Text in figures: users' names as plain text, and ticks that are written out and do not touch."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from matplotlib import font_manager
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from fem_pickle.arrays import Floats

FONT = "DejaVu Sans"  # comes with Matplotlib
_DIGIT_INCHES = 0.08


def drawable(text: str, most: int = 24) -> str:
    """One short line, with a box for each character that the font lacks."""
    line = " ".join(text.split())
    line = line if len(line) <= most else line[: most - 1] + "…"
    return "".join(c if c.isprintable() and ord(c) in _glyphs() else "□" for c in line)


def span(*arrays: Floats | Sequence[float], margin: float = 0.0) -> tuple[float, float]:
    """Limits around all finite values, which differ even if the values do not."""
    values = np.concatenate([np.ravel(array) for array in arrays])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    if high - low <= 1e-11 * max(abs(low), abs(high)):
        half = 0.05 * abs(low) or 1.0
        return low - half, high + half
    return low - margin * (high - low), high + margin * (high - low)


def set_ticks(
    axis: Axis, limits: tuple[float, float], inches: float, along: bool = True, whole: bool = False
) -> list[str]:
    """As many round values as fit, with no offset. Gives their labels.

    Args:
        inches: The length of the axis.
        along: Whether the labels are written along the axis, and so need more of it.
        whole: Allow only whole numbers.
    """
    low, high = limits
    for bins in range(6, 0, -1):
        locator = MaxNLocator(bins, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1)
        # The locator cannot tell very small numbers from zero.
        unit = 1.0 if whole else 10.0 ** np.floor(np.log10(high - low))
        ticks = np.asarray(locator.tick_values(low / unit, high / unit)) * unit
        step = ticks[1] - ticks[0]
        ticks = ticks[(ticks >= low - 1e-6 * step) & (ticks <= high + 1e-6 * step)]
        labels = _written_out(ticks, step)
        needed = _DIGIT_INCHES * (max(map(len, labels), default=0) + 2 if along else 3)
        if needed <= inches * step / (high - low):
            break
    axis.set_ticks(np.clip(ticks, low, high), labels)
    return labels


def _written_out(ticks: Floats, step: float) -> list[str]:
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
    path = font_manager.findfont(font_manager.FontProperties(family=[FONT]))
    return frozenset(font_manager.get_font(path).get_charmap())
