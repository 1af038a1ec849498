"""Move an array on a lattice between ranks, for a parallel FFT by slab decomposition."""

import math

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.numerics.exchange import Selection, contiguous_message
from fem_pickle.numerics.partition import Partition
from fem_pickle.numerics.ranks import split


class Slabs:
    """This class converts between three distributions of one array. All methods are collective.

    A rank has its own cells of the partition, or a *slab* of the first axis, or a *band* of the
    wavenumbers along the last axis. A slab can be transformed along the last axis, and a band along
    all the others.
    """

    def __init__(
        self, partition: Partition, shape: tuple[int, ...], nodes: Ints, wavenumbers: int
    ) -> None:
        """Plan the exchanges. `nodes` has each cell's index in the flattened array of `shape`."""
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
        self._bands = Selection(comm, [doubles[:, each].ravel() for each in columns], doubles.size)

        def within(places: Ints, slab: slice) -> Ints:
            """Return the indices of those places in the flattened array that lie in a slab."""
            return np.flatnonzero((places >= slab.start * layer) & (places < slab.stop * layer))

        mine, places = slabs[comm.rank], [nodes[cells] for cells in partition.regions]
        self._cells = Selection(
            comm, [within(places[comm.rank], each) for each in slabs], self._n_own
        )
        in_slab = [each[within(each, mine)] - mine.start * layer for each in places]
        self._nodes = Selection(comm, in_slab, math.prod(self._slab_shape))

    def of_cells(self, local: Floats) -> Floats:
        """Return this rank's slab of a local field, with zeros where there is no cell."""
        slab = np.zeros((1, math.prod(self._slab_shape)))
        return self._nodes.receive(self._cells.of(local[None]), slab).reshape(self._slab_shape)

    def to_cells(self, slab: Floats) -> Floats:
        """Return the local field, from each rank's slab."""
        sent = self._nodes.of(slab.reshape(1, slab.size))
        return self._cells.receive(sent, np.empty((1, self._n_own)))[0]

    def to_band(self, waves: np.ndarray) -> np.ndarray:
        """Return this rank's band, from each rank's slab once transformed along the last axis."""
        band = np.empty(self._band_shape, complex)
        sent = self._bands.of(_doubles(waves))
        self._comm.Alltoallw(sent, contiguous_message(_doubles(band), self._band_counts))
        return band

    def of_band(self, band: np.ndarray) -> np.ndarray:
        """Return this rank's transformed slab, from each rank's band."""
        waves = np.empty(self._wave_shape, complex)
        self._bands.receive(contiguous_message(_doubles(band), self._band_counts), _doubles(waves))
        return waves


def _doubles(waves: np.ndarray) -> Floats:
    """Return a complex array as one row of doubles, which is a view if the array is contiguous."""
    return np.ascontiguousarray(waves).reshape(1, waves.size).view(float)
