"""Imports that a library makes at its start, put off until it uses them."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType


class _Deferred(ModuleType):
    """Stands for a module, which is imported when one of its names is first asked for."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("__") and sys.modules.get(self.__name__) is self:
            raise AttributeError(name)  # the import system's own questions
        if isinstance(part := sys.modules.get(f"{self.__name__}.{name}"), _Deferred):
            return part
        for module in list(sys.modules.values()):
            if isinstance(module, _Deferred) and f"{module.__name__}.".startswith(
                f"{self.__name__}."
            ):
                _withdraw(module)
        return getattr(import_module(self.__name__), name)


@contextmanager
def deferring(*names: str) -> Iterator[None]:
    """Within the block, importing these modules gives stand-ins. Later imports are real."""
    stand_ins = [_Deferred(name) for name in names if name not in sys.modules]
    sys.modules.update({each.__name__: each for each in stand_ins})
    try:
        yield
    finally:
        for each in stand_ins:
            _withdraw(each)


def _withdraw(stand_in: ModuleType) -> None:
    if sys.modules.get(stand_in.__name__) is stand_in:
        del sys.modules[stand_in.__name__]
