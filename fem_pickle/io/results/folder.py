"""An output folder: files replaced together, and nothing touched that the product did not write."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from mpi4py import MPI

from fem_pickle.base.errors import InputError
from fem_pickle.base.signals import postponing_stops
from fem_pickle.numerics.ranks import on_root

# Lists the files that each command last wrote in a folder.
MANIFEST = ".fem-pickle.json"
_STAGING = ".fem-pickle-partial-"


def check_folder(directory: Path, group: str, names: Iterable[str]) -> None:
    """Refuse a folder that cannot be written, or where others' files have these names."""
    nearest = next(
        path for path in (directory, *directory.absolute().parents) if os.path.lexists(path)
    )
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(
            f"{nearest} is not a folder that can be written. Choose another for output."
        )
    ours = _manifest(directory).get(group, [])
    for name in names:
        if os.path.lexists(directory / name) and name not in ours:
            raise InputError(
                f"{directory / name} exists and fem-pickle has no record of writing it. "
                "Move it, or choose another folder for output."
            )


@contextmanager
def replacing(directory: Path, group: str, comm: MPI.Intracomm) -> Iterator[Path]:
    """A folder whose files replace the group's earlier ones if the block ends well. Collective."""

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
    names = sorted(os.listdir(staging), key=_summary_last)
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
            os.replace(source, target)
            undo.callback(os.replace, target, source)
        record(names)
        undo.pop_all()
    shutil.rmtree(staging, ignore_errors=True)  # a postponed signal may leave no later chance


def _summary_last(name: str) -> tuple[bool, str]:
    """A script that waits for the summary then finds the rest."""
    return name.endswith(".json"), name


def _manifest(directory: Path) -> dict[str, list[str]]:
    try:
        groups = json.loads((directory / MANIFEST).read_text())["files"]
        return {key: [n for n in names if Path(n).name == n] for key, names in groups.items()}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}
