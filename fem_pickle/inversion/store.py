"""Where stages leave their results, so that a later run need not repeat them."""

from collections.abc import Callable
from typing import Any

from fem_pickle.numerics.partition import Partition

type Record = dict[str, Any]
"""Arrays and JSON values, the same on every rank, but for local stacks: keys that start "local"."""


class Store:
    """Keeps nothing. Checkpoints and prepared ensembles override it. Calls are collective.

    `partition` is that of a record's local stacks, by default the cells'.
    """

    def load(self, name: str, partition: Partition | None = None) -> Record | None:
        """What was saved under this name, if anything."""
        return None

    def save(self, name: str, record: Record, partition: Partition | None = None) -> None:
        """Keep a record, whose arrays the caller leaves unchanged until it releases them."""

    def release(self, prefix: str) -> None:
        """Let go of the arrays of records whose names start so, which the caller will change."""

    def cached(
        self, name: str, compute: Callable[[], Record], partition: Partition | None = None
    ) -> Record:
        """The saved record, or else a new one, which is saved."""
        record = self.load(name, partition)
        if record is None:
            record = compute()
            self.save(name, record, partition)
        return record
