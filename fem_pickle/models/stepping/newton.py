"""One step's balance, by Newton's method."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import SolveError
from fem_pickle.models.nodal.system import Factored
from fem_pickle.models.stepping.history import Step

# A change below this share of the state's size is round-off.
_TOLERANCE = 1e-12
_MOST_ITERATIONS, _MOST_DAMPED = 40, 400


def factor(matrix: sparse.csr_array) -> Factored:
    """Of a matrix whose pattern is nearly symmetric."""
    from scipy.sparse.linalg import splu

    try:
        factors = splu(
            matrix.tocsc(),
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=0.01,
            relax=1,
            panel_size=4,
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise SolveError(f"The flow equation's matrix cannot be factored ({error}).") from None
    return Factored(
        lambda sides: factors.solve(sides.T).T, lambda sides: factors.solve(sides.T, "T").T
    )


@np.errstate(all="ignore")  # a step that overflows is shortened
def solve_step(
    step: Step, guess: Floats, before: Sequence[Floats], knobs: Floats, floors: Floats | None
) -> Floats:
    """The state after a step, from the states before it, latest first."""
    for most, damping in ((_MOST_ITERATIONS, 0.0), (_MOST_DAMPED, 1.0)):
        try:
            if (u := _iterate(step, guess, before, knobs, floors, most, damping)) is not None:
                return u
        except SolveError:
            continue
    raise SolveError(
        f"The flow equation has no solution that Newton's method can find {step.label}".rstrip()
        + ". Check that the boundaries can supply what the wells take and take what flows in, and "
        "check the units of log_k."
    )


def _iterate(
    step: Step,
    u: Floats,
    before: Sequence[Floats],
    knobs: Floats,
    floors: Floats | None,
    most: int,
    damping: float,
) -> Floats | None:
    """Damping acts as a storage that fades with the imbalance, so the state flows to its rest."""
    inverse, last = None, np.inf
    imbalance = step.imbalance([u, *before], knobs)
    for _ in range(most):
        if (norm := float(np.linalg.norm(imbalance))) == 0:
            return u
        if is_fresh := inverse is None:
            matrix = -step.derivatives([u, *before], knobs, by_state_alone=True).by_state[0]
            if damping:
                diagonal = np.abs(matrix.diagonal())
                matrix += sparse.diags_array(damping * (diagonal + diagonal.mean()) / 10)
            inverse = factor(matrix)
        change = inverse.apply(imbalance[None])[0]
        size, scale = float(np.abs(change).max()), float(np.abs(u).max())
        if not np.isfinite(size):
            return None
        has_stalled = is_fresh and last / 2 < size < 1e4 * _TOLERANCE * scale
        if not damping and (size <= _TOLERANCE * scale or has_stalled):
            return u + change
        for share in 0.4 ** np.arange(1 if damping else 6):
            trial = _above(floors, u, u + share * change)
            imbalance = step.imbalance([trial, *before], knobs)
            if (ratio := float(np.linalg.norm(imbalance)) / norm) < 1 or size < 1e-7 * scale:
                break
        if damping:
            damping *= float(np.clip(ratio, 0.2, 4)) * 0.7
            damping *= damping > 1e-9
        # An old factor serves for as long as it gains digits quickly.
        if damping or share < 1 or ratio > 0.05:
            inverse = None
        u, last = trial, size
    return None


def _above(floors: Floats | None, old: Floats, new: Floats) -> Floats:
    """An entry nears its floor before it may pass it, since no slope leads back from below."""
    if floors is None:
        return new
    room = old - floors
    return np.where((new < floors) & (room > 0.01 * (old - new)), floors + 0.1 * room, new)
