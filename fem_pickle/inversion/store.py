"""Stages leave their results in a store, so that a later run need not repeat them."""

from collections.abc import Callable
from typing import Any

from fem_pickle.numerics.partition import Partition

type Record = dict[str, Any]
"""A record holds arrays and JSON values. Only keys that start with "local" differ between ranks."""


class Store:
    """This store keeps nothing. Checkpoints and prepared ensembles override its methods.

    All calls are collective. `partition` is that of a record's local stacks, by default the cells'.
    """

    def load(self, name: str, partition: Partition | None = None) -> Record | None:
        """Return the record that was saved under this name, or None."""
        return None

    def save(self, name: str, record: Record, partition: Partition | None = None) -> None:
        """Keep a record, whose arrays the caller leaves unchanged until it releases them."""

    def release(self, prefix: str) -> None:
        """Let go of the arrays of records whose names start so, which the caller will change."""

    def cached(
        self, name: str, compute: Callable[[], Record], partition: Partition | None = None
    ) -> Record:
        """Return the saved record, or else compute, save and return a new one."""
        record = self.load(name, partition)
        if record is None:
            record = compute()
            self.save(name, record, partition)
        return record


class Prefixed(Store):
    """This store keeps its records apart from the others of a store, under a prefix."""

    def __init__(self, store: Store, prefix: str) -> None:
        self._store, self._prefix = store, prefix

    def load(self, name: str, partition: Partition | None = None) -> Record | None:
        return self._store.load(self._prefix + name, partition)

    def save(self, name: str, record: Record, partition: Partition | None = None) -> None:
        self._store.save(self._prefix + name, record, partition)

    def release(self, prefix: str) -> None:
        self._store.release(self._prefix + prefix)
