"""Show progress on standard error: a live bar on a terminal, or plain lines on request."""

import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from mpi4py import MPI

from fem_pickle.base.errors import InputError
from fem_pickle.inversion.journal import Progress

_SECONDS_BETWEEN_LINES = 5.0


def display_for(
    progress: Progress | bool | None, comm: MPI.Intracomm
) -> AbstractContextManager[Progress | None]:
    """Return a context that yields the callback for the user's argument `progress`."""
    if progress and progress is not True and not callable(progress):
        raise InputError(
            f"progress = {progress!r}: give True, or a function of the stage, the work done and "
            "its total, such as progress=print."
        )
    return showing_progress(True, comm) if progress is True else nullcontext(progress or None)


@contextmanager
def showing_progress(
    forced: bool, comm: MPI.Intracomm = MPI.COMM_WORLD
) -> Iterator[Progress | None]:
    """Yield the progress callback, or None if this rank is to show nothing.

    `forced` shows progress even if standard error is not a terminal, as in a notebook.
    """
    if comm.rank > 0 or not (forced or sys.stderr.isatty()):
        yield None
    elif sys.stderr.isatty():
        with _bar() as update:
            yield update
    else:
        yield _lines()


@contextmanager
def _bar() -> Iterator[Progress]:
    """Yield a callback that updates a live progress bar."""
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
    )
    # PETSc's monitors write to standard output themselves, so that is not redirected.
    with progress.Progress(
        *columns,
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    ) as bar:
        line = bar.add_task("reading", total=None)

        def update(stage: str, done: int, total: int | None) -> None:
            bar.tasks[0].total = total  # None makes the bar pulse
            # One short of the total, since a finished task would stop the clock.
            shown = min(done, total - 1) if total else 0
            bar.update(line, description=_describe(stage, done, total), completed=shown)

        yield update


def _lines() -> Progress:
    """Return a callback that prints a line at each new stage, and every few seconds within one."""
    started = time.monotonic()
    last_stage, last_time = "", started

    def update(stage: str, done: int, total: int | None) -> None:
        nonlocal last_stage, last_time
        now = time.monotonic()
        if stage != last_stage or now - last_time > _SECONDS_BETWEEN_LINES:
            print(
                f"{now - started:7.1f} s  {_describe(stage, done, total)}",
                file=sys.stderr,
                flush=True,
            )
            last_stage, last_time = stage, now

    return update


def _describe(stage: str, done: int, total: int | None) -> str:
    return f"{stage} {done}/{total}" if total else f"{stage}, step {done}" if done else stage
