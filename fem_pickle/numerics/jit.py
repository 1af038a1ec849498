"""The decorator for Numba kernels, which compiles them at import and keeps them in Numba's cache.

Numba takes a cached kernel for current as long as the kernel's own file is unchanged, even if a
function or constant that it uses from another file has changed. But it names the cache files after
the kernel. So a checksum of all that the kernel uses is appended to the kernel's name.
"""

import inspect
import pickle
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType
from typing import Any

import numba
import numpy as np


def compiled(*signatures: Any, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator that compiles a function for `signatures`, or loads it from the cache.

    The kernel releases the interpreter lock and accepts no other types. `options` go to
    `numba.njit`. A cache that is damaged or cannot be written costs only the time to compile.
    """

    def build(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{zlib.crc32(b''.join(_dependencies(function, set()))):08x}"
        settings = {"nogil": True, "error_model": "numpy", **options}
        try:
            return _cached_kernel(function, signatures, settings)
        except (RuntimeError, OSError):  # no folder can be written, or the disk is full
            _announce_compiling()
            return numba.njit(list(signatures), **settings)(function)

    return build


def _cached_kernel(function: Any, signatures: tuple[Any, ...], settings: dict[str, Any]) -> Any:
    """Return the kernel, loaded from the cache or else compiled and written to it."""
    kernel = numba.njit(cache=True, **settings)(function)
    for signature in signatures:
        try:
            kernel.compile(signature)
        except (EOFError, pickle.UnpicklingError):  # a cache file is empty or cut short
            kernel.recompile()  # this empties the cache's index
            kernel.compile(signature)
    if kernel.stats.cache_misses:
        _announce_compiling()
        with suppress(OSError):
            _remove_outdated(function, Path(kernel.stats.cache_path))
    kernel.disable_compile()
    return kernel


def _remove_outdated(function: Any, folder: Path) -> None:
    """Delete this Python's cache files of the same kernel that have another checksum."""
    current = f"{Path(function.__code__.co_filename).stem}.{function.__qualname__}"
    name, python = re.escape(current.rpartition("_")[0]), sys.version_info
    versions = re.compile(rf"{name}_[0-9a-f]{{8}}-\d+\.py{python.major}{python.minor}\D")
    for path in folder.glob("*.nb[ic]*"):
        if versions.match(path.name) and not path.name.startswith(f"{current}-"):
            path.unlink(missing_ok=True)


def _dependencies(function: Any, seen: set[Any]) -> Iterator[bytes]:
    """Yield the source files and constants of its own package that a function uses, recursively."""
    seen.add(function)
    yield Path(inspect.getfile(function)).read_bytes()
    names, modules = list(_names(function.__code__)), set()
    values = [function.__globals__.get(name) for name in names]
    values += [function.__defaults__, *(cell.cell_contents for cell in function.__closure__ or ())]
    for value in values:  # the list grows as tuples and modules are unpacked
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
            yield from _dependencies(plain, seen)


def _names(code: CodeType) -> Iterator[str]:
    """Yield the global and attribute names in a function's code, nested functions included."""
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _names(inner)


@cache
def _announce_compiling() -> None:
    """Tell a user at a terminal, once, why the start is slow."""
    if sys.stderr.isatty():
        print("Compiling the kernels for this machine: about 20 s.", file=sys.stderr)
