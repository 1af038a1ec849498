"""Signal handlers for the length of a block, after which the program has its own again."""

import ctypes
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

# Room for any system's `struct sigaction`, which is only kept and handed back.
_Action = ctypes.c_uint64 * 64


@contextmanager
def handling(number: int, handler: Callable[[int, object], None]) -> Iterator[None]:
    """Handle a signal, whichever thread gets it. Python allows that in the main thread alone."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # Python does not know of a handler that compiled code has set, so it cannot restore one.
    sigaction, action = ctypes.CDLL(None).sigaction, _Action()
    sigaction(number, None, action)
    previous = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, signal.SIG_DFL if previous is None else previous)
        sigaction(number, action, None)


@contextmanager
def postponing_stops() -> Iterator[None]:
    """Let a request to stop take effect after the block.

    A mask would not do: it binds one thread, and the signal then goes to any other.
    """
    arrived: list[int] = []
    try:
        with ExitStack() as stack:
            for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                stack.enter_context(handling(stop, lambda number, _: arrived.append(number)))
            yield
    finally:
        for number in arrived:
            signal.raise_signal(number)
