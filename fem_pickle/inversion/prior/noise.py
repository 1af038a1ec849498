"""The data have fitted errors on top of the stated ones."""

from dataclasses import asdict, dataclass, field, replace

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.inversion.descent.shared_errors import sharing
from fem_pickle.inversion.problem import InverseProblem
from fem_pickle.inversion.store import Record
from fem_pickle.models.observations.data import Readings


def _none() -> Floats:
    return np.zeros(1)


@dataclass(frozen=True)
class Noise:
    """The noise is the fitted errors, by default none. An array has an entry per datum, or one.

    The attributes' names are keys of checkpoints.

    Attributes:
        sample: The std of a sample of log_k about its cell's mean.
        constant: The std that every reading at a point has.
        within_cell: The representation error, as a multiple of a reading's change across its cell.
        of_samples, of_readings: The whole added variance of each datum, that of outliers included.
        sample_misses, reading_misses: The leave-one-out residual of each outlier, and otherwise 0.
        at_centres: Whether the readings are values of whole cells, as work of format 2 may say.
        share, drift: The independent and the serially correlated part of `constant`, as shares of
            the readings' scales.
        least: The share of their scales to which very many readings can be fitted.
        shared: The serially correlated errors, as in `Readings`.
        repeats: The factor on each reading's variance, where that stands for `shared` instead.
        flow_share: The error of a flow, as a share of its size.
    """

    sample: float = 0.0
    constant: float = 0.0
    within_cell: float = 0.0
    of_samples: Floats = field(default_factory=_none)
    of_readings: Floats = field(default_factory=_none)
    sample_misses: Floats = field(default_factory=_none)
    reading_misses: Floats = field(default_factory=_none)
    at_centres: bool = False
    share: float = 0.0
    drift: float = 0.0
    least: float = 0.0
    shared: Floats = field(default_factory=lambda: np.zeros((1, 0)))
    repeats: Floats = field(default_factory=lambda: np.ones(1))
    flow_share: float = 0.0

    def added_to(self, problem: InverseProblem) -> InverseProblem:
        """Return the problem with these errors added to the stated ones, and none left to fit."""

        def widened(data: Readings, variances: Floats) -> Readings:
            return replace(data, std=np.sqrt(data.std**2 + variances)) if variances.any() else data

        problem = problem.at_centres() if self.at_centres else problem
        log_k = widened(problem.log_k, self.of_samples)
        readings = sharing(widened(problem.readings, self.of_readings), self.shared)
        return replace(problem, log_k=log_k, readings=readings, fits_errors=False)

    def record(self) -> Record:
        """Return the attributes as entries of a checkpoint's record."""
        return {f"noise {name}": value for name, value in asdict(self).items()}

    @classmethod
    def of(cls, record: Record) -> "Noise":
        """Return the errors that `record` wrote, or none if there are no such entries."""
        return cls(
            **{
                key.removeprefix("noise "): record[key]
                for key in record
                if key.startswith("noise ")
            }
        )
