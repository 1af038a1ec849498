"""Numba kernels that load quickly from their cache."""

import contextlib
import sys
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

# Numba notices changes to a kernel's own file alone. Code for other lanes would corrupt memory.
_LANES_SOURCE = zlib.crc32((Path(__file__).parent / "lanes.py").read_bytes())


@cache
def _announce_compiling() -> None:
    if sys.stderr.isatty():
        print("Compiling the kernels for this machine, once: about 20 s.", file=sys.stderr)


class _QuickCache(FunctionCache):
    """Numba registers every function that it can compile before it looks in its cache.

    That takes a quarter of a small run, and machine code that is already there needs none of it.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # another Numba's internals, or an unreadable cache
            return super().load_overload(signature, context)

    def save_overload(self, signature: Any, data: Any) -> None:
        _announce_compiling()
        super().save_overload(signature, data)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return *super()._index_key(signature, codegen), _LANES_SOURCE


def compiled(*signatures: Any, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile or load a function at import. It releases the interpreter lock."""

    def build(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
        # With nowhere to write a cache, compile at every start.
        with contextlib.suppress(RuntimeError):
            dispatcher._cache = _QuickCache(function)
        for signature in signatures:
            dispatcher.compile(signature)
        dispatcher.disable_compile()
        return dispatcher

    return build
