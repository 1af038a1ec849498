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

# The search ends this many of the posterior's stds from the mode.
_REACHED = 1e-9
# A smaller change of the log-density may be round-off, so the gradient judges the step.
_BLUR = 1e-7
_CORRECTIONS = 2
_MOST_STEPS, _MOST_HALVINGS, _MOST_PRODUCTS = 30, 12, 30


def find_mode(density: Density, latent: Floats, frees_mean: bool) -> tuple[Floats, float]:
    """Return the mode near the estimate `latent`, and the distance that is left to it, in stds."""
    z = density.prior.standardise(latent)
    if frees_mean and len(density.problem.readings):
        z = max(z, _by_gauss_newton(density, z), key=lambda each: density(each)[0])
    for _ in range(_MOST_STEPS):
        moved, distance = _newton_step(density, z)
        if moved is None:
            break
        z = moved
    return z, distance


def _by_gauss_newton(density: Density, z: Floats) -> Floats:
    problem, prior, link = density.problem, density.prior, density.link
    scales = problem.scales(problem.simulate(link(prior.mean)).states)
    stages = tempering(problem, link, scales, prior.latent(z))
    stages[-1] = replace(stages[-1], setting=density.errors.variances)
    found = find_map(
        Search(problem, prior, link), RunContext(), stages, prior.representer_weights(z)
    )
    return prior.by_z(found.representer_weights)


def _newton_step(density: Density, z: Floats) -> tuple[Floats | None, float]:
    """Return a better point, or None if there is none, and the distance from z to the mode.

    The step is found by conjugate gradients, which Gauss-Newton's matrix preconditions.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    matrix = Preconditioner.of(density.whitened_jacobian(z))
    whiten, (value, gradient) = partial(matrix.power, -0.5), density(z)
    if (distance := float(np.linalg.norm(slope := whiten(gradient)))) < _REACHED:
        return None, distance
    hessian = LinearOperator(
        (len(z), len(z)), lambda v: -whiten(density.hessian(z, whiten(v))), dtype=float
    )
    step = cg(hessian, slope, rtol=1e-3, maxiter=_MOST_PRODUCTS)[0]
    step = whiten(step if step @ slope > 0 else slope)
    for halvings in range(_MOST_HALVINGS):
        moved = z + step / 2**halvings
        # Exact readings leave a curved valley. These corrections lead back down to its floor.
        for _ in range(_CORRECTIONS):
            pull = whiten(density(moved)[1])
            moved = moved + whiten(pull - matrix.power(-1, pull))
        reached, gradient = density(moved)
        is_nearer = np.linalg.norm(whiten(gradient)) < distance / 2
        if reached > value + _BLUR or (reached > value - _BLUR and is_nearer):
            return moved, distance
    return None, distance
