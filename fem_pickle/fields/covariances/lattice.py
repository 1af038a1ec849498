"""Apply a covariance exactly by FFT, where the cells' centres lie on a regular lattice.

A stationary covariance on a lattice is a block Toeplitz matrix. Padding the lattice embeds it in a
circulant matrix, whose eigenvalues are the FFT of the kernel. This is circulant embedding.
"""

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
    """A lattice places each cell in an array of `shape`, whose last axis is x."""

    shape: tuple[int, ...]
    spacing: Floats  # along x, y, z
    nodes: Ints | None  # None if the cells fill the array in its own order

    @classmethod
    def under(cls, points: Floats) -> "Lattice | None":
        """Return a lattice on whose nodes the points lie, filling a fifth or more; or None."""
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

    def to_array(self, field: Floats) -> Floats:
        """Return a field as an array of `shape`, with zeros where there is no cell."""
        if self.nodes is None:
            return field.reshape(self.shape)
        array = np.zeros(math.prod(self.shape))
        array[self.nodes] = field
        return array.reshape(self.shape)

    def to_field(self, array: Floats) -> Floats:
        """Return the cells' values from an array, which may be padded beyond `shape`."""
        flat = array[tuple(slice(size) for size in self.shape)].ravel()
        return flat if self.nodes is None else flat[self.nodes]


class LatticeCovariance(Covariance):
    """This operator multiplies by C as a convolution with the kernel, on a padded lattice."""

    name = "fft"

    def __init__(self, kernel: Kernel, points: Floats, lattice: Lattice) -> None:
        super().__init__(kernel, points)
        self.lattice = lattice
        self._padded, self._spectrum = self._embed(2)
        self._slabs: dict[Partition, Slabs] = {}

    def apply(self, fields: Floats) -> Floats:
        out = np.empty(fields.shape)

        def convolve(row: int) -> None:
            transformed = scipy.fft.rfft(self.lattice.to_array(fields[row]), self._padded[-1])
            transformed = self._filter(transformed, self._spectrum)
            out[row] = self.lattice.to_field(scipy.fft.irfft(transformed, self._padded[-1]))

        thread_map(convolve, range(len(fields)))
        return out

    def apply_one(self, partition: Partition, local: Floats) -> Floats:
        """Return C times one local field, by an FFT that the ranks share."""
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
        transformed = slabs.to_band(scipy.fft.rfft(slabs.of_cells(local), self._padded[-1]))
        transformed = slabs.of_band(self._filter(transformed, self._spectrum[..., slabs.band]))
        return slabs.to_cells(scipy.fft.irfft(transformed, self._padded[-1])[..., : shape[-1]])

    def draw(self, generators: Sequence[np.random.Generator]) -> Floats:
        """Return a whole field for each generator: white noise, filtered by the spectrum's root."""
        if isinstance(self._sampler, VecchiaCovariance):
            return self._sampler.draw(generators)
        padded, amplitudes = self._sampler
        out = np.empty((len(generators), len(self.points)))

        def draw_one(row: int) -> None:
            transformed = scipy.fft.rfftn(generators[row].standard_normal(padded))
            transformed *= amplitudes
            out[row] = self.lattice.to_field(
                scipy.fft.irfft(self._inverse_transform(transformed), padded[-1])
            )

        thread_map(draw_one, range(len(generators)))
        return out

    @cached_property
    def _sampler(self) -> tuple[tuple[int, ...], Floats] | VecchiaCovariance:
        """Draws use the shape and the root spectrum of the least embedding that is semi-definite.

        Where a long correlation leaves none of an affordable size, they use Vecchia's
        approximation.
        """
        for padding in (2, 3, 4):
            if padding > 2 and padding ** len(self._padded) * len(self.points) > _MOST_DRAWN_NODES:
                break
            padded, spectrum = self._embed(padding)
            if -2 * spectrum[spectrum < 0].sum() <= _CLIPPED_SHARE * 2 * spectrum.sum():
                return padded, np.sqrt(np.maximum(spectrum, 0))
        return VecchiaCovariance(self.kernel, self.points, Neighbourhoods(self.points, self.kernel))

    def _embed(self, padding: int) -> tuple[tuple[int, ...], Floats]:
        """Return the shape and the eigenvalues of the embedding that is `padding` times as wide."""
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

    def _filter(self, transformed: np.ndarray, spectrum: Floats) -> np.ndarray:
        """Transform along all axes but the last, multiply by the spectrum, and transform back.

        Padding one axis at a time spares the transforms of rows that are all zero.
        """
        for axis in reversed(range(transformed.ndim - 1)):
            transformed = scipy.fft.fft(
                transformed, self._padded[axis], axis=axis, overwrite_x=True
            )
        transformed *= spectrum
        return self._inverse_transform(transformed)

    def _inverse_transform(self, transformed: np.ndarray) -> np.ndarray:
        """Invert the FFT along all axes but the last, and cut off their padding."""
        for axis in range(transformed.ndim - 1):
            transformed = scipy.fft.ifft(transformed, axis=axis, overwrite_x=True)
            transformed = transformed[(slice(None),) * axis + (slice(self.lattice.shape[axis]),)]
        return transformed
