"""Solve a system of nonlinear equations by the chord method with Anderson acceleration."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import SolveError

_MOST_EVALUATIONS = 40
# Older steps tell of the Jacobian at points that have been left behind.
_MEMORY = 10
# The iteration has stalled if so many evaluations have not halved the residual's square.
_PATIENCE = 5


@dataclass(frozen=True)
class Iterate:
    """An iterate holds a point x, the residual there, and the model's predicted observations.

    The residual is preconditioned, so that its Jacobian is near −I and x + residual is the chord
    method's next point.
    """

    x: Floats
    residual: Floats
    is_solved: bool
    predicted: Floats

    @property
    def size(self) -> float:
        """The size is the residual's square."""
        return float(self.residual @ self.residual)


def find_root(
    evaluate: Callable[[Floats], Iterate], start: Floats, shorten: Callable[[Floats], Floats]
) -> Iterate:
    """Return the first iterate that is solved, or else the one with the least residual.

    Each step combines the last ones so that their linearised residual is least (Walker and Ni,
    SIAM J. Numer. Anal. 49, 2011). It leaves from the best point so far, so a step that fails only
    adds to what is known of the Jacobian.

    Args:
        evaluate: May raise `SolveError`, which is passed on only at the start.
        shorten: Returns a step, cut to the length over which it can be trusted.
    """
    best, reach, memory = evaluate(start), 1.0, min(_MEMORY, len(start))
    steps, changes, sizes = np.empty((0, len(start))), np.empty((0, len(start))), [best.size]
    while not best.is_solved and len(sizes) < _MOST_EVALUATIONS:
        if len(sizes) > _PATIENCE and best.size > sizes[-1 - _PATIENCE] / 2:
            break
        mixing = np.linalg.lstsq(changes.T, best.residual, rcond=1e-8)[0]
        step = reach * shorten(best.residual - mixing @ (steps + changes))
        try:
            trial = evaluate(best.x + step)
        except SolveError:
            reach /= 4
        else:
            steps = np.vstack([steps, step])[-memory:]
            changes = np.vstack([changes, trial.residual - best.residual])[-memory:]
            reach = min(1.0, 2 * reach)
            best = trial if trial.is_solved or trial.size < best.size else best
        sizes.append(best.size)
    return best
