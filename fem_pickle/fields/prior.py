"""`Prior` holds the user's settings for what is known of log_k before any data."""

import zlib
from typing import Any, Literal, Self

import numpy as np
from pydantic import (
    FiniteFloat,
    NonNegativeFloat,
    PositiveFloat,
    TypeAdapter,
    field_validator,
    model_serializer,
    model_validator,
)

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.base.settings import Auto, Settings
from fem_pickle.fields.kernels import FAMILIES, Family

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


class BiLaplacian(Settings):
    """This prior's field m solves δ m − γ ∇·(Θ ∇m) = white noise, as hIPPYlib's BiLaplacian does.

    In two dimensions and with Θ = I, that is a Matérn field of smoothness 1. Its variance is
    1 / (4π γ δ), and its correlation falls to 0.14 at the distance √(8 γ / δ).

    Attributes:
        anisotropy: Θ, a symmetric positive definite matrix; by default the identity.
        robin: Whether a Robin condition keeps the variance from growing at the boundary.
    """

    gamma: PositiveFloat
    delta: PositiveFloat
    anisotropy: tuple[tuple[float, ...], ...] | None = None
    robin: bool = True

    @field_validator("anisotropy", mode="before")
    @classmethod
    def _positive_definite(cls, given: Any) -> Any:
        if given is None:
            return None
        tensor = np.asarray(given, float)
        is_symmetric = tensor.shape == (len(tensor),) * 2 and np.allclose(tensor, tensor.T)
        if not is_symmetric or np.linalg.eigvalsh(tensor).min() <= 0:
            raise ValueError("the anisotropy must be a symmetric positive definite matrix")
        return tensor.tolist()


class _Own(Settings):
    """This wraps an object of the user's own, which stored settings only mention."""

    value: Any

    @model_serializer
    def _described(self) -> str:
        return "given"


class OwnMean(_Own):
    """A mean that varies is an array, a DOLFINx function, or a function of x."""


class OwnKernel(_Own):
    """A kernel of the user's own is GPy's, or a function of two arrays of points."""

    def matrix(self, points: Floats, label: str) -> Floats:
        """Return the covariance among points of shape (count, dim)."""
        (count, dim), given = points.shape, self.value
        if (inputs := getattr(given, "input_dim", dim)) != dim:
            raise InputError(
                f"{label}: the kernel has input_dim = {inputs}, and the points have {dim} "
                f"coordinates. Give input_dim = {dim}."
            )
        # GPy's white noise is on the diagonal only where it is given one set of points.
        found = given.K(points) if hasattr(given, "K") else given(points, points)
        matrix = np.array(found, float)
        if matrix.shape != (count, count) or not np.isfinite(matrix).all():
            raise InputError(
                f"{label}: the kernel must take points of the shapes (n, {dim}) and (m, {dim}), "
                f"and give n × m finite numbers. For {count} points it gave {matrix.shape}."
            )
        return matrix


class Prior(Settings):
    """The prior takes log_k for a Gaussian field, or for two facies with a latent one behind them.

    Whatever is left out is fitted to the data.

    Attributes:
        kernel: The family of the covariance. "auto" lets the marginal likelihood decide, and
            "white" makes the values independent. A `BiLaplacian`, a GPy kernel, or a function that
            gives the (n, m) covariances between points (n, dim) and (m, dim) is used as it is.
        length: The correlation length, or one for each axis.
        angle: Degrees from x to the first axis, anticlockwise about z.
        std: The standard deviation of log_k about its mean, without the nugget.
        mean: The mean of log_k: a number, or a field as an array or a function.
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

    kernel: Literal["auto", Family, "white"] | BiLaplacian | OwnKernel = "auto"
    length: PositiveFloat | tuple[PositiveFloat, ...] | None = None
    angle: float | None = None
    std: PositiveFloat | None = None
    mean: float | OwnMean | None = None
    nugget: NonNegativeFloat | Auto | None = None
    anisotropic: bool | Auto = "auto"
    fit: Literal["likelihood", "leave-one-out"] = "likelihood"
    fit_to: Literal["auto", "log_k", "all"] = "auto"
    facies: tuple[float, float] | None = None
    storage: Literal["auto", "dense", "matrix-free"] = "auto"
    varying_std: bool | Auto = "auto"
    analogue: Analogue | None = None

    @field_validator("kernel", mode="wrap")
    @classmethod
    def _own_kernel(cls, given: Any, _validate: Any) -> Any:
        if isinstance(given, BiLaplacian | OwnKernel):
            return given
        if isinstance(given, dict):
            return BiLaplacian(**given)
        if callable(given) or hasattr(given, "K"):
            return OwnKernel(value=given)
        return TypeAdapter(Literal["auto", Family, "white"]).validate_python(given)

    @field_validator("mean", mode="wrap")
    @classmethod
    def _own_mean(cls, given: Any, _validate: Any) -> Any:
        if given is None or isinstance(given, OwnMean):
            return given
        if callable(given) or (not isinstance(given, dict) and np.ndim(given)):
            return OwnMean(value=given)
        return TypeAdapter(FiniteFloat).validate_python(given)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        """Refuse settings that contradict each other."""
        if self.kernel not in ("auto", *FAMILIES):
            shapes = ["length", "angle", "facies", "analogue", "nugget"]
            shapes += [] if self.kernel == "white" else ["std"]
            given = [name for name in shapes if getattr(self, name) is not None]
            given += [
                name for name in ("anisotropic", "varying_std") if getattr(self, name) is True
            ]
            if given:
                raise ValueError(f"this kernel has no {given[0]} to set or to fit: remove it")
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

    @property
    def constant_mean(self) -> float | None:
        """Return the mean if it is a number, and otherwise None."""
        return None if isinstance(self.mean, OwnMean) else self.mean

    def lengths(self) -> tuple[float, ...] | None:
        """Return the given length or lengths as a tuple, or None if they are to be fitted."""
        return (self.length,) if isinstance(self.length, float) else self.length  # type: ignore[return-value]
