"""Write the Gaussian parameters as latent = mean + z R, so that z has the prior N(0, I).

R is the upper Cholesky factor of their covariance P = RᵀR. It is block diagonal: a dense factor for
the fields, and the identity for the scalar parameters.
"""

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dtrmv

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.fields.conditioned import ConditionedField
from fem_pickle.fields.covariances.operators import JITTER
from fem_pickle.fields.joint import JointGaussian
from fem_pickle.numerics.ranks import blocks

# The factor for so many values takes 290 MB on each rank, and a few seconds.
MOST_VALUES = 6000


class StandardisedPrior:
    """Every rank holds this Gaussian whole. Making it is collective, and its methods are not.

    P is the covariance of `gaussian` plus sᵀs, for the local stack s of `mean_shift`. A mean that
    is in doubt is centred where the samples alone put it. Its fitted value has seen the readings,
    which would otherwise count twice.

    Attributes:
        size: The length of z.
        scales: The std of each parameter before any samples, or doubt about the mean.
    """

    def __init__(self, gaussian: JointGaussian, mean_shift: Floats) -> None:
        field, self.mean = gaussian.field, gaussian.mean.copy()
        self._count = count = field.partition.size
        shift = gaussian.partition.gather(mean_shift)[:, :count]
        if len(shift):
            seen = field.whiten(field.mean_basis[:, field.cells].T)
            self.mean[:count] += field.mean_root @ seen.T @ field.whiten(field.innovation) @ shift
        variances = field.variance + field.partition.gather(np.square(field.explained).sum(axis=0))
        self.scales = np.r_[np.sqrt(variances), np.ones(len(self.mean) - count)]
        self._root = _root_of(field, shift, JITTER * variances)
        self.size = len(self._root) + len(self.mean) - count

    def latent(self, z: Floats) -> Floats:
        """Return mean + z R, for one vector or for each row of a stack."""
        return self.mean + self.departure(z)

    def departure(self, z: Floats) -> Floats:
        """Return z R."""
        rank = len(self._root)
        return np.concatenate([self._times_root(z[..., :rank], False), z[..., rank:]], axis=-1)

    def by_z(self, by_latent: Floats) -> Floats:
        """Return gradients by z, g Rᵀ, for gradients g by the parameters."""
        of_fields = self._times_root(by_latent[..., : self._count], True)
        return np.concatenate([of_fields, by_latent[..., self._count :]], axis=-1)

    def standardise(self, latent: Floats) -> Floats:
        """Return the z of one vector of parameters."""
        departure, rank = latent - self.mean, len(self._root)
        z = scipy.linalg.solve_triangular(self._root[:, :rank], departure[:rank], trans="T")
        return np.r_[z, departure[self._count :]]

    def representer_weights(self, z: Floats) -> Floats:
        """Return a with P a = z R."""
        rank = len(self._root)
        weights = scipy.linalg.solve_triangular(self._root[:, :rank], z[:rank])
        return np.r_[weights, np.zeros(self._count - rank), z[rank:]]

    def apply(self, local: Floats) -> Floats:
        """Return P times one vector, or times each row of a stack."""
        return self.departure(self.by_z(local))

    def project(self, local: Floats) -> Floats:
        """Return A P Aᵀ for the stack A."""
        rows = self.by_z(local)
        return rows @ rows.T

    def _times_root(self, rows: Floats, transposed: bool) -> Floats:
        if rows.ndim == 1 and len(self._root) == self._count:  # this reads one triangle alone
            return dtrmv(self._root.T, rows, lower=1, trans=transposed)
        return rows @ (self._root.T if transposed else self._root)


def _root_of(field: ConditionedField, shift: Floats, jitter: Floats) -> Floats:
    """Return the upper factor of the field's covariance plus shiftᵀ shift. Collective.

    A field that has one random value, as the homogeneous fit's, gets a single row.
    """
    partition, count = field.partition, field.partition.size

    def rows(some: slice) -> Floats:
        units = partition.own(np.eye(some.stop - some.start, count, some.start))
        return partition.gather(field.apply(units)) + shift[:, some].T @ shift

    first, variances = rows(slice(0, 1)), field.variance + np.square(shift).sum(axis=0)
    single = first / np.sqrt(max(first[0, 0], 1e-300))
    if partition.comm.bcast(bool(np.allclose(single[0] ** 2, variances, 1e-6, 1e-4 * jitter))):
        return single
    if count > MOST_VALUES:
        raise InputError(
            f"`posterior` and `sample` factor the prior's covariance as a dense matrix, for at "
            f"most {MOST_VALUES:,} unknown values, and this problem has {count:,}. Take "
            "`realisations`, which has no such limit, or put the field on zones or a coarser mesh."
        )
    matrix = np.empty((count, count))
    for some in blocks(count, 256):
        matrix[some] = rows(some)
    matrix.flat[:: count + 1] += jitter
    return scipy.linalg.cholesky(matrix.T, lower=True, overwrite_a=True).T
