"""Continuation solves a sequence of minimisations, each starting where the last one ended.

The state is saved after every step, so that an interrupted run can resume.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

from fem_pickle.base.arrays import Floats
from fem_pickle.inversion.problem import RunContext
from fem_pickle.inversion.store import Record
from fem_pickle.numerics.tao import Minimum, Objective, minimise

_MEMORY = "memory "


@dataclass(frozen=True)
class Stage[T]:
    """A stage says which objective of the sequence to minimise, and how far.

    `setting` selects the objective. The other attributes are the stopping rules of `minimise`.
    """

    setting: T
    tolerance: float
    most_steps: int
    relative: float = 0.0
    allows_slow_progress: bool = True


def continue_through[T](
    comm: MPI.Intracomm,
    context: RunContext,
    objective_for: Callable[[T], Objective],
    start: Floats,
    stages: Sequence[Stage[T]],
    saved_as: str | None = None,
    memory: Record | None = None,
) -> Minimum:
    """Return the last stage's minimum, with the objective's history over all stages. Collective.

    `memory` is what the objectives carry from step to step. It is saved and restored with x.
    """
    state: Record = {"x": start, "history": [], "converged": True, "stage": 0, "taken": 0}
    state = (saved_as and context.store.load(saved_as)) or state
    memory = {} if memory is None else memory
    memory |= {key.removeprefix(_MEMORY): state[key] for key in state if key.startswith(_MEMORY)}

    def save_step(before: Record, x: Floats, values: list[float], **changes: object) -> Record:
        history = before["history"] + values[1:]
        after = before | {"x": x, "history": history, "taken": before["taken"] + len(values) - 1}
        after |= {_MEMORY + key: value for key, value in memory.items()}
        context.journal.advance(len(history))
        if saved_as:
            context.store.save(saved_as, after | changes)
        return after | changes

    for index, stage in enumerate(stages):
        if index < state["stage"]:
            continue
        minimum = minimise(
            objective_for(stage.setting),
            state["x"],
            comm,
            tolerance=stage.tolerance,
            relative=stage.relative,
            allows_slow_progress=stage.allows_slow_progress,
            most_steps=max(1, stage.most_steps - state["taken"]),
            after_step=partial(save_step, state),
        )
        ended = {"stage": index + 1, "taken": 0, "converged": minimum.converged}
        state = save_step(state, minimum.x, minimum.history, **ended)
    return Minimum(state["x"], state["converged"], state["history"])
