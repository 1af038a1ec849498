"""Confined flow in time runs on the superposition engine, as do steady drawdowns."""

from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.models.engines.laws import total
from fem_pickle.models.engines.linear import TermsAt
from fem_pickle.models.engines.superposition import SuperpositionModel
from fem_pickle.models.groundwater.forward.confined import linear_system, observed_terms
from fem_pickle.models.groundwater.forward.model import FlowModel
from fem_pickle.models.groundwater.forward.system import FlowSystem
from fem_pickle.models.groundwater.schemes.connections import PlaceWeights
from fem_pickle.models.parameter_map import Coefficient


class TransientFlow(FlowModel, SuperpositionModel):
    """A given start is a further stress at each node, which belongs to the first load case."""

    def __init__(self, system: FlowSystem, *given: Any, **options: Any) -> None:
        FlowModel.__init__(self, system, *given, **options)
        mesh, stresses, start = system.mesh, system.stresses, system.site.start_at(system.mesh)
        base, index, weights = stresses.base, stresses.index, stresses.weights
        if start is not None:
            base, weights = (np.pad(each, ((0, 0), (0, len(start)))) for each in (base, weights))
            base[0, -len(start) :], index = start, np.pad(index, (0, len(start)))
        used = np.flatnonzero(base.any(axis=1) | weights.any(axis=1)).tolist() or [0]
        size = self.one_time.shape[1]
        SuperpositionModel.__init__(
            self,
            linear_system(system, Coefficient(base[used], index, weights[used]), is_shared=False),
            [system.cases[n] for n in used],
            observed_terms(system, self.weights, len(index)),
            self.operator,
            self.outputs,
            # A well's node takes its place and weight from a node of its cell.
            self.one_time.repeated(
                1, np.r_[:size, system.site.scheme.of_cells[mesh.cells[size:], 0]]
            ),
            None if start is None else (start, self.weights.nodes @ start),
        )

    def at_outputs(self, values: Floats, weights: PlaceWeights) -> tuple[Floats, dict[str, Floats]]:
        found, start = self.linearise(values), self.system.site.start_at(self.system.mesh)
        at, size, n_rows = found.at, found.x.shape[-1], len(self.system.site.table)
        terms = TermsAt(observed_terms(self.system, weights, at.stresses.shape[1]), at.map.mapped)
        at_places = terms.value(terms.terms.differences(found.x, at.stresses))
        rises = self.poles[:, None, None] * (
            found.x - (0 if start is None else at.stresses[:, n_rows:])
        )
        rise = np.tensordot(self.output_weights, rises)
        return np.tensordot(self.output_weights, at_places), {
            law.name: -rise * total([law], size, [], at.map.mapped)
            for law, _ in self.system.capacities()
        }
