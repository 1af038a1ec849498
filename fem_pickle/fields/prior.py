"""`Prior` holds the user's settings for what is known of log_k before any data."""

import zlib
from typing import Any, Literal, Self

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, model_serializer, model_validator

from fem_pickle.base.settings import Auto, Settings
from fem_pickle.fields.kernels import Family

_FEWEST_PLACES = 10


class Analogue(Settings):
    """An analogue holds samples of log_k from a similar site, to which the kernel is fitted.

    Any object with `points`, `values` and `std`, such as `Samples`, converts to one.
    """

    points: tuple[tuple[float, ...], ...]
    values: tuple[float, ...]
    std: tuple[NonNegativeFloat, ...]

    @model_validator(mode="before")
    @classmethod
    def _of_samples(cls, given: Any) -> Any:
        """Convert an object with `points`, `values` and `std` to this class's fields."""
        if not hasattr(given, "points"):
            return given
        values = np.asarray(given.values, float).ravel()
        std = np.nan_to_num(np.asarray(0.0 if given.std is None else given.std, float))
        return {
            "points": np.asarray(given.points, float).reshape(len(values), -1).tolist(),
            "values": values.tolist(),
            "std": np.broadcast_to(std, len(values)).tolist(),
        }

    @model_validator(mode="after")
    def _informative(self) -> Self:
        """Refuse samples that are too few or too alike to fit a kernel."""
        if len(set(self.points)) < _FEWEST_PLACES or len(set(self.values)) < 2:
            raise ValueError(
                f"an analogue needs samples that differ, at {_FEWEST_PLACES} places or more"
            )
        return self

    @model_serializer
    def _described(self) -> str:
        """Return a count and a checksum, which stand for the samples in stored settings."""
        numbers = np.column_stack([self.points, self.values, self.std])
        return f"{len(numbers)} samples (checksum {zlib.crc32(numbers.tobytes()):08x})"


class Prior(Settings):
    """The prior takes log_k for a Gaussian field, or for two facies with a latent one behind them.

    Whatever is left out is fitted to the data.

    Attributes:
        kernel: The family of the covariance. "auto" lets the marginal likelihood decide.
        length: The correlation length, or one for each axis.
        angle: Degrees from x to the first axis, anticlockwise about z.
        std: The standard deviation of log_k about its mean, without the nugget.
        mean: The mean of log_k.
        nugget: Variance that is independent from cell to cell.
        anisotropic: Whether a fitted length differs between axes. "auto" lets the data decide.
        varying_std: Whether a fitted std changes over the domain. "auto" lets the data decide.
        fit: The criterion for a fit to the log_k samples.
        fit_to: The data that the fit uses. "auto" is all of them for `kernel="auto"`, facies, or
            fewer than ten log_k samples, and otherwise the log_k samples.
        facies: Two values of log_k, which switch to the latent-field model.
        storage: Whether covariances are stored as matrices. The results agree.
        analogue: `Samples` from a similar site, to which alone the kernel is then fitted.
    """

    kernel: Literal["auto", Family] = "auto"
    length: PositiveFloat | tuple[PositiveFloat, ...] | None = None
    angle: float | None = None
    std: PositiveFloat | None = None
    mean: float | None = None
    nugget: NonNegativeFloat | Auto | None = None
    anisotropic: bool | Auto = "auto"
    fit: Literal["likelihood", "leave-one-out"] = "likelihood"
    fit_to: Literal["auto", "log_k", "all"] = "auto"
    facies: tuple[float, float] | None = None
    storage: Literal["auto", "dense", "matrix-free"] = "auto"
    varying_std: bool | Auto = "auto"
    analogue: Analogue | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        """Refuse settings that contradict each other."""
        if self.facies and self.facies[0] == self.facies[1]:
            raise ValueError("facies needs two different values of log_k")
        if self.facies and (self.std, self.mean, self.nugget) != (None, None, None):
            raise ValueError(
                "with facies the latent field has its own std, mean and nugget: remove them"
            )
        if self.angle and isinstance(self.length, float):
            raise ValueError("an angle needs a length for each axis, such as length = [200, 50]")
        if self.angle is not None and self.length is None and self.anisotropic is False:
            raise ValueError("an angle means nothing with anisotropic = false: remove one")
        fits_axes = self.length is None and (self.anisotropic is True or self.angle is not None)
        if self.facies and (fits_axes or self.fit != "likelihood"):
            raise ValueError(
                "with facies one length is fitted, by its likelihood: remove fit and "
                "anisotropic, and give a length for each axis if they differ"
            )
        if self.fit == "leave-one-out" and self.fit_to == "all":
            raise ValueError("leave-one-out fits the log_k samples alone: remove fit or fit_to")
        if self.analogue and (self.facies or self.fit_to != "auto" or self.varying_std is True):
            raise ValueError(
                "the kernel is fitted to the analogue alone: remove it, or else facies, fit_to and "
                "varying_std"
            )
        fits_all = self.fit == "likelihood" and self.fit_to != "log_k" and not self.facies
        if self.varying_std is True and (self.std is not None or not fits_all):
            raise ValueError(
                "a varying std is fitted to the samples of log_k and u together: remove "
                "varying_std, or else std, facies, fit and fit_to"
            )
        return self

    def lengths(self) -> tuple[float, ...] | None:
        """Return the given length or lengths as a tuple, or None if they are to be fitted."""
        return (self.length,) if isinstance(self.length, float) else self.length  # type: ignore[return-value]
