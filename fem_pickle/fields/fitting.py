"""Fit a kernel's hyperparameters to samples of the field alone. Call these on one rank.

The samples are modelled as y = mean + f(x) + e, with f a stationary Gaussian process and e the
nugget and the stated errors. GPy makes the fits that are final: `fit_samples` and `classify`.
`starting_fit` only gives a later search its start, and does without GPy, whose import takes longer
than a small inversion does.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import scipy.linalg

from fem_pickle.base.arrays import Bools, Floats
from fem_pickle.fields.kernels import Family, Kernel, rotated
from fem_pickle.fields.prior import Prior

STD_BOUNDS = (0.01, 10.0)
# The std of the wide prior on an unknown mean, which makes the likelihood a restricted one (REML).
MEAN_STD = 10.0
# The std of the latent field behind two facies. It is far above the classifier's unit noise, so
# that a sample nearly fixes the field's sign.
LATENT_STD = 3.0
_NUGGET_BOUNDS = (1e-8, STD_BOUNDS[1] ** 2)
# What GPy adds to the diagonal of the samples' covariance.
_GPY_JITTER = 1e-8
_GPY_KERNELS = {
    "exponential": "Exponential",
    "matern32": "Matern32",
    "matern52": "Matern52",
    "gaussian": "RBF",
}


@dataclass(frozen=True)
class SampleFit:
    """A fit has a kernel and a mean, and as its `score` the maximum of its criterion.

    That is the log marginal likelihood, or the sum of the log leave-one-out densities.
    """

    kernel: Kernel
    mean: float
    score: float


def load_gpy() -> ModuleType:
    """Import GPy and return it. That takes most of a second, so it waits until a fit needs it."""
    import GPy

    return GPy


def length_bounds(points: Floats, diameter: float) -> tuple[float, float]:
    """Return the least and the greatest correlation length that a fit may choose.

    The least is half the median spacing of the samples, which say nothing of shorter lengths. The
    greatest is the domain's diameter.
    """
    if len(points) < 2:
        return diameter / 50, diameter
    distances = np.linalg.norm(points[:500, None] - points, axis=2)
    spacing = float(np.median(np.sort(distances, axis=1)[:, 1]))
    return min(spacing / 2, diameter / 10), diameter


def fit_samples(
    prior: Prior,
    family: Family,
    points: Floats,
    values: Floats,
    noise: Floats,
    diameter: float,
    roughly: bool = False,
) -> SampleFit:
    """Fit the hyperparameters that `prior` leaves out with GPy, by the criterion `prior.fit`.

    Args:
        points: The samples' places, of shape (samples, dim).
        noise: The variances of the samples' errors.
        diameter: The size of the domain.
        roughly: Start the optimiser from one length instead of three.
    """
    fit = partial(_fit_by_gpy, roughly=roughly)
    return _best_over_angles(fit, _Regression(prior, family, points, values, noise, diameter))


def starting_fit(
    prior: Prior, family: Family, points: Floats, values: Floats, noise: Floats, diameter: float
) -> SampleFit:
    """Maximise the marginal likelihood from one length, as `fit_samples` would, without GPy."""
    regression = _Regression(prior, family, points, values, noise, diameter)
    return _best_over_angles(_fit_by_scipy, regression)


def classify(
    prior: Prior, kernel: Kernel, points: Floats, is_first: Bools, diameter: float
) -> tuple[Kernel, Floats, Floats]:
    """Condition a latent Gaussian field on observed facies, by expectation propagation (EP).

    Args:
        is_first: Whether each sample shows the first facies, where the latent field is positive.

    Returns:
        The kernel, with its length fitted if `prior` has none and both facies were seen; and the
        means and variances of EP's sites, which act as Gaussian samples of the latent field.
    """
    gpy = load_gpy()
    lower, upper = length_bounds(points, diameter)
    lengths = [kernel.lengths]
    if prior.length is None and 0 < is_first.sum() < len(is_first):
        # A free fit collapses to lengths that the samples cannot see.
        lengths = [(float(length),) for length in np.geomspace(2 * lower, upper / 2, 9)]
    inputs, scores, sites = _unit_inputs(prior, points, diameter), [], []
    with _quietly():
        for candidate in lengths:
            latent = _gpy_kernel(kernel.family, inputs.shape[1], candidate, diameter, False)
            latent.variance[:] = kernel.std**2
            model = gpy.models.GPClassification(inputs, is_first[:, None].astype(float), latent)
            approximation = model.inference_method.ga_approx_old  # the last sweep's sites
            precision = np.maximum(approximation.tau, 1e-8)
            sites.append((approximation.v / precision, 1 / precision))
            scores.append(float(model.log_likelihood()))
    # Few samples give a flat likelihood, whose mean is steadier than its peak.
    weights = np.exp(np.array(scores) - max(scores))
    if len(lengths) == 1:
        return kernel, *sites[0]
    length = math.exp(np.average(np.log(lengths)[:, 0], weights=weights))
    fitted = prior.model_copy(update={"length": length})
    return classify(fitted, replace(kernel, lengths=(length,)), points, is_first, diameter)


class _Regression:
    """A regression holds the samples, scaled for an optimiser, and its bounds and starts.

    Attributes:
        inputs: The points along the kernel's axes, in units of the domain's diameter.
        residuals: The values less `centre`, which is the given mean or else their own.
        spread: The root mean square of the residuals, from which the std starts.
        fits_axes: Whether each axis gets a fitted length of its own.
        bounds: The least and the greatest length, in the units of `inputs`.
    """

    def __init__(
        self,
        prior: Prior,
        family: Family,
        points: Floats,
        values: Floats,
        noise: Floats,
        diameter: float,
    ) -> None:
        self.prior, self.family, self.diameter = prior, family, diameter
        self._samples = points, values, noise
        self.inputs = _unit_inputs(prior, points, diameter)
        self.centre = float(values.mean()) if (mean := prior.constant_mean) is None else mean
        self.residuals = values - self.centre
        self.spread = float(np.clip(np.sqrt(np.mean(self.residuals**2)), 0.02, 9))
        self.noise = noise + 1e-8 * self.spread**2
        self.mean_variance = MEAN_STD**2 if prior.mean is None else 1e-30
        self.fits_axes = prior.length is None and (
            prior.anisotropic is True or prior.angle is not None
        )
        shortest, longest = length_bounds(points, diameter)
        self.bounds = shortest / diameter, longest / diameter
        self.starting_lengths = np.geomspace(*self.bounds, 7)[1::2]

    def at_angle(self, angle: float) -> "_Regression":
        """Return the same regression with the kernel's axes turned by `angle` degrees."""
        prior = self.prior.model_copy(update={"angle": angle})
        return _Regression(prior, self.family, *self._samples, self.diameter)

    def result(
        self, variance: float, lengths: Floats, nugget: float, weights: Floats, score: float
    ) -> SampleFit:
        """Return the fit in the user's units. `weights` is K⁻¹ times the residuals."""
        prior = self.prior
        kernel = Kernel(
            self.family,
            prior.std or math.sqrt(variance),
            prior.lengths() or tuple(float(length) * self.diameter for length in lengths),
            prior.angle or 0.0,
            float(nugget) if prior.nugget == "auto" else prior.nugget or 0.0,
        )
        shift = MEAN_STD**2 * float(weights.sum()) if prior.mean is None else 0.0
        return SampleFit(kernel, self.centre + shift, score)


