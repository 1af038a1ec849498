"""Send selected entries of arrays between MPI ranks, where possible with no packed copy."""

import weakref
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from fem_pickle.base.arrays import Floats, Ints

type Message = list[object]
"""The send or receive argument of `Alltoallw`: buffer, counts, displacements and datatypes."""

# Where runs of neighbouring entries are shorter than this, NumPy packs them faster than MPI does.
_SHORTEST_RUNS = 6


class Selection:
    """A selection lists for each rank the columns of a stack that go to it or come from it.

    The stack's rows have `size` doubles. Columns in long runs are described by MPI datatypes, and
    others are packed into a buffer.
    """

    def __init__(self, comm: MPI.Intracomm, entries: Sequence[Ints], size: int) -> None:
        self._comm, self._entries = comm, entries
        self._sizes = np.array([len(each) for each in entries])
        run_starts = [np.flatnonzero(np.diff(each, prepend=-2) != 1) for each in entries]
        self._types: list[MPI.Datatype] = []
        if _SHORTEST_RUNS * sum(map(len, run_starts)) <= self._sizes.sum():
            self._types += [
                _datatype(*pair, size) for pair in zip(entries, run_starts, strict=True)
            ]
            weakref.finalize(self, _free, self._types)

    def of(self, stack: Floats) -> Message:
        """Return the message that sends each rank its columns of the stack."""
        if self._types:
            return self._in_place(np.ascontiguousarray(stack))
        packed, parts = self._buffer(len(stack))
        for entries, part in zip(self._entries, parts, strict=True):
            np.take(stack, entries, axis=1, out=part, mode="clip")  # "raise" would copy again
        return packed

    def receive(self, sent: Message, stack: Floats) -> Floats:
        """Exchange `sent`, and put what arrives into a contiguous stack's columns. Collective."""
        if self._types:
            self._comm.Alltoallw(sent, self._in_place(stack))
            return stack
        packed, parts = self._buffer(len(stack))
        self._comm.Alltoallw(sent, packed)
        for entries, part in zip(self._entries, parts, strict=True):
            stack[:, entries] = part
        return stack

    def _buffer(self, rows: int) -> tuple[Message, list[Floats]]:
        """Return a message for packed columns, and a view of each rank's part of its buffer."""
        counts = rows * self._sizes
        packed = np.empty(counts.sum())
        parts = zip(np.split(packed, np.cumsum(counts)[:-1]), self._sizes, strict=True)
        return contiguous_message(packed, counts), [
            part.reshape(rows, size) for part, size in parts
        ]

    def _in_place(self, stack: Floats) -> Message:
        """Return a message that refers to the stack's own memory, through the datatypes."""
        return [stack, [len(stack)] * self._comm.size, [0] * self._comm.size, self._types]


def contiguous_message(array: Floats, counts: Ints) -> Message:
    """Return the message in which rank i has the next `counts[i]` doubles of an array."""
    starts = (np.cumsum(counts) - counts) * MPI.DOUBLE.size
    return [array, counts.tolist(), starts.tolist(), [MPI.DOUBLE] * len(counts)]


def _datatype(entries: Ints, run_starts: Ints, size: int) -> MPI.Datatype:
    """Return the MPI datatype of some entries of a row of `size` doubles, by their runs."""
    lengths = np.diff(run_starts, append=len(entries))
    runs = MPI.DOUBLE.Create_indexed(lengths.tolist(), entries[run_starts].tolist())
    row = runs.Create_resized(0, size * MPI.DOUBLE.size).Commit()
    runs.Free()
    return row


def _free(types: list[MPI.Datatype]) -> None:
    if not MPI.Is_finalized():
        for each in types:
            each.Free()
