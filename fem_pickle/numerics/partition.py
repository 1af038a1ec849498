"""Stacks of fields, spread over ranks by cells."""

import math
from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.numerics.cores import threads
from fem_pickle.numerics.exchange import Picks, in_runs
from fem_pickle.numerics.ranks import blocks, split

# Fields cross between ranks in chunks of about this many numbers. The ranks share it as they
# share the stacks, down to a least part that is worth a message.
_CHUNK_NUMBERS, _LEAST_PART = 2**20, 2**18


class Partition:
    """Compact regions of cells, one for each rank.

    A stack of fields is *whole*, of shape (fields, cells), or *local*, of shape (fields, own
    cells). Stacks are stored local. Work that needs whole fields (a solve, an FFT) deals the
    fields among the ranks a chunk at a time. All methods but `own` are collective.
    """

    def __init__(self, comm: MPI.Intracomm, points: Floats, extra: int = 0) -> None:
        """`extra` entries follow the cells, and belong to the last rank."""
        self.comm = comm
        self.size = len(points) + extra
        self.regions = _bisect(points, np.arange(len(points)), comm.size)
        self.regions[-1] = np.r_[self.regions[-1], np.arange(len(points), self.size)]
        self.cells = self.regions[comm.rank]
        self._sizes = np.array([len(region) for region in self.regions])
        self._order = np.concatenate(self.regions)
        # A slice copies several times faster than a list of cells, and a box's slabs are slices.
        self._picks: list[slice | Ints] = [
            slice(cells[0], cells[-1] + 1) if len(cells) and np.ptp(cells) < len(cells) else cells
            for cells in self.regions
        ]

    def own(self, whole: Floats) -> Floats:
        """The local part of whole fields."""
        return whole if self.comm.size == 1 else np.take(whole, self.cells, axis=-1)

    def sum(self, values: Floats) -> Floats:
        """The sum of an array over ranks, which may overwrite it."""
        values = np.asarray(values, dtype=float, order="C")
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def gather(self, local: Floats) -> Floats:
        """Whole fields on every rank."""
        if self.comm.size == 1:
            return local
        count = math.prod(local.shape[:-1])
        received = np.empty(count * self.size)
        self.comm.Allgatherv(np.ascontiguousarray(local), (received, count * self._sizes))
        return self._join(received, count).reshape(*local.shape[:-1], self.size)

    def take(self, local: Floats, cells: Ints) -> Floats:
        """The fields' values in `cells`, which may differ from rank to rank."""
        if self.comm.size == 1:
            return np.take(local, cells, axis=-1)
        position = np.empty(self.size, dtype=np.int64)
        position[self._order] = np.arange(self.size)
        starts = np.cumsum(self._sizes) - self._sizes
        wanted = position[cells]
        owner = np.searchsorted(starts, wanted, side="right") - 1
        requests = [wanted[owner == rank] - start for rank, start in enumerate(starts)]
        requests[self.comm.rank], mine = requests[0][:0], requests[self.comm.rank]
        replies = self.comm.alltoall([local[..., asked] for asked in self.comm.alltoall(requests)])
        replies[self.comm.rank] = local[..., mine]
        values = np.empty((*local.shape[:-1], len(cells)))
        for rank, reply in enumerate(replies):
            values[..., owner == rank] = reply
        return values

    def chunks(self, count: int, multiple: int = 1) -> list[slice]:
        """Ranges of fields that fill every rank's threads and keep the buffers small."""
        unit = multiple * self.comm.allreduce(threads(), op=MPI.MAX)
        fields = max(_CHUNK_NUMBERS // self.comm.size, _LEAST_PART) // self.size
        return blocks(count, self.comm.size * unit * max(1, fields // unit))

    def to_whole(self, local: Floats, multiple: int = 1) -> Floats:
        """This rank's share (see `split`) of the fields, whole."""
        if self.comm.size == 1:
            return local
        counts = np.array([s.stop - s.start for s in split(len(local), self.comm.size, multiple)])
        sent = in_runs(np.ascontiguousarray(local), counts * len(self.cells))
        return self._regions.receive(sent, np.empty((counts[self.comm.rank], self.size)))

    def to_local(self, whole: Floats) -> Floats:
        """The local parts of all ranks' whole fields, in the order of the ranks."""
        if self.comm.size == 1:
            return whole
        counts = np.array(self.comm.allgather(len(whole)))
        each = math.prod(whole.shape[1:-1])
        local = np.empty((counts.sum(), *whole.shape[1:-1], len(self.cells)))
        sent = self._regions.of(whole.reshape(len(whole) * each, self.size))
        self.comm.Alltoallw(sent, in_runs(local, counts * each * len(self.cells)))
        return local

    def build(self, count: int, make: Callable[[Ints], Floats], multiple: int = 1) -> Floats:
        """A local stack of `count` fields, of which `make(indices)` gives some, whole."""
        local = np.empty((count, len(self.cells)))
        for chunk in self.chunks(count, multiple):
            indices = np.arange(chunk.start, chunk.stop)
            share = split(len(indices), self.comm.size, multiple)[self.comm.rank]
            local[chunk] = self.to_local(make(indices[share]))
        return local

    def map(
        self,
        work: Callable[[Floats], Floats],
        local: Floats,
        multiple: int = 1,
        onto: "Partition | None" = None,
    ) -> Floats:
        """Apply to a local stack a function that needs its fields whole.

        `onto` is the partition of its results, if they are not such fields again.
        """
        onto = onto or self
        result = np.empty((0, len(onto.cells)))
        for chunk in self.chunks(len(local), multiple):
            part = onto.to_local(work(self.to_whole(local[chunk], multiple)))
            if len(part) == len(local):
                return part
            if chunk.start == 0:
                result = np.empty((len(local), *part.shape[1:]))
            result[chunk] = part
        return result

    @cached_property
    def _regions(self) -> Picks:
        return Picks(self.comm, self.regions, self.size)

    def _join(self, pieces: Floats, count: int) -> Floats:
        whole = np.empty((count, self.size))
        parts = np.split(pieces, count * np.cumsum(self._sizes)[:-1])
        for pick, size, piece in zip(self._picks, self._sizes, parts, strict=True):
            whole[:, pick] = piece.reshape(count, size)
        return whole


def _bisect(points: Floats, cells: Ints, parts: int) -> list[Ints]:
    """Recursive coordinate bisection, which keeps the halos of the regions thin."""
    if parts == 1 or len(cells) == 0:
        return [np.sort(cells)] * parts
    extent = np.ptp(points[cells], axis=0)
    # Ties go to the last axis, along which a box's cells are contiguous.
    axis = np.flatnonzero(extent >= 0.99 * extent.max())[-1]
    cells = cells[np.argsort(points[cells, axis], kind="stable")]
    cut = len(cells) * (parts // 2) // parts
    return _bisect(points, cells[:cut], parts // 2) + _bisect(
        points, cells[cut:], parts - parts // 2
    )
