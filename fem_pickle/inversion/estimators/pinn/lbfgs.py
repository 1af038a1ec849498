"""L-BFGS with a long memory, which the ill-conditioned loss of a PINN repays."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from fem_pickle.base.arrays import Floats

type Objective = Callable[[Floats], tuple[float, Floats]]
"""Gives a value, which is never negative, and its gradient."""

_MEMORY = 200
# Progress comes in bursts, so it is judged over this many steps.
_WINDOW = 500
# A loss below this leaves misfits of about 1e-4 of the fields' units.
_NEGLIGIBLE = 1e-8
_SUFFICIENT_FALL, _FLATTENING, _TRIALS = 1e-4, 0.9, 40


class Curvature:
    """The inverse Hessian that the latest steps imply, in the compact form of L-BFGS.

    It costs a few matrix-vector products, so a memory of hundreds of steps stays cheap.
    """

    def __init__(self, size: int, memory: int) -> None:
        self._steps, self._changes = np.zeros((2, memory, size))
        self._products = np.zeros((memory, memory))  # of steps and changes, the oldest first
        self._count, self._scale = 0, 1.0

    def learn(self, step: Floats, change: Floats) -> None:
        """Take in a step and the change of the gradient over it, in place of the oldest."""
        memory = len(self._steps)
        if self._count >= memory:
            self._products[:-1, :-1] = self._products[1:, 1:]
        self._steps[self._count % memory], self._changes[self._count % memory] = step, change
        self._count += 1
        rows = self._rows()
        self._products[: len(rows), len(rows) - 1] = (self._steps[: len(rows)] @ change)[rows]
        self._scale = float(step @ change / (change @ change))

    def solve(self, gradient: Floats) -> Floats:
        """The inverse Hessian times a vector."""
        if self._count == 0:
            return gradient / max(float(np.linalg.norm(gradient)), 1.0)
        rows = self._rows()
        count, ranks = len(rows), np.argsort(rows)
        steps, changes = self._steps[:count], self._changes[:count]
        upper = self._products[:count, :count]
        first = solve_triangular(upper, (steps @ gradient)[rows], check_finite=False)
        rest = self._scale * (gradient - first[ranks] @ changes)
        remainder = upper.diagonal() * first - (changes @ rest)[rows]
        second = solve_triangular(upper, remainder, trans="T", check_finite=False)
        return rest + second[ranks] @ steps

    def _rows(self) -> np.ndarray:
        memory = len(self._steps)
        return np.arange(max(self._count - memory, 0), self._count) % memory


def minimise(
    objective: Objective, x: Floats, tolerance: float, max_steps: int
) -> tuple[Floats, list[float], bool]:
    """The last point, the value at the start and after each step, and whether it settled.

    It has settled when it is negligible, or a window of steps lowers it by less than the share
    `tolerance`. A search that fails even along the gradient ends the run unsettled.
    """
    value, gradient = objective(x)
    history, curvature, is_fresh = [value], Curvature(len(x), _MEMORY), True
    while not (settled := _has_settled(history, tolerance)) and len(history) <= max_steps:
        found = _search_line(objective, x, value, gradient, -curvature.solve(gradient))
        if found is None:
            if is_fresh:
                break
            curvature, is_fresh = Curvature(len(x), _MEMORY), True
            continue
        step, value, new_gradient = found
        curvature.learn(step, new_gradient - gradient)
        x, gradient, is_fresh = x + step, new_gradient, False
        history.append(value)
    return x, history, settled


def _has_settled(history: list[float], tolerance: float) -> bool:
    before = history[-1 - _WINDOW] if len(history) > _WINDOW else np.inf
    return history[-1] < _NEGLIGIBLE or history[-1] > (1 - tolerance) * before


def _search_line(
    objective: Objective, x: Floats, value: float, gradient: Floats, direction: Floats
) -> tuple[Floats, float, Floats] | None:
    """A step that meets Wolfe's conditions, with the value and gradient there, by bisection."""
    slope = gradient @ direction
    short, length, long = 0.0, 1.0, np.inf
    for _ in range(_TRIALS if slope < 0 else 0):
        new_value, new_gradient = objective(x + length * direction)
        if not new_value <= value + _SUFFICIENT_FALL * length * slope:  # also where it is NaN
            long = length
        elif new_gradient @ direction < _FLATTENING * slope:
            short = length
        else:
            return length * direction, new_value, new_gradient
        length = 2 * short if long == np.inf else (short + long) / 2
    return None
