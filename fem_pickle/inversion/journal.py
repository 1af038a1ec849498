"""A run's journal collects its stages' times and solves, its warnings and its progress."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fem_pickle.numerics.machine import return_freed_memory

type Progress = Callable[[str, int, int | None], None]
"""This callback takes a stage's name, the work done, and the total work or None."""


class Journal:
    """A journal is the same on every rank, but for the times."""

    def __init__(self, progress: Progress | None = None) -> None:
        self.seconds: dict[str, float] = {}
        self.solves: dict[str, int] = {}
        self.warnings: list[str] = []
        self._progress = progress
        self._stages: list[str] = []
        self._started = self._since = time.perf_counter()

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Charge a block's time and solves to a stage, less those of the stages within it."""
        self._charge()
        self._stages.append(name)
        if time.perf_counter() - self._started > 2:  # short runs are small
            return_freed_memory()
        self.advance(0)
        try:
            yield
        finally:
            self._charge()
            self._stages.pop()

    def advance(self, done: int, total: int | None = None) -> None:
        """Report how much of the current stage is done."""
        if self._progress and self._stages:
            self._progress(self._stages[-1], done, total)

    def count_solves(self, count: int) -> None:
        """Add solves of the PDE to the current stage's count."""
        stage = self._stages[-1] if self._stages else "other"
        self.solves[stage] = self.solves.get(stage, 0) + count

    def withdraw(self, *warnings: str) -> None:
        """Remove warnings that later work has made obsolete."""
        self.warnings[:] = [each for each in self.warnings if each not in warnings]

    def warn(self, *messages: str) -> None:
        """Add the warnings that are not yet there."""
        self.warnings += [text for text in dict.fromkeys(messages) if text not in self.warnings]

    def elapsed(self) -> float:
        """Return the seconds so far, less those spent on importing libraries on demand."""
        return time.perf_counter() - self._started - self.seconds.get("imports", 0.0)

    def _charge(self) -> None:
        now = time.perf_counter()
        if self._stages:
            stage = self._stages[-1]
            self.seconds[stage] = self.seconds.get(stage, 0.0) + now - self._since
        self._since = now
