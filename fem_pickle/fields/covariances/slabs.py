"""An array on a lattice, moved between ranks for a transform along one axis at a time."""

import math

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.numerics.exchange import Picks, in_runs
from fem_pickle.numerics.partition import Partition
from fem_pickle.numerics.ranks import split


class Slabs:
    """A rank has a *slab* of the first axis, or a *band* of the wavenumbers along the last.

    All methods are collective.
    """

    def __init__(
        self, partition: Partition, shape: tuple[int, ...], nodes: Ints, wavenumbers: int
    ) -> None:
        """`nodes` has each cell's place in the flat array."""
        self._comm = comm = partition.comm
        self._n_own = len(partition.cells)
        slabs, bands = split(shape[0], comm.size), split(wavenumbers, comm.size)
        self.band, layer = bands[comm.rank], math.prod(shape[1:])
        heights = np.array([slab.stop - slab.start for slab in slabs])
        self._slab_shape = (heights[comm.rank], *shape[1:])
        self._band_shape = (*shape[:-1], self.band.stop - self.band.start)
        self._wave_shape = (*self._slab_shape[:-1], wavenumbers)
        # A complex number travels as two doubles.
        self._band_counts = 2 * heights * math.prod(self._band_shape[1:])
        columns = [np.arange(2 * band.start, 2 * band.stop) for band in bands]
        doubles = np.arange(2 * math.prod(self._wave_shape)).reshape(-1, 2 * wavenumbers)
        self._bands = Picks(comm, [doubles[:, each].ravel() for each in columns], doubles.size)

        def within(places: Ints, slab: slice) -> Ints:
            return np.flatnonzero((places >= slab.start * layer) & (places < slab.stop * layer))

        mine, places = slabs[comm.rank], [nodes[cells] for cells in partition.regions]
        self._cells = Picks(comm, [within(places[comm.rank], each) for each in slabs], self._n_own)
        in_slab = [each[within(each, mine)] - mine.start * layer for each in places]
        self._nodes = Picks(comm, in_slab, math.prod(self._slab_shape))

    def of_cells(self, local: Floats) -> Floats:
        """A local field's slab, with zeros where there is no cell."""
        slab = np.zeros((1, math.prod(self._slab_shape)))
        return self._nodes.receive(self._cells.of(local[None]), slab).reshape(self._slab_shape)

    def to_cells(self, slab: Floats) -> Floats:
        sent = self._nodes.of(slab.reshape(1, slab.size))
        return self._cells.receive(sent, np.empty((1, self._n_own)))[0]

    def to_band(self, waves: np.ndarray) -> np.ndarray:
        band = np.empty(self._band_shape, complex)
        sent = self._bands.of(_doubles(waves))
        self._comm.Alltoallw(sent, in_runs(_doubles(band), self._band_counts))
        return band

    def of_band(self, band: np.ndarray) -> np.ndarray:
        waves = np.empty(self._wave_shape, complex)
        self._bands.receive(in_runs(_doubles(band), self._band_counts), _doubles(waves))
        return waves


def _doubles(waves: np.ndarray) -> Floats:
    return np.ascontiguousarray(waves).reshape(1, waves.size).view(float)
