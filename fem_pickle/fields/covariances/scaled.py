"""Give a field a std that varies in space, by scaling a stationary covariance in each cell."""

from collections.abc import Sequence

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.fields.covariances.given import MatrixCovariance
from fem_pickle.fields.covariances.operators import Covariance, DenseCovariance
from fem_pickle.numerics.partition import Partition


def scaled(covariance: Covariance, scales: Floats | None) -> Covariance:
    """Return the covariance S C S, with S = diag(scales). A dense C gives a dense result."""
    if scales is None:
        return covariance
    if isinstance(covariance, DenseCovariance):
        matrix = covariance.matrix * scales
        matrix *= scales[:, None]
        return MatrixCovariance(covariance.kernel, covariance.points, matrix)
    return ScaledCovariance(covariance, scales)


class ScaledCovariance(Covariance):
    """This operator applies S C S by scaling before and after each product with C."""

    scales: Floats

    def __init__(self, stationary: Covariance, scales: Floats) -> None:
        super().__init__(stationary.kernel, stationary.points)
        self.name, self.batch = stationary.name, stationary.batch
        self._stationary, self.scales, self.is_exact = stationary, scales, stationary.is_exact

    def apply(self, fields: Floats) -> Floats:
        product = self._stationary.apply(fields * self.scales)
        product *= self.scales
        return product

    def apply_one(self, partition: Partition, local: Floats) -> Floats:
        own = partition.own(self.scales)
        return own * self._stationary.apply_one(partition, own * local)

    def project(self, partition: Partition, local: Floats) -> Floats:
        return self._stationary.project(partition, local * partition.own(self.scales))

    def draw(self, generators: Sequence[np.random.Generator]) -> Floats:
        return self._stationary.draw(generators) * self.scales

    def columns(self, partition: Partition, cells: Ints) -> Floats:
        local = self._stationary.columns(partition, cells)
        local *= partition.own(self.scales)
        local *= self.scales[cells, None]
        return local
