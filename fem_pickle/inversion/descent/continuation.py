"""A sequence of minimisations, each from the last one's end, that can resume after any step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from fem_pickle.base.arrays import Floats
from fem_pickle.inversion.problem import Task
from fem_pickle.inversion.store import Record
from fem_pickle.numerics.tao import Minimum, Objective, minimise


@dataclass(frozen=True)
class Stage:
    """New values for attributes of the objective, and how far to minimise it then."""

    changes: Mapping[str, Any]
    tolerance: float
    most_steps: int
    relative: float = 0.0


def continue_through(
    task: Task,
    objective: Objective,
    start: Floats,
    stages: Sequence[Stage],
    saved_as: str | None = None,
) -> Minimum:
    """The last stage's minimum, with the objective after every step of all stages. Collective."""
    state: Record = {"x": start, "history": [], "converged": True, "stage": 0, "taken": 0}
    state = (saved_as and task.store.load(saved_as)) or state

    def note(before: Record, x: Floats, values: list[float], **changes: object) -> Record:
        history = before["history"] + values[1:]
        after = before | {"x": x, "history": history, "taken": before["taken"] + len(values) - 1}
        task.journal.advance(len(history))
        if saved_as:
            task.store.save(saved_as, after | changes)
        return after | changes

    for index, stage in enumerate(stages):
        for name, value in stage.changes.items():
            setattr(objective, name, value)
        if index < state["stage"]:
            continue
        minimum = minimise(
            objective,
            state["x"],
            task.problem.comm,
            tolerance=stage.tolerance,
            relative=stage.relative,
            most_steps=max(1, stage.most_steps - state["taken"]),
            after_step=partial(note, state),
        )
        ended = {"stage": index + 1, "taken": 0, "converged": minimum.converged}
        state = note(state, minimum.x, minimum.history, **ended)
    return Minimum(state["x"], state["converged"], state["history"])
