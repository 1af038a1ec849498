"""Numba kernels that load quickly from their cache, and never from a stale one."""

import contextlib
import inspect
import sys
import zlib
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import CodeType
from typing import Any

import numba
import numpy as np


def compiled(*signatures: Any, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile or load a function at import. It releases the interpreter lock."""

    def build(function: Callable[..., Any]) -> Any:
        # Numba watches a kernel's own file alone, but names the cache after the kernel.
        function.__qualname__ += f"_{zlib.crc32(b''.join(_ingredients(function, set()))):08x}"
        settings = {"nogil": True, "error_model": "numpy", **options}
        kernel = numba.njit(**settings)(function)
        try:
            from fem_pickle.numerics.kernel_cache import KernelCache

            kernel._cache = KernelCache(function)
        except (ImportError, AttributeError):  # Numba's internals have changed
            with contextlib.suppress(RuntimeError):  # nowhere to write a cache
                kernel.enable_caching()
        for signature in signatures:
            kernel.compile(signature)
            if kernel.stats.cache_misses:
                _announce_compiling()
        kernel.disable_compile()
        return kernel

    return build


def _ingredients(function: Any, seen: set[Any]) -> Iterator[bytes]:
    """The sources and constants of its package that a function reaches, however indirectly."""
    seen.add(function)
    yield Path(inspect.getfile(function)).read_bytes()
    names, modules = list(_names(function.__code__)), set()
    values = [function.__globals__.get(name) for name in names]
    values += [function.__defaults__, *(cell.cell_contents for cell in function.__closure__ or ())]
    for value in values:  # it grows on the way
        home = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", "")
        if isinstance(value, tuple):
            values += value
        elif isinstance(value, int | float | complex | str | np.generic | np.ndarray):
            yield np.asarray(value).tobytes()
        elif str(home).split(".")[0] != function.__module__.split(".")[0]:
            continue
        elif inspect.ismodule(value) and value not in modules:
            modules.add(value)
            values += map(vars(value).get, names)
        elif inspect.isclass(value):
            yield Path(inspect.getfile(value)).read_bytes()
        elif inspect.isfunction(plain := inspect.unwrap(value)) and plain not in seen:
            yield from _ingredients(plain, seen)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _names(inner)


@cache
def _announce_compiling() -> None:
    if sys.stderr.isatty():
        print("Compiling the kernels for this machine, once: about 20 s.", file=sys.stderr)
