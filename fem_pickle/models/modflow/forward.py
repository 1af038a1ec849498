"""A whole run of a MODFLOW model gives its heads and budget at the end of each stress period."""

from dataclasses import dataclass

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.models.budget import Budget, BudgetTerm
from fem_pickle.models.modflow.model import ModflowModel
from fem_pickle.models.modflow.observed import budget_names
from fem_pickle.models.parameter_map import UNEXPLAINED
from fem_pickle.models.problem import ForwardRun


@dataclass(frozen=True)
class Solution:
    """A solution holds a MODFLOW model's heads and flows at the end of each stress period.

    Attributes:
        heads: An array of shape (times, cells), with NaN where a cell is dry.
        inflows: What each package brings to the aquifer at each time.
        outflows: What each takes, above zero.
    """

    times: Floats
    heads: Floats
    inflows: dict[str, Floats]
    outflows: dict[str, Floats]

    @classmethod
    def of(cls, run: ForwardRun) -> "Solution":
        inflows = {each.name: each.flows[0, :, 0] for each in run.budget}
        outflows = {each.name: np.abs(each.flows[0, :, 1]) for each in run.budget}
        return cls(np.asarray(run.times), run.u[0], inflows, outflows)

    @property
    def budget(self) -> dict[str, Floats]:
        """Return each package's net inflow at each time."""
        return {name: flows - self.outflows[name] for name, flows in self.inflows.items()}


def whole_run(model: ModflowModel, values: Floats) -> ForwardRun:
    """Solve a model whose outputs are the last steps of all stress periods."""
    inputs, found = model.multipliers.inputs, model.linearise(values)
    steps, mapped = inputs.timing.last_steps, found.map.mapped
    names = budget_names(inputs) + [UNEXPLAINED] * bool(model.multipliers.inflows)
    sums = {name: np.zeros((1, len(steps), 2)) for name in names}
    for n, states in found.trajectories[0].states():
        if n == steps[period := inputs.timing.periods[n]]:
            step = model.balances[0].of_step(n, model.wet[0][n])
            for name, flows in step.inflows(states, mapped):
                sums[name][0, period] += flows.clip(min=0).sum(), flows.clip(max=0).sum()
    is_wet = np.array([model.wet[0][step] for step in steps])
    heads = np.where(is_wet, found.states.reshape(len(steps), -1), np.nan)
    budget = Budget(BudgetTerm(name, name, flows) for name, flows in sums.items())
    return ForwardRun(model, values, inputs.timing.ends[steps], heads[None], budget, [])
