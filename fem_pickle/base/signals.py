"""Handle signals within a block, and give the program its own handlers back afterwards."""

import ctypes
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

# Room for any system's `struct sigaction`, which is only kept and handed back.
_Sigaction = ctypes.c_uint64 * 64


@contextmanager
def handling(number: int, handler: Callable[[int, object], None]) -> Iterator[None]:
    """Call `handler` for the signal `number` within the block.

    Outside the main thread this does nothing, since Python sets handlers there alone.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # Python does not know of a handler that compiled code has set, so it cannot restore one.
    sigaction, action = ctypes.CDLL(None).sigaction, _Sigaction()
    sigaction(number, None, action)
    previous = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, signal.SIG_DFL if previous is None else previous)
        sigaction(number, action, None)


@contextmanager
def postponing_stops() -> Iterator[None]:
    """Hold back SIGINT, SIGTERM and SIGHUP until the block has ended.

    A signal mask would not do: it binds one thread, and the signal then goes to any other.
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
