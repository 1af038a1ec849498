"""The result of fitting the prior is kept in checkpoints and prepared ensembles."""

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
    """A fit of the hyperparameters starts from this kernel and mean.

    Attributes:
        is_held: Whether the kernel stays as it is, so that only the errors are fitted.
        pseudo_observations: Gaussian values and variances, (2, samples), for samples of facies.
    """

    kernel: Kernel
    mean: float
    is_held: bool = True
    pseudo_observations: Floats | None = None


@dataclass(frozen=True)
class FittedPrior:
    """A fitted prior has the hyperparameters and errors, with what the fit started from.

    Attributes:
        fit_to: The data behind the kernel: "nothing", "log_k", "analogue" or "all".
        log_evidences: The best score of each kernel family that was tried.
        weights: The representer weights of a rough MAP estimate.
        scales: The factor on the std in each cell, where it varies.
        residual_sizes, residual_summary: See `ModelError`.
        readings: A hash of the readings whose errors `noise` and the residual hold.
        allows_residual: Whether a residual could be fitted. None in formats 1 and 2.
    """

    kernel: Kernel
    mean: float
    first: FirstGuess
    fit_to: str
    log_evidences: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    noise: Noise = field(default_factory=Noise)
    pseudo_observations: Floats | None = None
    weights: Floats | None = None
    scales: Floats | None = None
    residual_sizes: Floats | None = None
    residual_summary: dict[str, Any] | None = None
    readings: str | None = None
    allows_residual: bool | None = None

    def record(self) -> Record:
        """Return the record that is stored."""
        arrays = {key: getattr(self, name) for name, key in _ARRAYS.items()}
        first = self.first
        return self.noise.record() | {
            "kernel": asdict(self.kernel),
            "mean": self.mean,
            "first": {"kernel": asdict(first.kernel), "mean": first.mean, "held": first.is_held},
            "fit_to": self.fit_to,
            "scores": self.log_evidences,
            "warnings": self.warnings,
            "residual": self.residual_summary,
            "readings": self.readings,
            "allows residual": self.allows_residual,
            **{key: each for key, each in arrays.items() if each is not None},
        }

    @classmethod
    def of(cls, record: Record) -> "FittedPrior":
        """Return the fit that a record of any format holds."""
        first = record.get("first", record)
        is_held, pseudo_observations = first.get("held", True), record.get("stand_ins")
        return cls(
            Kernel.of(record["kernel"]),
            record["mean"],
            FirstGuess(Kernel.of(first["kernel"]), first["mean"], is_held, pseudo_observations),
            record["fit_to"],
            record["scores"],
            record["warnings"],
            Noise.of(record),
            residual_summary=record.get("residual"),
            allows_residual=record.get("allows residual"),
            readings=record.get("readings"),
            **{name: record.get(key) for name, key in _ARRAYS.items()},
        )
