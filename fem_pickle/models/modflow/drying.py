"""This file decides which cells go dry, and when, in a model without NEWTON.

MODFLOW drops a cell as soon as an iteration leaves its head at the bottom, so its answer depends on
its path. Here no cell dries in a step that has a solution with all of them wet. Any other step
takes the path of Picard's iteration, as MODFLOW does.
"""

from contextlib import suppress

import numpy as np

from fem_pickle.base.arrays import Bools, Floats
from fem_pickle.base.errors import SolveError
from fem_pickle.models.engines.steps import Step
from fem_pickle.models.modflow.balance import TOLERANCE, Balance
from fem_pickle.models.solvers.choice import LinearSolvers
from fem_pickle.models.solvers.newton import Newton

_MOST_ITERATIONS, _SETTLED = 100, 1e-6


def has_dried(balance: Balance, state: Floats, is_wet: Bools, step: Step) -> Bools:
    """Mark the wet cells that a state leaves dry, apart from fixed heads."""
    found = is_wet & balance.can_dry & (state[: balance.cells] <= balance.inputs.layout.bottom)
    found[[] if step.held is None else step.held.into] = False
    return found


def wet_cells(
    balance: Balance, mapped: Floats, steps: int, solvers: LinearSolvers
) -> tuple[list[Bools], Floats]:
    """Return, for each of the first `steps` time steps, the wet cells and the state.

    `mapped` is the `ParameterMap`'s vector: k in each cell, then the uncertain inputs' departures.
    """
    lagging = Balance(balance.inputs, balance.multipliers, lags=True)  # with Picard's derivatives
    is_wet, masks, states = balance.wet_at_start, [], [balance.start]
    newton = Newton(solvers, balance.floors, TOLERANCE)

    def solved(n: int, guess: Floats) -> tuple[Floats, Bools]:
        step = balance.of_step(n, is_wet).step
        state = step.solve(newton, guess, states[-1:], mapped)
        return state, has_dried(balance, state, is_wet, step)

    for n in range(steps):
        state, dried = states[-1], is_wet  # if Newton's method fails, Picard's takes over
        with suppress(SolveError):
            state, dried = solved(n, state)
        if dried.any():
            state, is_wet = _picard(lagging, n, mapped, states[-1], is_wet, solvers)
            state, dried = solved(n, state)
        while dried.any():
            is_wet = is_wet & ~dried
            state, dried = solved(n, state)
        masks.append(is_wet)
        states.append(state)
    return masks, np.array(states[1:])


def _picard(
    lagging: Balance, n: int, mapped: Floats, before: Floats, is_wet: Bools, solvers: LinearSolvers
) -> tuple[Floats, Bools]:
    """Solve step n by Picard's method, dropping cells as they dry. Return it and the wet cells."""
    state = before.copy()
    if held := lagging.of_step(n, is_wet).step.held:
        state[held.into] = held.flows([state], mapped)
    for _ in range(_MOST_ITERATIONS):
        step = lagging.of_step(n, is_wet).step
        sums = step.derivatives([state, before], mapped, by_state_alone=True)
        change = solvers.factor(-sums.by_state[0]).apply(sums.value[None])[0]
        state = state + change
        if (dried := has_dried(lagging, state, is_wet, step)).any():
            is_wet = is_wet & ~dried
        elif not np.abs(change).max() > _SETTLED * np.abs(state).max():
            break
    return state, is_wet
