"""The errors that were fitted to the data, on top of the stated ones."""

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
    """By default there are none. Arrays have an entry for each datum, or one for all.

    Attributes:
        sample: The std of a sample of log_k about its cell's mean.
        constant: The std that every reading at a point has.
        within_cell: The multiple of a reading's variation across its cell that it has too.
        of_samples: All the variances that the samples of log_k get, those of outliers included.
        sample_misses: By how much each outlier among them is off, and zero for the others.
        share, drift: The parts of `constant` that are independent and that a series shares, as
            shares of the readings' scales.
        least: The share of their scales to which very many readings can be fitted.
        at_centres: Whether the readings proved to be values of whole cells.
        shared: The errors that go together along each series, as in `Readings`.
        repeats: The factor on each reading's variance, where that stands for `shared` instead.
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

    def added_to(self, problem: InverseProblem) -> InverseProblem:
        """The problem whose stated errors are the whole ones."""

        def widened(data: Readings, variances: Floats) -> Readings:
            return replace(data, std=np.sqrt(data.std**2 + variances)) if variances.any() else data

        problem = problem.at_centres() if self.at_centres else problem
        log_k, readings = (
            widened(problem.log_k, self.of_samples),
            sharing(widened(problem.readings, self.of_readings), self.shared),
        )
        return replace(problem, log_k=log_k, readings=readings, fits_errors=False)

    def outliers_alone(self) -> "Noise":
        """Without the errors that all data have."""
        samples, readings = self.sample_misses, self.reading_misses
        return Noise(0.0, 0.0, 0.0, samples**2, readings**2, samples, readings, self.at_centres)

    def record(self) -> Record:
        return {f"noise {name}": value for name, value in asdict(self).items()}

    @classmethod
    def of(cls, record: Record) -> "Noise":
        return cls(
            **{
                key.removeprefix("noise "): record[key]
                for key in record
                if key.startswith("noise ")
            }
        )
