"""Newton's method for balances of flows with kinks, such as cells that run dry."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import SolveError
from fem_pickle.models.solvers.choice import LinearSolvers
from fem_pickle.models.solvers.interface import Factor

_MOST_FACTORS, _MOST_DAMPED = 40, 400
# An old factor serves for as long as each change is below this share of the last.
_CONTRACTION = 0.5
_ANDERSON_DEPTH = 6
# Where a cell crosses a kink, a whole step raises the imbalance and still leads straight to the
# solution. So the first few steps may raise it by this factor.
_BOLD_STEPS, _RISE = 6, 10


class Newton:
    """The solver takes one time step after another, and keeps a factor for as long as it serves.

    Args:
        floors: For each unknown, a level below which its flows go flat, such as a cell's bottom.
        tolerance: The iteration ends at a change below this share of the largest unknown.
    """

    def __init__(self, solvers: LinearSolvers, floors: Floats | None, tolerance: float) -> None:
        self._solvers, self._floors, self._tolerance = solvers, floors, tolerance
        self._factor: Factor | None = None

    @np.errstate(all="ignore")  # a step that overflows is shortened
    def solve(
        self,
        imbalance: Callable[[Floats], Floats],
        matrix: Callable[[Floats], sparse.csr_array],
        guess: Floats,
        label: str,
    ) -> Floats:
        """Return the root of `imbalance`, whose derivative is −`matrix`."""
        self._imbalance, self._matrix = imbalance, matrix
        for attempt in (self._by_line_search, self._by_pseudo_time):
            with suppress(SolveError):
                if (u := attempt(guess)) is not None:
                    return u
            self._factor = None
        raise SolveError(
            f"The equation has no solution that Newton's method can find {label}".rstrip()
            + ". Check that the boundaries can supply what the sinks take and take what flows in, "
            "and check the units of the fields."
        )

    def _by_line_search(self, u: Floats) -> Floats | None:
        imbalance, last = self._imbalance(u), np.inf
        for count in range(_MOST_FACTORS):
            if self._factor is not None:
                u, imbalance, is_done = self._with_old_factor(self._factor, u, imbalance, last)
                if is_done:
                    return u
            if (norm := float(np.linalg.norm(imbalance))) == 0:
                return u
            self._factor = None  # so that its memory serves the next
            self._factor = self._solvers.factor(self._matrix(u))
            change = self._factor.apply(imbalance[None])[0]
            size, least = float(np.abs(change).max()), self._tolerance * float(np.abs(u).max())
            if not np.isfinite(size):
                return None
            if size <= least or last / 2 < size < 1e4 * least:  # or round-off has stalled it
                return u + change
            bearable = norm * (_RISE if count < _BOLD_STEPS else 1)
            for share in 0.4 ** np.arange(6):
                trial = self._above_floors(u, u + share * change)
                imbalance = self._imbalance(trial)
                if np.linalg.norm(imbalance) < bearable or size < 1e5 * least:
                    break
            u, last = trial, size
            if share < 1:
                self._factor = None
        return None

    def _with_old_factor(
        self, factor: Factor, u: Floats, imbalance: Floats, last: float
    ) -> tuple[Floats, Floats, bool]:
        """Iterate by the chord method with Anderson's mixing, while that gains digits quickly.

        It returns the last point, its imbalance, and whether that has converged.
        """
        targets, changes = list[Floats](), list[Floats]()
        while True:
            change = factor.apply(imbalance[None])[0]
            size, least = float(np.abs(change).max()), self._tolerance * float(np.abs(u).max())
            # A factor from another step may be far too stiff, so one small change proves nothing.
            gain = size / last if 0 < last < np.inf else 1.0
            if gain <= _CONTRACTION and size * max(gain, 0.01) <= 0.03 * least:
                return u + change, imbalance, True
            if not 0 < size < (last if len(changes) == 1 else _CONTRACTION * last):
                return u, imbalance, False
            targets = [*targets[-_ANDERSON_DEPTH:], u + change]
            changes = [*changes[-_ANDERSON_DEPTH:], change]
            trial = targets[-1]
            if len(changes) > 1:
                steps = np.diff(changes, axis=0)
                steps /= (sizes := np.abs(steps).max(axis=1))[:, None]
                weights = np.linalg.lstsq(steps @ steps.T, steps @ change, 1e-12)[0]
                trial = trial - weights / sizes @ np.diff(targets, axis=0)
            trial = self._above_floors(u, trial)
            after = self._imbalance(trial)
            if not np.linalg.norm(after) < np.linalg.norm(imbalance) * (1 + (size < 1e3 * least)):
                return u, imbalance, False
            u, imbalance, last = trial, after, size

    def _by_pseudo_time(self, u: Floats) -> Floats | None:
        """Solve by pseudo-transient continuation: an added storage fades with the imbalance."""
        damping, imbalance = 1.0, self._imbalance(u)
        for _ in range(_MOST_DAMPED):
            if (norm := float(np.linalg.norm(imbalance))) == 0 or damping < 1e-9:
                return self._by_line_search(u)
            matrix = self._matrix(u)
            diagonal = np.abs(matrix.diagonal())
            matrix.setdiag(matrix.diagonal() + damping * (diagonal + diagonal.mean()) / 10)
            change = self._solvers.factor(matrix).apply(imbalance[None])[0]
            if not np.isfinite(change).all():
                return None
            u = self._above_floors(u, u + change)
            imbalance = self._imbalance(u)
            damping *= 0.7 * float(np.clip(np.linalg.norm(imbalance) / norm, 0.2, 4))
        return None

    def _above_floors(self, old: Floats, new: Floats) -> Floats:
        """Let an unknown near its floor before it passes it, since no slope leads back."""
        if self._floors is None:
            return new
        height = old - self._floors
        is_too_fast = (new < self._floors) & (height > 0.01 * (old - new))
        return np.where(is_too_fast, self._floors + 0.1 * height, new)
