"""Replace the results in an output folder all together, and never overwrite a user's file.

A manifest in the folder lists the files that were written, by group, such as "results" or
"compare". New files are written to a staging folder and moved in when all are complete.
"""

import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from fem_pickle.base.errors import InputError
from fem_pickle.base.signals import postponing_stops
from fem_pickle.numerics.ranks import on_root

# Lists the files that each command last wrote in a folder.
MANIFEST = ".fem-pickle.json"
_STAGING = ".fem-pickle-partial-"


def check_folder(directory: Path, group: str, names: Iterable[str]) -> None:
    """Refuse a folder that is not writable, or in which one of `names` is not the group's file."""
    nearest = next(
        path for path in (directory, *directory.absolute().parents) if os.path.lexists(path)
    )
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(
            f"{nearest} is not a folder that can be written. Choose another for output."
        )
    ours = set(_manifest(directory).get(group, []))
    for name in names:
        for folder in (directory / each for each in Path(name).parents[:-1]):
            if folder.is_symlink() or folder.is_file():
                raise InputError(
                    f"{folder} is in the way of a folder of results. Move it, or choose another "
                    "folder for output."
                )
        if os.path.lexists(directory / name) and name not in ours:
            raise InputError(
                f"{directory / name} exists and fem-pickle has no record of writing it. "
                "Move it, or choose another folder for output."
            )


@contextmanager
def replacing(directory: Path, group: str, comm: MPI.Intracomm) -> Iterator[Path]:
    """Yield a staging folder, whose files replace the group's if no error is raised. Collective."""

    def begin() -> Path:
        check_folder(directory, group, [])
        directory.mkdir(parents=True, exist_ok=True)
        for stale in directory.glob(f"{_STAGING}{group}-*"):
            shutil.rmtree(stale, ignore_errors=True)
        return Path(tempfile.mkdtemp(prefix=f"{_STAGING}{group}-", dir=directory))

    staging = None
    try:
        staging = on_root(comm, begin)
        yield staging
        comm.Barrier()
        # On every rank, since the launcher kills the first as soon as another has gone.
        with postponing_stops():
            comm.Barrier()
            on_root(comm, lambda: _commit(directory, group, staging))
    except OSError as error:
        raise InputError(
            f"{directory}: the results could not be written ({error}). Earlier results are "
            "unchanged. Free some space or choose another folder."
        ) from None
    finally:
        if staging is not None and comm.rank == 0:
            shutil.rmtree(staging, ignore_errors=True)


def _commit(directory: Path, group: str, staging: Path) -> None:
    """Move the group's old files out and the staged ones in. Undo every move if one fails."""
    staged = (path.relative_to(staging) for path in staging.rglob("*") if path.is_file())
    names = sorted((path.as_posix() for path in staged), key=_summary_last)
    check_folder(directory, group, names)
    manifest = _manifest(directory)
    earlier = sorted(set(manifest.get(group, [])), key=_summary_last, reverse=True)

    def record(files: list[str]) -> None:
        (staging / MANIFEST).write_text(
            json.dumps({"format": 1, "files": manifest | {group: files}})
        )
        os.replace(staging / MANIFEST, directory / MANIFEST)

    # All old files leave before a new one comes, so that not even SIGKILL can mix them.
    aside = Path(tempfile.mkdtemp(dir=staging))
    moves = [(directory / name, aside / name) for name in earlier if (directory / name).is_file()]
    moves += [(staging / name, directory / name) for name in names]
    record(sorted({*names, *earlier}))
    with ExitStack() as undo:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            os.replace(source, target)
            undo.callback(os.replace, target, source)
        record(names)
        undo.pop_all()
    for folder in sorted({p for name in earlier for p in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):  # it stays if it holds anything
            (directory / folder).rmdir()
    shutil.rmtree(staging, ignore_errors=True)  # a postponed signal may leave no later chance


def _summary_last(name: str) -> tuple[bool, str]:
    """Sort JSON files last, so that a script that waits for the summary finds the rest."""
    return name.endswith(".json"), name


def _is_within(directory: Path, name: str) -> bool:
    """Return whether a name stays inside the folder, through no symbolic link and no `..`."""
    parent = Path(name).parent
    is_plain = not parent.is_absolute() and ".." not in Path(name).parts
    return is_plain and (directory / parent).resolve() == directory.resolve() / parent


def _manifest(directory: Path) -> dict[str, list[str]]:
    """Return the files last written here, by group, or none if the manifest is unreadable."""
    try:
        groups = json.loads((directory / MANIFEST).read_text())["files"]
        return {
            key: [n for n in names if _is_within(directory, n)] for key, names in groups.items()
        }
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}
