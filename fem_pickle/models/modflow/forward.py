"""A whole run of a MODFLOW model: its heads and its budget at the end of each stress period."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.models.modflow.balance import Stage
from fem_pickle.models.modflow.gauges import Gauges, budget_names
from fem_pickle.models.modflow.model import ModflowModel, Run, Unknowns
from fem_pickle.models.stepping.laws import total


@dataclass(frozen=True)
class Solution:
    """A MODFLOW model at the end of each stress period.

    Attributes:
        heads: Of shape (times, cells), with NaN where a cell is dry.
        inflows: What each package brings to the aquifer at each time.
        outflows: What it takes, above zero.
    """

    times: Floats
    heads: Floats
    inflows: dict[str, Floats]
    outflows: dict[str, Floats]

    @property
    def budget(self) -> dict[str, Floats]:
        """The net inflows."""
        return {name: flows - self.outflows[name] for name, flows in self.inflows.items()}


def solve_whole(
    unknowns: Unknowns,
    log_k: Floats,
    scores: Floats | float = 0.0,
    near: ModflowModel | None = None,
) -> Solution:
    """`log_k` is the departure from the model's own. `near` has solved the first steps."""
    timing, names = unknowns.inputs.timing, budget_names(unknowns.inputs)
    steps = timing.last_steps
    model = ModflowModel(unknowns, [Run(Gauges())], 0, moments=steps).start_from(near)
    found = model.linearise(model.parameters.join(log_k, scores))
    inflows, outflows = ({name: np.zeros(len(steps)) for name in names} for _ in range(2))
    for n, states in found.trajectories[0].states():
        if n == steps[period := timing.periods[n]]:
            stage = model.balances[0].stage(n, model.wet[0][n])
            for name, flows in _flows(stage, states, found.setting.knobs):
                inflows[name][period] += flows.clip(min=0).sum()
                outflows[name][period] -= flows.clip(max=0).sum()
    is_wet = np.array([model.wet[0][step] for step in steps])
    heads = np.where(is_wet, found.states.reshape(len(steps), -1), np.nan)
    return Solution(timing.ends[steps], heads, inflows, outflows)


def _flows(stage: Stage, states: Sequence[Floats], knobs: Floats) -> list[tuple[str, Floats]]:
    """A fixed head supplies whatever leaves its cell for another."""
    supplied = -total(stage.links, len(states[0]), states, knobs)
    return [
        (term.law.name, supplied[term.law.into] if term.is_held else term.law.flows(states, knobs))
        for term in stage.terms
    ]
