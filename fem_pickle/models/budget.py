"""A water budget says where the water comes from and goes to, at each output time."""

from dataclasses import dataclass

import numpy as np

from fem_pickle.base.arrays import Floats


@dataclass(frozen=True)
class BudgetTerm:
    """The inflows through one boundary, source or storage. An outflow is negative."""

    name: str
    kind: str
    flows: Floats  # (states, output times, places)
    state: int = 0  # the state that alone has it, or 0 if all have it


class Budget(list[BudgetTerm]):
    """A budget is a list of terms, of which several may share a name or a kind."""

    def net_inflows(self, state: int) -> dict[str, Floats]:
        """Return the net inflow under each name, at each output time."""
        found: dict[str, Floats] = {}
        for term in (each for each in self if each.state in (0, state)):
            found[term.name] = found.get(term.name, 0.0) + term.flows[state].sum(axis=1)
        return found

    def summary(self, state: int) -> dict[str, object]:
        """Return the last inflow and outflow of each kind, and the worst imbalance of any time."""
        into, out = dict[str, Floats](), dict[str, Floats]()
        for term in (each for each in self if each.state in (0, state)):
            into[term.kind] = into.get(term.kind, 0.0) + term.flows[state].clip(0).sum(axis=1)
            out[term.kind] = out.get(term.kind, 0.0) - term.flows[state].clip(max=0).sum(axis=1)
        total_in, total_out = (sum(each.values(), np.zeros(1)) for each in (into, out))
        largest = max(total_in.max(), total_out.max(), 1e-300)
        return {
            "in": {kind: float(flow[-1]) for kind, flow in into.items()},
            "out": {kind: abs(float(flow[-1])) for kind, flow in out.items()},
            "inflow": float(total_in[-1]),
            "outflow": abs(float(total_out[-1])),
            "imbalance": float(np.abs(total_in - total_out).max() / largest),
        }
