"""Numba's cache on disk, made quick to load, safe when damaged, and usable when read-only.

No public way does any of that. If these internals change, `jit.py` does without this file.
"""

import re
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core import caching


class _BesideSource(caching._SourceFileBackedLocatorMixin, caching._CacheLocator):
    """`__pycache__`, which Numba itself passes over unless it can write there."""

    def __init__(self, function: Any, source: str) -> None:
        self._py_file, self._lineno = source, function.__code__.co_firstlineno

    def get_cache_path(self) -> str:
        return str(Path(self._py_file).parent / "__pycache__")

    def ensure_cache_path(self) -> None:
        """It is only read."""


class _Installed(caching.FunctionCache):
    """What was compiled when the package was installed, perhaps by another user."""

    class _impl_class(caching.CompileResultCacheImpl):
        _locator_classes = (_BesideSource,)


class KernelCache(caching.NullCache):
    """Reads the user's cache and then the installation's. A fault in either costs only time."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._own = function, None
        with suppress(RuntimeError):  # nowhere to write
            self._own = caching.FunctionCache(function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = _load(self._own, signature, context) if self._own else None
        if found is None:
            with suppress(RuntimeError):
                found = _load(_Installed(self._function), signature, context)
        return found

    def save_overload(self, signature: Any, result: Any) -> None:
        if self._own is None:
            return
        with suppress(OSError):  # such as a full disk
            self._remove_outdated(Path(self._own.cache_path))
            try:
                self._own.save_overload(signature, result)
            except OSError:
                raise
            except Exception:  # Numba reads the index before it adds to it
                self._own.flush()
                self._own.save_overload(signature, result)

    def _remove_outdated(self, folder: Path) -> None:
        """Each version of a kernel has its own files, whose names end in `jit.py`'s checksum."""
        current = f"{Path(self._function.__code__.co_filename).stem}.{self._function.__qualname__}"
        kernel, python = re.escape(current.rpartition("_")[0]), sys.version_info
        versions = re.compile(rf"{kernel}(_[0-9a-f]{{8}})?-\d+\.py{python.major}{python.minor}\D")
        for path in folder.glob("*.nb[ic]*"):
            if versions.match(path.name) and not path.name.startswith(f"{current}-"):
                path.unlink(missing_ok=True)


def _load(cache: Any, signature: Any, context: Any) -> Any:
    # This skips Numba's registering of all that it can compile, which cached code does not need.
    with suppress(Exception):
        from numba.core.runtime import rtsys

        rtsys.initialize(context)
        return cache._load_overload(signature, context)
    with suppress(Exception):  # a file that is empty or cut short fails in many ways
        return cache.load_overload(signature, context)
    return None
