"""Public dataclasses print as the call that makes them, without defaults and long arrays."""

from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any

import numpy as np

from fem_pickle.base.errors import describe_range

_MOST_SHOWN = 8


def with_short_repr[T: type](kind: T) -> T:
    """Give a dataclass a repr that lists the fields which differ from their defaults."""

    def short_repr(self: Any) -> str:
        parts = []
        for each in (each for each in fields(self) if each.repr):
            default = each.default if each.default_factory is MISSING else each.default_factory()
            if (shown := brief(getattr(self, each.name))) != brief(default):
                parts.append(f"{each.name}={shown}")
        return f"{type(self).__name__}({', '.join(parts)})"

    kind.__repr__ = short_repr  # type: ignore[assignment,method-assign]
    return kind


def brief(value: Any) -> str:
    """Return a value's repr, in which many numbers are given by their shape and range."""
    if isinstance(value, Mapping):
        return "{" + _first([f"{key!r}: {brief(each)}" for key, each in value.items()]) + "}"
    if not isinstance(value, list | tuple | np.ndarray | np.generic):
        return repr(value)
    try:
        array = np.asarray(value)
    except ValueError:  # its rows differ in length
        array = np.empty(0, object)
    if array.dtype.kind in "iuf" and array.size > _MOST_SHOWN:
        finite = array[np.isfinite(array)]
        span = describe_range(finite, 4) if finite.size else "none finite"
        return f"<{' × '.join(map(str, array.shape))} numbers, {span}>"
    items = value if isinstance(value, list | tuple) else value.tolist()
    if not isinstance(items, list | tuple):
        return repr(items)
    return f"[{_first([brief(each) for each in items])}]"


def _first(items: list[str]) -> str:
    more = [f"<{len(items) - _MOST_SHOWN:,} more>"] * (len(items) > _MOST_SHOWN)
    return ", ".join(items[:_MOST_SHOWN] + more)
