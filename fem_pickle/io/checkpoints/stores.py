"""The stores keep a run's intermediate results on disk: checkpoints and prepared ensembles."""

import os
import shutil
import signal
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from fem_pickle.base.errors import InputError
from fem_pickle.base.signals import handling
from fem_pickle.inversion.journal import Journal
from fem_pickle.inversion.store import Record, Store
from fem_pickle.io.checkpoints.records import INDEX, DamagedError, RecordFolder
from fem_pickle.numerics.partition import Partition
from fem_pickle.numerics.ranks import on_root, together

CHECKPOINT_FOLDER = "checkpoint.fem-pickle"


class Checkpoints(Store):
    """This store saves checkpoints, and with `resume` loads those of an earlier run.

    Records stay in memory until the run has lasted `after` seconds, so a short run writes none.
    `reused` lists the records that were loaded.
    """

    def __init__(
        self,
        directory: Path,
        partition: Partition,
        fingerprint: Mapping[str, str],
        journal: Journal,
        after: float,
        resume: bool,
    ) -> None:
        path, self._comm = directory / CHECKPOINT_FOLDER, partition.comm
        self._folder = RecordFolder(path, partition, fingerprint)
        self._journal = journal
        self._due = time.monotonic() + after
        self._pending: dict[str, tuple[Record, Partition | None]] = {}
        self.reused: list[str] = []
        exists = on_root(self._comm, lambda: (path / INDEX).exists())
        if resume and exists:
            self._folder.open("Restore them, or run without --resume to start again.")
            self._due = 0.0
            return
        if resume:
            self._journal.warn(
                f"There was no checkpoint in {directory}, so the run started afresh."
            )
        remove_checkpoints(directory, self._comm)

    def load(self, name: str, partition: Partition | None = None) -> Record | None:
        """Return a record of the earlier run, or None if it is absent or damaged."""
        if name not in self._folder:
            return None
        try:
            record = self._folder.read(name, partition)
        except DamagedError as error:
            self._journal.warn(f"The checkpoint {error}; that work was repeated.")
            return None
        if name not in self.reused:
            self.reused.append(name)
        return record

    def save(self, name: str, record: Record, partition: Partition | None = None) -> None:
        self._pending[name] = record, partition
        if self._comm.bcast(time.monotonic() >= self._due):
            self._flush_all()

    def release(self, prefix: str) -> None:
        """Forget the unwritten records whose names start with `prefix`."""
        self._pending = {
            key: kept for key, kept in self._pending.items() if not key.startswith(prefix)
        }

    @contextmanager
    def saving_on_sigterm(self) -> Iterator[None]:
        """Within this context, SIGTERM writes the pending records and then ends the process."""

        def stop(number: int, _frame: object) -> None:
            try:
                self._flush()
                # The launcher kills all ranks once one has gone, so let the others write too.
                time.sleep(0 if self._comm.size == 1 else 0.5)
            finally:
                os._exit(128 + number)

        with handling(signal.SIGTERM, stop):
            yield

    def _flush_all(self) -> None:
        """Write the pending records, or stop checkpointing if that fails. Collective."""
        try:
            with together(self._comm):
                self._flush()
        except OSError as error:
            # A full disk should cost the checkpoints, not the run.
            self._journal.warn(f"Checkpoints stopped, since they could not be written: {error}")
            self._pending, self._due = {}, float("inf")

    def _flush(self) -> None:
        """Write this rank's part of the pending records."""
        for name, (record, partition) in list(self._pending.items()):
            self._folder.write(name, record, partition)
            del self._pending[name]


def remove_checkpoints(directory: Path, comm: MPI.Intracomm) -> None:
    """Delete the checkpoints in an output folder. Collective."""
    path = directory / CHECKPOINT_FOLDER
    on_root(comm, lambda: shutil.rmtree(path, ignore_errors=True))


class Preparing(Store):
    """This store writes a prepared ensemble, each record as soon as it is saved."""

    def __init__(self, path: Path, partition: Partition, fingerprint: Mapping[str, str]) -> None:
        self._folder = RecordFolder(path, partition, fingerprint)

    def save(self, name: str, record: Record, partition: Partition | None = None) -> None:
        with together(self._folder.partition.comm):
            self._folder.write(name, record, partition)


class Prepared(Store):
    """This store reads a prepared ensemble, and passes all else on to another store."""

    _REMEDY = "Prepare the ensemble again, or run without it."

    def __init__(self, path: Path, partition: Partition, fingerprint: Mapping[str, str]) -> None:
        self._folder = RecordFolder(path, partition, fingerprint)
        self._folder.open(self._REMEDY)
        self._behind = Store()
        if "prior" not in self._folder or "log_k-modes" not in self._folder:
            raise InputError(f"{path} is incomplete. {self._REMEDY}")

    def identity(self) -> str:
        """Return a text that identifies the ensemble by its fitted prior.

        That prior depends on the heads observed at the time, which the fingerprint leaves out.
        """
        prior = self.load("prior") or {}
        return f"{prior['kernel']} {prior['mean']}"

    def before(self, behind: Store) -> "Prepared":
        """Use `behind` for saving and for the records that this folder lacks. Return self."""
        self._behind = behind
        return self

    def load(self, name: str, partition: Partition | None = None) -> Record | None:
        """Return a record from the prepared folder, or else from the store behind it."""
        try:
            return (
                self._folder.read(name, partition)
                if name in self._folder
                else self._behind.load(name, partition)
            )
        except DamagedError as error:
            raise InputError(f"{error}. {self._REMEDY}") from None

    def save(self, name: str, record: Record, partition: Partition | None = None) -> None:
        self._behind.save(name, record, partition)

    def release(self, prefix: str) -> None:
        self._behind.release(prefix)
