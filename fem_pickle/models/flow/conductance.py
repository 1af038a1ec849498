"""The conductance law, for NumPy, for the SIMD kernel and for UFL alike."""

from typing import Any


def in_series(first: Any, second: Any, film: Any) -> Any:
    """The conductance of a link: half of each of two cells, and a film such as a river bed.

    A half's resistance is that of its shape, divided by its cell's k.
    """
    return 1.0 / (first + second + film)
