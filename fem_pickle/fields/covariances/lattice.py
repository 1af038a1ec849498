"""Covariances by FFT, for cells whose centres lie on a regular lattice. They are exact."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.fields.covariances.operators import Covariance
from fem_pickle.fields.covariances.slabs import Slabs
from fem_pickle.fields.covariances.vecchia import Neighbourhoods, VecchiaCovariance
from fem_pickle.fields.kernels import Kernel
from fem_pickle.numerics.cores import thread_map
from fem_pickle.numerics.partition import Partition

# Draws need an embedding with no negative eigenvalue. This share of the variance may be clipped.
_CLIPPED_SHARE = 1e-5
_MOST_DRAWN_NODES = 2e7


@dataclass(frozen=True)
class Lattice:
    """Where each cell lies in an array of `shape`, whose last axis is x."""

    shape: tuple[int, ...]
    spacing: Floats  # along x, y, z
    nodes: Ints | None  # None if the cells fill the array in its own order

    @classmethod
    def under(cls, points: Floats) -> "Lattice | None":
        """The lattice that the points fill at least a fifth of, if there is one."""
        offsets = points - points.min(axis=0)
        indices, spacing = [], []
        for along in offsets.T:
            gaps = np.diff(np.sort(along))
            steps = np.count_nonzero(gaps > 1e-7 * offsets.max())
            step = along.max() / steps if steps else 1.0
            index = np.rint(along / step)
            if np.abs(along / step - index).max() > 1e-6:
                return None
            indices.append(index.astype(np.int64))
            spacing.append(step)
        shape = tuple(int(index.max()) + 1 for index in indices[::-1])
        if math.prod(shape) > 5 * len(points):
            return None
        nodes = np.ravel_multi_index(indices[::-1], shape)
        if np.bincount(nodes).max() > 1:
            return None
        in_order = np.array_equal(nodes, np.arange(math.prod(shape)))
        return cls(shape, np.array(spacing), None if in_order else nodes)

    def spread(self, field: Floats) -> Floats:
        """A field as an array, with zeros where there is no cell."""
        if self.nodes is None:
            return field.reshape(self.shape)
        array = np.zeros(math.prod(self.shape))
        array[self.nodes] = field
        return array.reshape(self.shape)

    def pick(self, array: Floats) -> Floats:
        """The cells' values from the corner of an array."""
        flat = array[tuple(slice(size) for size in self.shape)].ravel()
        return flat if self.nodes is None else flat[self.nodes]


class LatticeCovariance(Covariance):
    """A block Toeplitz matrix, embedded in a circulant one."""

    name = "fft"

    def __init__(self, kernel: Kernel, points: Floats, lattice: Lattice) -> None:
        super().__init__(kernel, points)
        self.lattice = lattice
        self._padded, self._spectrum = self._embed(2)
        self._slabs: dict[Partition, Slabs] = {}

    def apply(self, fields: Floats) -> Floats:
        out = np.empty(fields.shape)

        def convolve(row: int) -> None:
            waves = scipy.fft.rfft(self.lattice.spread(fields[row]), self._padded[-1])
            waves = self._filter(waves, self._spectrum)
            out[row] = self.lattice.pick(scipy.fft.irfft(waves, self._padded[-1]))

        thread_map(convolve, range(len(fields)))
        return out

    def apply_one(self, partition: Partition, local: Floats) -> Floats:
        shape = self.lattice.shape
        if partition.comm.size == 1 or len(shape) == 1:
            return super().apply_one(partition, local)
        if partition not in self._slabs:
            nodes = (
                np.arange(len(self.points)) if self.lattice.nodes is None else self.lattice.nodes
            )
            self._slabs[partition] = Slabs(partition, shape, nodes, self._spectrum.shape[-1])
        # Each rank transforms a slab along x, then filters a share of the wavenumbers.
        slabs = self._slabs[partition]
        waves = slabs.to_band(scipy.fft.rfft(slabs.of_cells(local), self._padded[-1]))
        waves = slabs.of_band(self._filter(waves, self._spectrum[..., slabs.band]))
        return slabs.to_cells(scipy.fft.irfft(waves, self._padded[-1])[..., : shape[-1]])

    def draw(self, generators: Sequence[np.random.Generator]) -> Floats:
        if isinstance(self._sampler, VecchiaCovariance):
            return self._sampler.draw(generators)
        padded, amplitudes = self._sampler
        out = np.empty((len(generators), len(self.points)))

        def colour(row: int) -> None:
            waves = scipy.fft.rfftn(generators[row].standard_normal(padded))
            waves *= amplitudes
            out[row] = self.lattice.pick(scipy.fft.irfft(self._back(waves), padded[-1]))

        thread_map(colour, range(len(generators)))
        return out

    @cached_property
    def _sampler(self) -> tuple[tuple[int, ...], Floats] | VecchiaCovariance:
        for padding in (2, 3, 4):
            if padding > 2 and padding ** len(self._padded) * len(self.points) > _MOST_DRAWN_NODES:
                break
            padded, spectrum = self._embed(padding)
            if -2 * spectrum[spectrum < 0].sum() <= _CLIPPED_SHARE * 2 * spectrum.sum():
                return padded, np.sqrt(np.maximum(spectrum, 0))
        return VecchiaCovariance(self.kernel, self.points, Neighbourhoods(self.points, self.kernel))

    def _embed(self, padding: int) -> tuple[tuple[int, ...], Floats]:
        padded = tuple(
            scipy.fft.next_fast_len(padding * size, real=True) if size > 1 else 1
            for size in self.lattice.shape
        )
        lags = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in padded), indexing="ij", sparse=True)
        # Row i of `steps` is one step along axis i, in correlation lengths.
        steps = self.kernel.scaled(np.diag(self.lattice.spacing))
        squared = np.zeros(padded)
        for component in steps.T:
            squared += sum(lag * step for lag, step in zip(lags[::-1], component, strict=True)) ** 2
        return padded, scipy.fft.rfftn(self.kernel.of_squared(squared)).real + self.kernel.nugget

    def _filter(self, waves: np.ndarray, spectrum: Floats) -> np.ndarray:
        """Padding one axis at a time spares the transforms of rows that are all zero."""
        for axis in reversed(range(waves.ndim - 1)):
            waves = scipy.fft.fft(waves, self._padded[axis], axis=axis, overwrite_x=True)
        waves *= spectrum
        return self._back(waves)

    def _back(self, waves: np.ndarray) -> np.ndarray:
        for axis in range(waves.ndim - 1):
            waves = scipy.fft.ifft(waves, axis=axis, overwrite_x=True)
            waves = waves[(slice(None),) * axis + (slice(self.lattice.shape[axis]),)]
        return waves
