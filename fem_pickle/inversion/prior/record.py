"""The result of fitting the prior is kept in checkpoints and prepared ensembles."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.kernels import Kernel
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.store import Record

# The stored names of the arrays, which are absent where they are None.
_ARRAYS = {
    "pseudo_observations": "stand_ins",
    "weights": "head_start",
    "scales": "scales",
    "residual_sizes": "residual sizes",
}


@dataclass(frozen=True)
class FirstGuess:
    """A fit of the hyperparameters starts from a kernel and a mean for each unknown field.

    Attributes:
        are_held: Whether each kernel stays as it is.
        pseudo_observations: Gaussian values and variances, (2, samples), for samples of facies.
    """

    kernels: Sequence[Kernel]
    means: Sequence[float]
    are_held: Sequence[bool]
    pseudo_observations: Floats | None = None


@dataclass(frozen=True)
class FittedField:
    """A field's fitted prior has a kernel and a constant mean.

    Attributes:
        first: The kernel and the mean that the fit to all data started from, and if it held them.
        fit_to: The data behind the kernel: "nothing", "log_k", "analogue" or "all".
        log_evidences: The best score of each kernel family that was tried.
    """

    kernel: Kernel
    mean: float
    first: tuple[Kernel, float, bool]
    fit_to: str
    log_evidences: dict[str, float] = field(default_factory=dict)

    def record(self) -> Record:
        kernel, mean, is_held = self.first
        return {
            "kernel": asdict(self.kernel),
            "mean": self.mean,
            "first": {"kernel": asdict(kernel), "mean": mean, "held": is_held},
            "fit_to": self.fit_to,
            "scores": self.log_evidences,
        }

    @classmethod
    def of(cls, record: Record) -> "FittedField":
        first = record.get("first", record)
        start = Kernel.of(first["kernel"]), first["mean"], first.get("held", True)
        kernel = Kernel.of(record["kernel"])
        return cls(kernel, record["mean"], start, record["fit_to"], record["scores"])


@dataclass(frozen=True)
class FittedPrior:
    """A fitted prior has each field's hyperparameters, and the errors.

    Attributes:
        weights: The representer weights of a rough MAP estimate.
        scales: The factor on the std in each cell, where it varies.
        residual_sizes, residual_summary: See `ModelError`.
        readings: A hash of the readings whose errors `noise` and the residual hold.
        allows_residual: Whether a residual could be fitted. None in formats 1 and 2.
    """

    fields: Sequence[FittedField]
    warnings: list[str] = field(default_factory=list)
    noise: Noise = field(default_factory=Noise)
    pseudo_observations: Floats | None = None
    weights: Floats | None = None
    scales: Floats | None = None
    residual_sizes: Floats | None = None
    residual_summary: dict[str, Any] | None = None
    readings: str | None = None
    allows_residual: bool | None = None

    @property
    def kernels(self) -> list[Kernel]:
        return [each.kernel for each in self.fields]

    @property
    def means(self) -> list[float]:
        return [each.mean for each in self.fields]

    @property
    def first(self) -> FirstGuess:
        kernels, means, are_held = zip(*(each.first for each in self.fields), strict=True)
        return FirstGuess(kernels, means, are_held, self.pseudo_observations)

    def record(self) -> Record:
        """Return the record that is stored."""
        arrays = {key: getattr(self, name) for name, key in _ARRAYS.items()}
        return {
            **self.fields[0].record(),
            **self.noise.record(),
            "further fields": [each.record() for each in self.fields[1:]],
            "warnings": self.warnings,
            "residual": self.residual_summary,
            "readings": self.readings,
            "allows residual": self.allows_residual,
            **{key: each for key, each in arrays.items() if each is not None},
        }

    @classmethod
    def of(cls, record: Record) -> "FittedPrior":
        """Return the fit that a record of any format holds."""
        return cls(
            [FittedField.of(each) for each in (record, *record.get("further fields", ()))],
            record["warnings"],
            Noise.of(record),
            residual_summary=record.get("residual"),
            readings=record.get("readings"),
            allows_residual=record.get("allows residual"),
            **{name: record.get(key) for name, key in _ARRAYS.items()},
        )
