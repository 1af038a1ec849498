"""One start of the PINN trains random weights by L-BFGS, and gives fields on the cells."""

from collections.abc import Callable
from functools import partial

import jax
import jax.experimental
import numpy as np
from scipy.optimize import OptimizeResult, minimize
from threadpoolctl import threadpool_limits

from fem_pickle.base.arrays import Floats
from fem_pickle.grid.geometry import Grid
from fem_pickle.inversion.estimators.pinn.loss import loss
from fem_pickle.inversion.estimators.pinn.network import Sizes, evaluate, unpack, xavier_weights
from fem_pickle.inversion.estimators.pinn.points import Collocation, Units
from fem_pickle.inversion.estimators.pinn.settings import Pinn
from fem_pickle.inversion.store import Record
from fem_pickle.numerics.ranks import blocks

# Cells evaluated at once, which bounds the memory of the hidden layers.
_BLOCK = 2**16
# The ill-conditioned loss repays a long memory. Beyond this, a step costs more than its gradient.
_MEMORY = 100
# Progress comes in bursts, so it is judged over this many steps.
_WINDOW = 500
# A loss below this leaves misfits of about 1e-4 of the fields' units.
_NEGLIGIBLE = 1e-8

# A context that leaves the caller's own precision alone. Older JAX has it as experimental.
double_precision = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64

_loss_and_gradient = jax.jit(jax.value_and_grad(loss), static_argnames="sizes")


@partial(jax.jit, static_argnames="sizes")
def _output(weights: Floats, sizes: Sizes, points: Floats) -> jax.Array:
    return evaluate(unpack(weights, sizes), points)


def train(
    grid: Grid, units: Units, points: Collocation, settings: Pinn, random: np.random.Generator
) -> Record:
    """Return log_k and u in every cell, the loss at each step, and whether it converged."""
    sizes = (grid.dim, *[settings.width] * settings.layers, 1)
    start = np.concatenate([xavier_weights(sizes, random) for _ in ("log_k", "u")])

    def objective(weights: Floats) -> tuple[float, Floats]:
        value, gradient = _loss_and_gradient(weights, sizes, on_device, settings.residual_weight)
        return float(value), np.asarray(gradient)

    def field(weights: Floats, places: Floats) -> Floats:
        scaled = units.x.remove(places)
        parts = [_output(weights, sizes, scaled[block]) for block in blocks(len(scaled), _BLOCK)]
        return np.concatenate(parts)

    # Training magnifies round-off, so its sums must not depend on the number of BLAS threads.
    with double_precision(True), threadpool_limits(1, "blas"):
        on_device = jax.device_put(points)
        weights, history, converged = minimise(
            objective, start, settings.tolerance, settings.max_steps
        )
        log_k, u = np.split(weights, 2)
        return {
            "log_k": units.log_k.restore(field(log_k, grid.centroids)),
            "u": units.u.restore(field(u, grid.centres)),
            "history": np.array(history),
            "steps": len(history) - 1,
            "converged": converged,
        }


def minimise(
    objective: Callable[[Floats], tuple[float, Floats]], x: Floats, tolerance: float, max_steps: int
) -> tuple[Floats, list[float], bool]:
    """Return the last point, the value at the start and after each step, and whether it settled.

    It has settled when it is negligible, or a window of steps lowers it by less than the share
    `tolerance`. A search that fails even along the gradient ends the run unsettled.
    """
    history = [objective(x)[0]]

    def has_settled() -> bool:
        before = history[-1 - _WINDOW] if len(history) > _WINDOW else np.inf
        return history[-1] < _NEGLIGIBLE or history[-1] > (1 - tolerance) * before

    def note(intermediate_result: OptimizeResult) -> None:  # SciPy goes by this argument's name
        history.append(float(intermediate_result.fun))
        if has_settled():
            raise StopIteration

    # SciPy's own tests look at single steps, and would stop between two bursts.
    options = {"maxcor": _MEMORY, "maxiter": max_steps, "maxfun": np.inf, "ftol": 0, "gtol": 0}
    found = minimize(objective, x, jac=True, method="L-BFGS-B", callback=note, options=options)
    return found.x, history, has_settled()
