"""The PINN's loss sums the misfits at the samples and the residuals of the PDE and boundaries."""

import jax.numpy as jnp
from jax import Array

from fem_pickle.inversion.estimators.pinn.network import (
    Layers,
    Sizes,
    differentiate,
    evaluate,
    unpack,
)
from fem_pickle.inversion.estimators.pinn.points import Collocation, Targets

# Keeps exp finite wherever a line search may look.
_LOWEST_LOG_K = -50.0


def loss(weights: Array, sizes: Sizes, points: Collocation, residual_weight: float) -> Array:
    """Return the loss, for the weights of log_k's network followed by those of u's."""
    log_k, u = (unpack(half, sizes) for half in jnp.split(weights, 2))
    balance, flux = residuals(log_k, u, points)
    physics = _mean_square(balance) + _mean_square(flux * points.surface_per_volume)
    data = misfit(log_k, points.log_k) + misfit(u, points.u) + misfit(u, points.dirichlet)
    return data + residual_weight * physics


def residuals(log_k: Layers, u: Layers, points: Collocation) -> tuple[Array, Array]:
    """Return the residuals of the PDE at the collocation points, and of the inflow at faces.

    They are Δu + ∇log_k · ∇u + recharge / k, and ∂u/∂n − inflow / k. Both are divided by k, since
    the networks could otherwise lower them by lowering k.
    """
    count, both = len(points.inside), jnp.vstack([points.inside, points.faces])
    values, log_k_gradient, _ = differentiate(log_k, both)
    _, u_gradient, u_laplacian = differentiate(u, both)
    resistivity = jnp.exp(-jnp.maximum(values, _LOWEST_LOG_K))
    divergence = u_laplacian + jnp.sum(log_k_gradient * u_gradient, axis=1)
    outward_slope = jnp.sum(u_gradient[count:] * points.normals, axis=1)
    return (
        divergence[:count] + points.recharge * resistivity[:count],
        outward_slope - points.inflow * resistivity[count:],
    )


def misfit(network: Layers, targets: Targets) -> Array:
    """Return the mean squared misfit, where targets with a std count only beyond their noise.

    A mere weight would only delay overfitting, as the networks can pass through every sample. So
    these targets add nothing once the RMS of misfit / std is down to 1.
    """
    errors = evaluate(network, targets.points) - targets.values
    is_noisy = targets.std > 0
    n_noisy = jnp.maximum(is_noisy.sum(), 1)
    std = jnp.where(is_noisy, targets.std, 1.0)
    chi_squared = jnp.sum(jnp.where(is_noisy, errors / std, 0) ** 2) / n_noisy
    typical_std = jnp.exp(jnp.log(std).sum() / n_noisy)
    excess = typical_std * (jnp.sqrt(jnp.maximum(chi_squared, 1)) - 1)
    return _mean_square(jnp.where(is_noisy, excess, errors))


def _mean_square(values: Array) -> Array:
    return jnp.sum(values**2) / max(len(values), 1)
