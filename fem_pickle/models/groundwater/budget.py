"""Where a site's water comes from and goes to, at each of its moments."""

from dataclasses import dataclass

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.models.groundwater.model import SiteModel


@dataclass(frozen=True)
class Budget:
    """Inflows of shape (states, moments, places), for each boundary, source and store."""

    by_name: dict[str, Floats]
    kinds: dict[str, str]
    added_in: dict[str, int]  # the state that alone has it, or 0

    def summary(self, state: int) -> dict[str, object]:
        """By kind at the last moment, with the largest imbalance of any as a share of inflow."""
        into, out = dict[str, Floats](), dict[str, Floats]()
        for name, flows in self.by_name.items():
            if (kind := self.kinds[name]) and flows[state].any():
                into[kind] = into.get(kind, 0.0) + flows[state].clip(0).sum(axis=1)
                out[kind] = out.get(kind, 0.0) - flows[state].clip(max=0).sum(axis=1)
        total_in, total_out = (sum(each.values(), np.zeros(1)) for each in (into, out))
        largest = max(total_in.max(), total_out.max(), 1e-300)
        return {
            "in": {kind: float(flow[-1]) for kind, flow in into.items()},
            "out": {kind: abs(float(flow[-1])) for kind, flow in out.items()},
            "inflow": float(total_in[-1]),
            "outflow": abs(float(total_out[-1])),
            "imbalance": float(np.abs(total_in - total_out).max() / largest),
        }


def budget_of(model: SiteModel, values: Floats) -> Budget:
    (rows, stores), wiring = model.flows(values), model.circuit.site.wiring
    by_name, kinds, added_in = dict[str, Floats](), dict[str, str](), dict.fromkeys(stores, 0)
    for n, term in enumerate(wiring.terms):
        name, own = term.name or term.key, rows[:, :, wiring.rows(n)]
        by_name[name] = np.concatenate([by_name[name], own], axis=2) if name in by_name else own
        state = int(wiring.added_in[n])
        kinds[name], added_in[name] = term.kind, state * (added_in.get(name, state) == state)
    return Budget(by_name | stores, kinds | {name: name for name in stores}, added_in)
