"""Where stages leave their results, so that a later run need not repeat them."""

from collections.abc import Callable
from typing import Any

type Record = dict[str, Any]
"""Arrays and JSON values, the same on every rank, but for local stacks: keys that start "local"."""


class Store:
    """Keeps nothing. Checkpoints and prepared ensembles override it. Calls are collective."""

    def load(self, name: str) -> Record | None:
        """What was saved under this name, if anything."""
        return None

    def save(self, name: str, record: Record) -> None:
        """Keep a record, whose arrays the caller leaves unchanged until it releases them."""

    def release(self, prefix: str) -> None:
        """Let go of the arrays of records whose names start so, which the caller will change."""

    def cached(self, name: str, compute: Callable[[], Record]) -> Record:
        """The saved record, or else a new one, which is saved."""
        record = self.load(name)
        if record is None:
            record = compute()
            self.save(name, record)
        return record
