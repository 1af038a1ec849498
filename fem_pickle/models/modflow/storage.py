"""Water is released from storage as in STO."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.models.engines.laws import Law, State
from fem_pickle.models.modflow.inputs import Inputs, Storage
from fem_pickle.models.modflow.multipliers import scaled
from fem_pickle.models.modflow.saturation import NEWTON_ROUNDING, saturation


def releases(
    inputs: Inputs,
    storage: Storage,
    is_free: Bools,
    ss_indices: Ints | None,
    sy_indices: Ints | None,
) -> list[Law]:
    """Return the laws for a step of unit length, which is each law's first input."""
    layout, rounding = inputs.layout, NEWTON_ROUNDING * inputs.is_newton
    volumes = layout.areas * layout.thickness

    def wet(head: Any, bottom: Floats, thickness: Floats) -> Any:
        return saturation(head, bottom, thickness, rounding)

    def pressed(head: Any, bottom: Floats, thickness: Floats) -> Any:
        if storage.is_confined_only:
            return np.maximum(head - (bottom + thickness), 0)
        share = wet(head, bottom, thickness)
        return share * (head - bottom - thickness / 2 * share)

    def law(
        name: str, held: Callable[..., Any], kept: Bools, amounts: Floats, indices: Ints | None
    ) -> Law:
        def release(length: float, now: Any, before: Any, capacity: Any, *cell: Floats) -> Any:
            return capacity / length * (held(before, *cell) - held(now, *cell))

        cells = np.flatnonzero(kept & is_free & (amounts != 0))
        capacity = scaled((amounts * volumes)[cells], None if indices is None else indices[cells])
        given = (
            State(cells),
            State(cells, 1),
            capacity,
            layout.bottom[cells],
            layout.thickness[cells],
        )
        return Law(release, (1.0, *given), cells, name=name)

    converts = storage.is_convertible
    found = [
        law("sto_ss", lambda head, *_: head, ~converts, storage.ss, ss_indices),
        law("sto_ss", pressed, converts, storage.ss, ss_indices),
        law("sto_sy", wet, converts, storage.sy, sy_indices),
    ]
    return [each for each in found if len(each.into)]


def lasting(law: Law, length: float) -> Law:
    """Return one of `releases` for a step of this length."""
    return replace(law, inputs=(length, *law.inputs[1:]))