def _best_over_angles(fit: Callable[[_Regression], SampleFit], data: _Regression) -> SampleFit:
    """Return the fit, or the best of those at every 10° if the angle is to be found too."""
    if not (data.fits_axes and data.prior.angle is None and data.inputs.shape[1] > 1):
        return fit(data)
    # A quarter turn covers all directions, since the axes may swap lengths.
    fits = [fit(data.at_angle(float(angle))) for angle in range(0, 90, 10)]
    return max(fits, key=lambda each: each.score)


def _unit_inputs(prior: Prior, points: Floats, diameter: float) -> Floats:
    """Return the points centred, turned to the kernel's axes, and scaled to about unit size."""
    return rotated(points - points.mean(axis=0), prior.angle or 0.0) / diameter


def _fit_by_scipy(data: _Regression) -> SampleFit:
    """Minimise ½ yᵀK⁻¹y + ½ log det 2πK by L-BFGS-B, over the logits of the bounded parameters."""
    from scipy.optimize import minimize
    from scipy.special import expit

    prior, count = data.prior, len(data.residuals)
    n_lengths = data.inputs.shape[1] if data.fits_axes else 1
    lengths = np.array(prior.lengths() or [data.starting_lengths[1] * data.diameter] * n_lengths)
    nugget = data.spread**2 / 20 if prior.nugget == "auto" else prior.nugget or 0.0
    parameters = np.r_[(prior.std or data.spread) ** 2, lengths / data.diameter, nugget]
    free = np.r_[prior.std is None, [prior.length is None] * len(lengths), prior.nugget == "auto"]
    bounds = np.array([np.square(STD_BOUNDS), *[data.bounds] * len(lengths), _NUGGET_BOUNDS])
    lower, upper = bounds[free].T
    gaps = np.array([np.subtract.outer(axis, axis) ** 2 for axis in data.inputs.T])
    gaps = gaps if len(lengths) > 1 else gaps.sum(axis=0, keepdims=True)
    correlation, weights = Kernel(data.family, 1.0, (1.0,)), np.empty(count)

    def objective(logits: Floats) -> tuple[float, Floats]:
        """Return the value and its gradient. Update `parameters`, and `weights` to K⁻¹y."""
        parameters[free] = lower + (upper - lower) * expit(logits)
        variance, lengths, nugget = parameters[0], parameters[1:-1], parameters[-1]
        squared = np.tensordot(lengths**-2, gaps, 1)
        slopes = correlation.slope_of_squared(squared)
        correlations = correlation.of_squared(squared)
        matrix = variance * correlations + data.mean_variance
        factor = scipy.linalg.cho_factor(matrix + np.diag(data.noise + nugget + _GPY_JITTER))
        weights[:] = scipy.linalg.cho_solve(factor, data.residuals)
        value = data.residuals @ weights / 2 + np.log(factor[0].diagonal()).sum()
        # The derivative by a parameter p is the sum of the entries of `by_matrix` × ∂K/∂p.
        by_matrix = (scipy.linalg.cho_solve(factor, np.eye(count)) - np.outer(weights, weights)) / 2
        by_lengths = -2 * variance * np.tensordot(gaps, by_matrix * slopes) / lengths**3
        gradient = np.r_[np.sum(by_matrix * correlations), by_lengths, by_matrix.trace()]
        by_logits = gradient[free] * (upper - lower) * expit(logits) * expit(-logits)
        return value + count * math.log(2 * math.pi) / 2, by_logits

    logits = np.log((parameters[free] - lower) / (upper - parameters[free]))
    if free.any():
        options = {"maxiter": 200, "maxfun": 200, "gtol": 1e-7, "ftol": 1e4 * np.finfo(float).eps}
        logits = minimize(objective, logits, jac=True, method="L-BFGS-B", options=options).x
    score = -float(objective(logits)[0])
    return data.result(parameters[0], parameters[1:-1], parameters[-1], weights, score)


