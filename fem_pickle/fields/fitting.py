"""Hyperparameters from samples of the field alone, by GPy. Run these on one rank."""

import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Bools, Floats
from fem_pickle.base.imports import deferring
from fem_pickle.fields.kernels import Family, Kernel, rotated
from fem_pickle.fields.prior import Prior

STD_BOUNDS = (0.01, 10.0)
# The std of the wide prior on an unknown mean, which makes the likelihood a restricted one.
MEAN_STD = 10.0
# Far above the classifier's unit noise, so that samples nearly fix the latent field's sign.
LATENT_STD = 3.0
_UNUSED_BY_FITS = (
    "matplotlib",
    "matplotlib.pyplot",
    "GPy.models.state_space_main",
    "scipy.stats",
    "scipy.io",
    "GPy.plotting",
    "GPy.examples",
    "GPy.testing",
)
_GPY_KERNELS = {
    "exponential": "Exponential",
    "matern32": "Matern32",
    "matern52": "Matern52",
    "gaussian": "RBF",
}


@dataclass(frozen=True)
class SampleFit:
    """A fitted kernel and mean, and the log of their likelihood or leave-one-out density."""

    kernel: Kernel
    mean: float
    score: float


@cache
def load_gpy() -> ModuleType:
    """Import GPy. Most of that would go to libraries which its fits never call."""
    is_new = "GPy" not in sys.modules
    with warnings.catch_warnings(), deferring(*_UNUSED_BY_FITS * is_new):
        warnings.simplefilter("ignore")
        import GPy

    def with_plots(model: object, name: str) -> object:
        """GPy.plotting adds these methods to the models of a program that uses GPy too."""
        if name.startswith("plot"):
            import_module("GPy.plotting")
        return object.__getattribute__(model, name)

    if is_new:
        GPy.core.GP.__getattr__ = GPy.kern.Kern.__getattr__ = with_plots
    return GPy


def length_bounds(points: Floats, diameter: float) -> tuple[float, float]:
    """From half the usual spacing of the samples, below which they say nothing, to the domain."""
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
    """Fit what `prior` leaves out, for samples with error variances `noise`.

    A fit that only starts a search with the readings is made `roughly`, from one length.
    """
    separate = prior.length is None and (prior.anisotropic is True or prior.angle is not None)
    if separate and prior.angle is None and points.shape[1] > 1:
        # GPy has no angle; a quarter turn covers all, since the axes may swap lengths.
        turned = [prior.model_copy(update={"angle": float(a)}) for a in range(0, 90, 10)]
        fits = [
            fit_samples(each, family, points, values, noise, diameter, roughly) for each in turned
        ]
        return max(fits, key=lambda fit: fit.score)

    gpy = load_gpy()
    lower, upper = (bound / diameter for bound in length_bounds(points, diameter))
    centre = float(values.mean()) if prior.mean is None else prior.mean
    spread = float(np.clip(np.sqrt(np.mean((values - centre) ** 2)), 0.02, 9))
    with _quietly():
        inputs, smooth = _gpy_kernel(prior, family, points, diameter, separate)
        errors = gpy.kern.WhiteHeteroscedastic(inputs.shape[1], len(values))
        errors.variance[:] = noise + 1e-8 * spread**2
        offset = gpy.kern.Bias(inputs.shape[1], MEAN_STD**2 if prior.mean is None else 1e-30)
        errors.fix(warning=False)
        offset.fix(warning=False)
        model = gpy.models.GPRegression(
            inputs, (values - centre)[:, None], smooth + errors + offset
        )
        smooth, white = model.kern.parts[0], model.likelihood.variance
        _bound_or_fix(smooth.variance, prior.std and prior.std**2, spread**2, np.square(STD_BOUNDS))
        given_nugget = None if prior.nugget == "auto" else prior.nugget or 1e-30
        _bound_or_fix(white, given_nugget, spread**2 / 20, (1e-8, STD_BOUNDS[1] ** 2))
        if prior.length is None:
            _bound_or_fix(smooth.lengthscale, None, math.sqrt(lower * upper), (lower, upper))

        trials, initial = [], model.param_array.copy()
        starts = np.geomspace(lower, upper, 7)[slice(3, 4) if roughly else slice(1, None, 2)]
        for start in starts if prior.length is None else [None]:
            model[:] = initial
            if start is not None:
                smooth.lengthscale[:] = start
            trials.append((_optimise(model, prior.fit), model.param_array.copy()))
        score, model[:] = max(trials, key=lambda trial: trial[0])
        shift = MEAN_STD**2 * float(model.posterior.woodbury_vector.sum())
    kernel = Kernel(
        family,
        prior.std or math.sqrt(float(smooth.variance[0])),
        prior.lengths() or tuple(float(value) * diameter for value in smooth.lengthscale),
        prior.angle or 0.0,
        float(white[0]) if prior.nugget == "auto" else prior.nugget or 0.0,
    )
    return SampleFit(kernel, centre + shift if prior.mean is None else centre, score)


def classify(
    prior: Prior, kernel: Kernel, points: Floats, is_first: Bools, diameter: float
) -> tuple[Kernel, Floats, Floats]:
    """Condition a latent field on facies by expectation propagation.

    Returns:
        The kernel, with its length fitted if that is left out and both facies were seen, and the
        values and error variances of Gaussian samples that stand in for the facies.
    """
    gpy = load_gpy()
    lower, upper = length_bounds(points, diameter)
    lengths = [kernel.lengths]
    if prior.length is None and 0 < is_first.sum() < len(is_first):
        # A free fit collapses to lengths that the samples cannot see.
        lengths = [(float(length),) for length in np.geomspace(2 * lower, upper / 2, 9)]
    scores, sites = [], []
    with _quietly():
        for candidate in lengths:
            given = prior.model_copy(update={"length": candidate})
            inputs, latent = _gpy_kernel(given, kernel.family, points, diameter, False)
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


def _gpy_kernel(
    prior: Prior, family: Family, points: Floats, diameter: float, separate: bool
) -> tuple[Floats, Any]:
    """Centred inputs of about unit size, and a kernel with any given lengths fixed."""
    given = prior.lengths()
    inputs = rotated(points - points.mean(axis=0), prior.angle or 0.0) / diameter
    per_axis = separate or (given is not None and len(given) > 1)
    kernel = getattr(load_gpy().kern, _GPY_KERNELS[family])(inputs.shape[1], ARD=per_axis)
    if given:
        kernel.lengthscale.fix(np.array(given) / diameter, warning=False)
    return inputs, kernel


def _bound_or_fix(parameter: Any, given: float | None, start: float, bounds: Any) -> None:
    if given is None:
        parameter[:] = start
        parameter.constrain_bounded(*bounds, warning=False)
    else:
        parameter.fix(given, warning=False)


def _optimise(model: Any, criterion: str) -> float:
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
    """GPy draws from NumPy's global state and overflows harmlessly; hide both from the caller."""
    state = np.random.get_state()
    np.random.seed(0)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    finally:
        np.random.set_state(state)
