"""Entries of arrays sent between ranks, where possible in place and with no packed copy."""

import weakref
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from fem_pickle.base.arrays import Floats, Ints

type Message = list[object]
"""One side of an `Alltoallw`."""

# Where runs of neighbouring entries are shorter than this, NumPy packs them faster than MPI does.
_SHORTEST_RUNS = 6


class Picks:
    """For each rank, some entries of every row of a stack whose rows have `size` doubles."""

    def __init__(self, comm: MPI.Intracomm, entries: Sequence[Ints], size: int) -> None:
        self._comm, self._entries = comm, entries
        self._sizes = np.array([len(each) for each in entries])
        opens = [np.flatnonzero(np.diff(each, prepend=-2) != 1) for each in entries]
        self._types: list[MPI.Datatype] = []
        if _SHORTEST_RUNS * sum(map(len, opens)) <= self._sizes.sum():
            self._types += [_datatype(*pair, size) for pair in zip(entries, opens, strict=True)]
            weakref.finalize(self, _free, self._types)

    def of(self, stack: Floats) -> Message:
        """What each rank is to get of the stack."""
        if self._types:
            return self._in_place(np.ascontiguousarray(stack))
        packed, parts = self._buffer(len(stack))
        for entries, part in zip(self._entries, parts, strict=True):
            np.take(stack, entries, axis=1, out=part, mode="clip")  # "raise" would copy again
        return packed

    def receive(self, sent: Message, stack: Floats) -> Floats:
        """Put what each rank sends into its entries of a contiguous stack. Collective."""
        if self._types:
            self._comm.Alltoallw(sent, self._in_place(stack))
            return stack
        packed, parts = self._buffer(len(stack))
        self._comm.Alltoallw(sent, packed)
        for entries, part in zip(self._entries, parts, strict=True):
            stack[:, entries] = part
        return stack

    def _buffer(self, rows: int) -> tuple[Message, list[Floats]]:
        counts = rows * self._sizes
        packed = np.empty(counts.sum())
        parts = zip(np.split(packed, np.cumsum(counts)[:-1]), self._sizes, strict=True)
        return in_runs(packed, counts), [part.reshape(rows, size) for part, size in parts]

    def _in_place(self, stack: Floats) -> Message:
        return [stack, [len(stack)] * self._comm.size, [0] * self._comm.size, self._types]


def in_runs(array: Floats, counts: Ints) -> Message:
    """A contiguous array, cut into a run for each rank."""
    starts = (np.cumsum(counts) - counts) * MPI.DOUBLE.size
    return [array, counts.tolist(), starts.tolist(), [MPI.DOUBLE] * len(counts)]


def _datatype(entries: Ints, opens: Ints, size: int) -> MPI.Datatype:
    lengths = np.diff(opens, append=len(entries))
    runs = MPI.DOUBLE.Create_indexed(lengths.tolist(), entries[opens].tolist())
    row = runs.Create_resized(0, size * MPI.DOUBLE.size).Commit()
    runs.Free()
    return row


def _free(types: list[MPI.Datatype]) -> None:
    if not MPI.Is_finalized():
        for each in types:
            each.Free()
