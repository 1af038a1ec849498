"""The Gaussian prior of all parameters: a field, then independent standard normal numbers."""

from collections.abc import Sequence

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.conditioned import ConditionedField
from fem_pickle.numerics.partition import Partition
from fem_pickle.numerics.random_streams import generator


class JointGaussian:
    """Stacks are local to `partition`, which extends the field's. Every method is collective."""

    def __init__(self, field: ConditionedField, partition: Partition) -> None:
        self.field, self.partition = field, partition
        self._numbers = partition.size - field.partition.size
        self._own_cells = len(field.partition.cells)
        self.mean = np.r_[field.mean, np.zeros(self._numbers)]

    @property
    def variance(self) -> Floats:
        return np.r_[self.field.variance, np.ones(self._numbers)]

    def field_part(self, local: Floats) -> Floats:
        """The field's part of a local stack."""
        return local[..., : self._own_cells]

    def apply(self, local: Floats) -> Floats:
        """The covariance times a local stack, or times one local vector."""
        product = self.field.apply(np.ascontiguousarray(self.field_part(local)))
        return self._joined(product, local[..., self._own_cells :])

    def project(self, local: Floats) -> Floats:
        """The covariance of the parameters' products with a local stack."""
        among = self.field.project(np.ascontiguousarray(self.field_part(local)))
        numbers = local[:, self._own_cells :]
        return among + self.partition.sum(numbers @ numbers.T) if self._numbers else among

    def draw(self, seed: int, purpose: str, members: Sequence[int]) -> Floats:
        """Departures from the mean, as a local stack."""
        scores = np.empty((len(members), self._numbers))
        for row, member in enumerate(members if self._numbers else ()):
            scores[row] = generator(seed, f"{purpose} numbers", member).standard_normal(
                self._numbers
            )
        return self._joined(self.field.draw(seed, purpose, members), self._own(scores))

    def with_scalars(self, fields: Floats) -> Floats:
        """A local stack whose outer products span the field, with a row for each number added."""
        if self._numbers == 0:
            return fields
        scores = np.eye(len(fields) + self._numbers, self._numbers, -len(fields))
        return self._joined(np.pad(fields, ((0, self._numbers), (0, 0))), self._own(scores))

    def with_zero_scalars(self, fields: Floats) -> Floats:
        """A local stack of fields, as parameters whose numbers are zero."""
        return self._joined(fields, self._own(np.zeros((len(fields), self._numbers))))

    def _own(self, scores: Floats) -> Floats:
        return scores[:, : len(self.partition.cells) - self._own_cells]

    def _joined(self, fields: Floats, scores: Floats) -> Floats:
        return np.concatenate([fields, scores], axis=-1) if scores.shape[-1] else fields
