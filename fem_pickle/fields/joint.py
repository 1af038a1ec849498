"""Join the field and the scalar parameters into one Gaussian prior of all parameters."""

from collections.abc import Sequence

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.conditioned import ConditionedField
from fem_pickle.numerics.partition import Partition
from fem_pickle.numerics.random_streams import generator


class JointGaussian:
    """The parameters are a conditioned field, followed by independent standard normal scalars.

    So the covariance is block diagonal: the field's, then the identity. Stacks are local to
    `partition`, which extends the field's by the scalars. Every method is collective.
    """

    def __init__(self, field: ConditionedField, partition: Partition) -> None:
        self.field, self.partition = field, partition
        self._n_scalars = partition.size - field.partition.size
        self._own_cells = len(field.partition.cells)
        self.mean = np.r_[field.mean, np.zeros(self._n_scalars)]

    @property
    def variance(self) -> Floats:
        """This is the variance of every parameter."""
        return np.r_[self.field.variance, np.ones(self._n_scalars)]

    def field_part(self, local: Floats) -> Floats:
        """Return the columns of a local stack that belong to the field."""
        return local[..., : self._own_cells]

    def apply(self, local: Floats) -> Floats:
        """Return the covariance times each row of a local stack, or times one local vector."""
        product = self.field.apply(np.ascontiguousarray(self.field_part(local)))
        return self._joined(product, local[..., self._own_cells :])

    def project(self, local: Floats) -> Floats:
        """Return A C Aᵀ for the local stack A and the covariance C, of shape (rows, rows)."""
        among = self.field.project(np.ascontiguousarray(self.field_part(local)))
        of_scalars = local[:, self._own_cells :]
        return among + self.partition.sum(of_scalars @ of_scalars.T) if self._n_scalars else among

    def draw(self, seed: int, purpose: str, members: Sequence[int]) -> Floats:
        """Return a draw less the mean for each member, as a local stack."""
        scalars = np.empty((len(members), self._n_scalars))
        for row, member in enumerate(members if self._n_scalars else ()):
            scalars[row] = generator(seed, f"{purpose} numbers", member).standard_normal(
                self._n_scalars
            )
        return self._joined(self.field.draw(seed, purpose, members), self._own(scalars))

    def with_scalars(self, fields: Floats) -> Floats:
        """Extend a square root R of the field's covariance RᵀR to one of all parameters.

        The result is the local stack [[R, 0], [0, I]], with one more row for each scalar.
        """
        if self._n_scalars == 0:
            return fields
        scalars = np.eye(len(fields) + self._n_scalars, self._n_scalars, -len(fields))
        return self._joined(np.pad(fields, ((0, self._n_scalars), (0, 0))), self._own(scalars))

    def with_zero_scalars(self, fields: Floats) -> Floats:
        """Return a local stack of fields as one of parameters, with all scalars zero."""
        return self._joined(fields, self._own(np.zeros((len(fields), self._n_scalars))))

    def _own(self, scalars: Floats) -> Floats:
        """Return the scalars' columns on the rank that owns them, and no columns on the others."""
        return scalars[:, : len(self.partition.cells) - self._own_cells]

    def _joined(self, fields: Floats, scalars: Floats) -> Floats:
        return np.concatenate([fields, scalars], axis=-1) if scalars.shape[-1] else fields
