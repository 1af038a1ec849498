"""Find the mode of the density, starting from the MAP estimate.

The estimate stops once it is close enough for its error bars, and holds a fitted mean fixed. So
Gauss-Newton first frees that mean, and Newton's method then drives the gradient to round-off.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.inversion.descent.gaussian_map import Search, find_map
from fem_pickle.inversion.descent.tempering import tempering
from fem_pickle.inversion.problem import RunContext
from fem_pickle.inversion.sampling.density import Density
from fem_pickle.inversion.sampling.preconditioner import Preconditioner

# Distances to the mode, in the posterior's stds: where to stop, and within which the value of the
# density is too blurred by the solver's round-off to judge a step.
_REACHED, _NEAR = 1e-9, 1e-2
_MOST_STEPS, _MOST_HALVINGS, _MOST_PRODUCTS = 30, 12, 30


def find_mode(density: Density, latent: Floats, frees_mean: bool) -> tuple[Floats, float]:
    """Return the mode near the estimate `latent`, and the distance that is left to it, in stds."""
    z = density.prior.standardise(latent)
    if frees_mean and len(density.problem.readings):
        z = max(z, _by_gauss_newton(density, z), key=lambda each: density(each)[0])
    return _by_newton(density, z)


def _by_gauss_newton(density: Density, z: Floats) -> Floats:
    problem, prior, link = density.problem, density.prior, density.link
    scales = problem.scales(problem.simulate(link(prior.mean)).states)
    stages = tempering(problem, link, scales, prior.latent(z))
    stages[-1] = replace(stages[-1], setting=density.errors.variances)
    found = find_map(
        Search(problem, prior, link), RunContext(), stages, prior.representer_weights(z)
    )
    return prior.by_z(found.representer_weights)


def _by_newton(density: Density, z: Floats) -> tuple[Floats, float]:
    """Take damped Newton steps, by conjugate gradients that Gauss-Newton's matrix preconditions."""
    from scipy.sparse.linalg import LinearOperator, cg

    matrix, shape = Preconditioner.of(density.whitened_jacobian(z)), (len(z), len(z))
    whiten = partial(matrix.power, -0.5)

    def evaluate(z: Floats) -> tuple[float, Floats, float]:
        value, gradient = density(z)
        return value, (slope := whiten(gradient)), float(np.linalg.norm(slope))

    def curvature(direction: Floats) -> Floats:
        return -whiten(density.hessian(z, whiten(direction)))

    value, slope, distance = evaluate(z)
    for _ in range(_MOST_STEPS):
        if distance < _REACHED:
            break
        hessian = LinearOperator(shape, curvature, dtype=float)
        step = cg(hessian, slope, rtol=1e-3, maxiter=_MOST_PRODUCTS)[0]
        step = whiten(step if step @ slope > 0 else slope)
        for _ in range(_MOST_HALVINGS):
            found = evaluate(z + step)
            is_higher, is_level = found[0] > value, found[0] > value - _NEAR**2
            if (is_higher and distance > _NEAR) or (is_level and found[2] < 0.9 * distance):
                break
            step /= 2
        else:
            break
        z, (value, slope, distance) = z + step, found
    return z, distance
