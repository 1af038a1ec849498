"""Several of the models' tables are dataclasses whose fields are columns."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from fem_pickle.base.arrays import Bools, Ints


class Columns:
    """A base for such dataclasses. A number, or an array of one row, is repeated for all rows."""

    def __post_init__(self) -> None:
        count = len(self)
        for name, given in vars(self).items():
            if not isinstance(given, np.ndarray) or given.shape[:1] != (count,):
                vars(self)[name] = np.broadcast_to(given, (count, *np.shape(given)[1:]))

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def where(self, kept: Bools | Ints | slice) -> Self:
        """Return some of the rows."""
        return type(self)(*(column[kept] for column in vars(self).values()))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Return the rows of several tables, one after another."""
        return cls(*map(np.concatenate, zip(*(vars(each).values() for each in parts), strict=True)))
