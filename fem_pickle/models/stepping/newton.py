"""One step's balance, by Newton's method."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import SolveError
from fem_pickle.models.nodal.system import Factored
from fem_pickle.models.stepping.factoring import factor
from fem_pickle.models.stepping.history import TOLERANCE, Step

_MOST_FACTORS, _MOST_DAMPED = 40, 400
# An old factor serves for as long as each change is below this share of the last.
_CONTRACTION = 0.5
_MEMORY = 6
# Where a cell crosses a kink, a whole step raises the imbalance and still leads straight to the
# solution. So the first few may raise it by this factor.
_BOLD, _RISE = 6, 10


class Newton:
    """Solves one step after another, and keeps a factor for as long as it serves."""

    def __init__(self, knobs: Floats, floors: Floats | None, tolerance: float = TOLERANCE) -> None:
        self._knobs, self._floors, self._tolerance = knobs, floors, tolerance
        self._inverse: Factored | None = None

    @np.errstate(all="ignore")  # a step that overflows is shortened
    def solve(self, step: Step, guess: Floats, before: Sequence[Floats]) -> Floats:
        """The state after a step, from the states before it, latest first."""
        for attempt in (self._directly, self._by_flowing):
            with suppress(SolveError):
                if (u := attempt(step, guess, before)) is not None:
                    return u
            self._inverse = None
        raise SolveError(
            f"The flow equation has no solution that Newton's method can find {step.label}".rstrip()
            + ". Check that the boundaries can supply what the wells take and take what flows in, "
            "and check the units of log_k."
        )

    def _directly(self, step: Step, u: Floats, before: Sequence[Floats]) -> Floats | None:
        imbalance, last = step.imbalance([u, *before], self._knobs), np.inf
        for count in range(_MOST_FACTORS):
            if self._inverse is not None:
                u, imbalance, is_done = self._with_old_factor(step, u, before, imbalance, last)
                if is_done:
                    return u
            if (norm := float(np.linalg.norm(imbalance))) == 0:
                return u
            self._inverse = None  # so that its memory serves the next
            self._inverse = factor(self._matrix(step, u, before))
            change = self._inverse.apply(imbalance[None])[0]
            size, least = float(np.abs(change).max()), self._tolerance * float(np.abs(u).max())
            if not np.isfinite(size):
                return None
            if size <= least or last / 2 < size < 1e4 * least:  # or round-off has stalled it
                return u + change
            bearable = norm * (_RISE if count < _BOLD else 1)
            for share in 0.4 ** np.arange(6):
                trial = _within(self._floors, u, u + share * change)
                imbalance = step.imbalance([trial, *before], self._knobs)
                if np.linalg.norm(imbalance) < bearable or size < 1e5 * least:
                    break
            u, last = trial, size
            if share < 1:
                self._inverse = None
        return None

    def _with_old_factor(
        self, step: Step, u: Floats, before: Sequence[Floats], imbalance: Floats, last: float
    ) -> tuple[Floats, Floats, bool]:
        """As far as it gains digits quickly, with Anderson's mixing, and whether that is all."""
        assert self._inverse is not None
        targets, changes = list[Floats](), list[Floats]()
        while True:
            change = self._inverse.apply(imbalance[None])[0]
            size, least = float(np.abs(change).max()), self._tolerance * float(np.abs(u).max())
            # A factor from another step may be far too stiff, so one small change proves nothing.
            gain = size / last if 0 < last < np.inf else 1.0
            if gain <= _CONTRACTION and size * max(gain, 0.01) <= 0.03 * least:
                return u + change, imbalance, True
            if not 0 < size < (last if len(changes) == 1 else _CONTRACTION * last):
                return u, imbalance, False
            targets, changes = [*targets[-_MEMORY:], u + change], [*changes[-_MEMORY:], change]
            trial = targets[-1]
            if len(changes) > 1:
                steps = np.diff(changes, axis=0)
                steps /= (sizes := np.abs(steps).max(axis=1))[:, None]
                weights = np.linalg.lstsq(steps @ steps.T, steps @ change, 1e-12)[0]
                trial = trial - weights / sizes @ np.diff(targets, axis=0)
            trial = _within(self._floors, u, trial)
            after = step.imbalance([trial, *before], self._knobs)
            if not np.linalg.norm(after) < np.linalg.norm(imbalance) * (1 + (size < 1e3 * least)):
                return u, imbalance, False
            u, imbalance, last = trial, after, size

    def _by_flowing(self, step: Step, u: Floats, before: Sequence[Floats]) -> Floats | None:
        """Damping acts as a storage that fades with the imbalance: the state flows to its rest."""
        damping, imbalance = 1.0, step.imbalance([u, *before], self._knobs)
        for _ in range(_MOST_DAMPED):
            if (norm := float(np.linalg.norm(imbalance))) == 0 or damping < 1e-9:
                return self._directly(step, u, before)
            matrix = self._matrix(step, u, before)
            diagonal = np.abs(matrix.diagonal())
            matrix.setdiag(matrix.diagonal() + damping * (diagonal + diagonal.mean()) / 10)
            change = factor(matrix).apply(imbalance[None])[0]
            if not np.isfinite(change).all():
                return None
            u = _within(self._floors, u, u + change)
            imbalance = step.imbalance([u, *before], self._knobs)
            damping *= 0.7 * float(np.clip(np.linalg.norm(imbalance) / norm, 0.2, 4))
        return None

    def _matrix(self, step: Step, u: Floats, before: Sequence[Floats]) -> sparse.csr_array:
        return -step.derivatives([u, *before], self._knobs, by_state_alone=True).by_state[0]


def solve_step(
    step: Step, guess: Floats, before: Sequence[Floats], knobs: Floats, floors: Floats | None
) -> Floats:
    """One step by itself."""
    return Newton(knobs, floors).solve(step, guess, before)


def _within(floors: Floats | None, old: Floats, new: Floats) -> Floats:
    """An entry nears its floor before it may pass it, since no slope leads back from below."""
    if floors is None:
        return new
    room = old - floors
    return np.where((new < floors) & (room > 0.01 * (old - new)), floors + 0.1 * room, new)
