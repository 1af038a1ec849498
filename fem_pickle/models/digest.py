"""A model's inputs are hashed, so that stored work is reused only for the same inputs."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np


def digest(arrays: Iterable[np.ndarray]) -> str:
    """Return the SHA-256 hash of the arrays' shapes and bytes."""
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update(str(array.shape).encode())
        hashed.update(np.ascontiguousarray(array).data)
    return hashed.hexdigest()


def contents(value: Any, precision: type = np.float32) -> Iterator[np.ndarray]:
    """Yield every array in nested dataclasses and lists, so that no input can be forgotten.

    Fields that are None or take no part in comparisons are left out. Single precision hides the
    last digits, which differ between processors.
    """
    if is_dataclass(value):
        for each in fields(value):
            yield from contents(getattr(value, each.name), precision) if each.compare else ()
    elif isinstance(value, Mapping):
        yield from contents(list(value.items()), precision)
    elif isinstance(value, list | tuple):
        for each in value:
            yield from contents(each, precision)
    elif value is not None:
        array = np.asarray(value)
        yield array.astype(precision) if array.dtype.kind == "f" else array