def _fit_by_gpy(data: _Regression, roughly: bool) -> SampleFit:
    """Optimise a GPy regression from each starting length, and return the best fit."""
    gpy, prior, dim = load_gpy(), data.prior, data.inputs.shape[1]
    with _quietly():
        stationary = _gpy_kernel(data.family, dim, prior.lengths(), data.diameter, data.fits_axes)
        errors = gpy.kern.WhiteHeteroscedastic(dim, len(data.residuals))
        errors.variance[:] = data.noise
        offset = gpy.kern.Bias(dim, data.mean_variance)
        errors.fix(warning=False)
        offset.fix(warning=False)
        model = gpy.models.GPRegression(
            data.inputs, data.residuals[:, None], stationary + errors + offset
        )
        stationary, nugget = model.kern.parts[0], model.likelihood.variance
        given_variance = prior.std and prior.std**2
        _bound_or_fix(stationary.variance, given_variance, data.spread**2, np.square(STD_BOUNDS))
        given_nugget = None if prior.nugget == "auto" else prior.nugget or 1e-30
        _bound_or_fix(nugget, given_nugget, data.spread**2 / 20, _NUGGET_BOUNDS)
        if prior.length is None:
            middle = math.sqrt(math.prod(data.bounds))
            _bound_or_fix(stationary.lengthscale, None, middle, data.bounds)

        trials, initial = [], model.param_array.copy()
        starts = data.starting_lengths[1:2] if roughly else data.starting_lengths
        for start in starts if prior.length is None else [None]:
            model[:] = initial
            if start is not None:
                stationary.lengthscale[:] = start
            trials.append((_optimise(model, prior.fit), model.param_array.copy()))
        score, model[:] = max(trials, key=lambda trial: trial[0])
        weights = model.posterior.woodbury_vector
    return data.result(stationary.variance[0], stationary.lengthscale, nugget[0], weights, score)


def _gpy_kernel(
    family: str, dim: int, lengths: tuple[float, ...] | None, diameter: float, fits_axes: bool
) -> Any:
    """Return GPy's kernel of a family for `_unit_inputs`, with `lengths` fixed if given."""
    per_axis = fits_axes or (lengths is not None and len(lengths) > 1)
    kernel = getattr(load_gpy().kern, _GPY_KERNELS[family])(dim, ARD=per_axis)
    if lengths:
        kernel.lengthscale.fix(np.array(lengths) / diameter, warning=False)
    return kernel


def _bound_or_fix(parameter: Any, given: float | None, start: float, bounds: Any) -> None:
    """Fix a GPy parameter at `given`, or else let it move from `start` within `bounds`."""
    if given is None:
        parameter[:] = start
        parameter.constrain_bounded(*bounds, warning=False)
    else:
        parameter.fix(given, warning=False)


def _optimise(model: Any, criterion: str) -> float:
    """Maximise a GPy model's log marginal likelihood or leave-one-out density, and return it."""

    def leave_one_out(free: Floats) -> float:
        model.optimizer_array = free
        densities = model.inference_method.LOO(
            model.kern, model.X, model.Y, model.likelihood, model.posterior
        )
        return -float(densities.sum())

    free = model.optimizer_array.size > 0
    if criterion == "likelihood":
        if free:
            model.optimize("lbfgsb", max_iters=200, gtol=1e-7, bfgs_factor=1e4)
        return float(model.log_likelihood())
    from scipy.optimize import minimize

    start = model.optimizer_array.copy()
    best = (
        minimize(leave_one_out, start, method="L-BFGS-B", options={"eps": 1e-5}).x
        if free
        else start
    )
    return -leave_one_out(best)


@contextmanager
def _quietly() -> Iterator[None]:
    """Hide GPy's harmless overflows, and its draws from NumPy's global generator, in a block."""
    state = np.random.get_state()
    np.random.seed(0)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    finally:
        np.random.set_state(state)
