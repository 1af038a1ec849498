"""Distribute stacks of fields over MPI ranks by cells, and move them between distributions."""

import math
from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.numerics.cores import threads
from fem_pickle.numerics.exchange import Selection, contiguous_message
from fem_pickle.numerics.ranks import blocks, split

# Fields cross between ranks in chunks of about this many numbers in all, but with no fewer for
# each rank than are worth a message.
_CHUNK_NUMBERS, _LEAST_PART = 2**20, 2**18


class Partition:
    """A partition gives each rank a compact region of the cells.

    A *stack* has one field in each row. It is *whole*, of shape (fields, cells), or *local*, of
    shape (fields, own cells). Stacks are stored local. For work that needs whole fields, such as a
    solve or an FFT, each rank gets some of the fields whole, a chunk at a time. Such shares start
    at multiples of the argument `multiple`, which keeps SIMD lanes full. All methods but `own` are
    collective.

    Attributes:
        size: The length of a whole field.
        regions: The cells of each rank.
        cells: The cells of this rank.
    """

    def __init__(self, comm: MPI.Intracomm, points: Floats, extra: int = 0) -> None:
        """Partition the cells at `points`. `extra` entries follow them, on the last rank."""
        self.comm = comm
        self.size = len(points) + extra
        self.regions = _bisect(points, np.arange(len(points)), comm.size)
        self.regions[-1] = np.r_[self.regions[-1], np.arange(len(points), self.size)]
        self.cells = self.regions[comm.rank]
        self._sizes = np.array([len(region) for region in self.regions])
        self._order = np.concatenate(self.regions)
        # A slice copies several times faster than a list of cells, and a box's slabs are slices.
        self._indexers: list[slice | Ints] = [
            slice(cells[0], cells[-1] + 1) if len(cells) and np.ptp(cells) < len(cells) else cells
            for cells in self.regions
        ]

    def own(self, whole: Floats) -> Floats:
        """Return this rank's columns of a whole stack or field."""
        return whole if self.comm.size == 1 else np.take(whole, self.cells, axis=-1)

    def sum(self, values: Floats) -> Floats:
        """Return the sum of an array over the ranks. The array may be overwritten."""
        values = np.asarray(values, dtype=float, order="C")
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def gather(self, local: Floats) -> Floats:
        """Return all fields of a local stack, whole, on every rank."""
        if self.comm.size == 1:
            return local
        count = math.prod(local.shape[:-1])
        received = np.empty(count * self.size)
        self.comm.Allgatherv(np.ascontiguousarray(local), (received, count * self._sizes))
        return self._join(received, count).reshape(*local.shape[:-1], self.size)

    def take(self, local: Floats, cells: Ints) -> Floats:
        """Return a local stack's values in any `cells`, which may differ from rank to rank."""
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
        """Cut `count` fields into chunks that fill every rank's threads and keep buffers small."""
        unit = multiple * self.comm.allreduce(threads(), op=MPI.MAX)
        fields = max(_CHUNK_NUMBERS // self.comm.size, _LEAST_PART) // self.size
        return blocks(count, self.comm.size * unit * max(1, fields // unit))

    def to_whole(self, local: Floats, multiple: int = 1) -> Floats:
        """Return this rank's share (see `split`) of a local stack's fields, whole."""
        if self.comm.size == 1:
            return local
        counts = np.array([s.stop - s.start for s in split(len(local), self.comm.size, multiple)])
        sent = contiguous_message(np.ascontiguousarray(local), counts * len(self.cells))
        return self._region_selection.receive(sent, np.empty((counts[self.comm.rank], self.size)))

    def to_local(self, whole: Floats) -> Floats:
        """Return the local stack of all ranks' whole fields, in rank order: `to_whole` undone."""
        if self.comm.size == 1:
            return whole
        counts = np.array(self.comm.allgather(len(whole)))
        each = math.prod(whole.shape[1:-1])
        local = np.empty((counts.sum(), *whole.shape[1:-1], len(self.cells)))
        sent = self._region_selection.of(whole.reshape(len(whole) * each, self.size))
        self.comm.Alltoallw(sent, contiguous_message(local, counts * each * len(self.cells)))
        return local

    def build(self, count: int, make: Callable[[Ints], Floats], multiple: int = 1) -> Floats:
        """Return a local stack of `count` fields, given `make(indices)`, which makes whole ones."""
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
        """Apply `work`, which needs whole fields, to a local stack, and return a local stack.

        `onto` is the partition of the results, if it is not this one.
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
    def _region_selection(self) -> Selection:
        return Selection(self.comm, self.regions, self.size)

    def _join(self, pieces: Floats, count: int) -> Floats:
        """Return `count` whole fields from the ranks' local stacks, laid end to end."""
        whole = np.empty((count, self.size))
        parts = np.split(pieces, count * np.cumsum(self._sizes)[:-1])
        for indexer, size, piece in zip(self._indexers, self._sizes, parts, strict=True):
            whole[:, indexer] = piece.reshape(count, size)
        return whole


def _bisect(points: Floats, cells: Ints, parts: int) -> list[Ints]:
    """Cut the cells into `parts` regions by recursive coordinate bisection, for thin halos."""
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
