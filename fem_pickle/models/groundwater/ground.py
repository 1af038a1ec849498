"""An aquifer's properties, checked and placed in the cells."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.models.flow.amounts import Amount, uncertain_number
from fem_pickle.models.flow.conditions import Uncertain
from fem_pickle.models.groundwater.aquifer import Aquifer
from fem_pickle.models.on_mesh import MeshProblem
from fem_pickle.models.spaces import Number

# Where nothing is given: wide enough for any aquifer.
GUESSES = {"storage": Uncertain(1e-3, factor=30), "specific_yield": Uncertain(0.1, factor=3)}


@dataclass(frozen=True)
class Ground:
    """Arrays have a value for each cell."""

    stores: dict[str, Amount] = field(compare=False)  # "storage" and "specific_yield", if any
    ratios: tuple[Amount, ...] = field(compare=False)  # of k along each axis, if any
    given: tuple[Floats, ...]  # of those, for the fingerprint
    numbers: tuple[Number, ...]
    by_cell: tuple[str, ...]  # the stores that are fields
    guessed: str | None  # the store that nobody gave
    bottom: Floats | None
    top: Floats | None


def place_ground(problem: MeshProblem, aquifer: Aquifer, in_time: bool) -> Ground:
    grid, numbers, by_cell = problem.grid, list[Number](), []

    def in_cells(value: Any, name: str) -> Floats:
        try:
            return problem.values(value)
        except InputError as error:
            raise InputError(f"aquifer.{name}: {error}") from None

    def refuse(faulty: Any, fault: str) -> None:
        for cell in np.flatnonzero(faulty).tolist():
            where = "" if faulty.all() else f" in {grid.describe_cell(cell)}"
            raise InputError(fault.replace("{}", where))

    def amount(stated: Any, name: str, sizes: Floats | float) -> Amount:
        value = stated.value if isinstance(stated, Uncertain) else stated
        if value is None:
            raise InputError(f"aquifer.{name} has no value. Give a typical one.")
        given, key = in_cells(value, name), f"aquifer.{name}"
        is_single = isinstance(value, int | float | np.number)
        found = Amount(key, "conductance", given, np.broadcast_to(sizes, given.shape), is_single)
        refuse(given < 0, f"{key} is negative{{}}. Correct it.")
        if isinstance(stated, Uncertain):
            width = Uncertain(std=stated.std, factor=stated.factor)
            numbers.append(uncertain_number(found, width, key))
            by_cell.extend([name] * (stated.each is not None))
        return found

    bottom, top = (
        None if value is None else in_cells(value, name)
        for name, value in (("bottom", aquifer.bottom), ("top", aquifer.top))
    )
    if bottom is None and (top is not None or aquifer.specific_yield is not None):
        raise InputError(
            "aquifer.top and aquifer.specific_yield belong to a water table. Give aquifer.bottom "
            "too, or for a confined aquifer aquifer.storage alone."
        )
    if bottom is not None and grid.dim == 3:
        raise InputError(
            "aquifer.bottom needs a mesh of 1 or 2 dimensions, whose cells span the aquifer's "
            "thickness. For a water table in layers, use a MODFLOW model."
        )
    if top is not None and bottom is not None:
        refuse(top <= bottom, "aquifer.top is not above aquifer.bottom{}. Correct one of them.")

    stated = {"storage": aquifer.storage, "specific_yield": aquifer.specific_yield}
    stated = {name: value for name, value in stated.items() if value is not None and in_time}
    guessed = None if stated or not in_time else "storage" if bottom is None else "specific_yield"
    stated |= {guessed: GUESSES[guessed]} if guessed else {}
    stores = {name: amount(value, name, grid.volumes) for name, value in stated.items()}
    if "specific_yield" in stores:
        too_large = stores["specific_yield"].given > 1
        refuse(too_large, "aquifer.specific_yield is above 1{}. Give a share, such as 0.2.")
    if stores and not any(each.given.any() for each in stores.values()):
        raise InputError("The aquifer stores no water. Give a storage above 0, or remove the time.")

    ratios = list(aquifer.anisotropy if aquifer.anisotropy is not None else ())
    if ratios and len(ratios) not in (grid.dim, 3):
        raise InputError(
            f"aquifer.anisotropy has {len(ratios)} ratios. Give {grid.dim}: one for each axis."
        )
    placed = tuple(amount(r, f"anisotropy.{n}", 1.0) for n, r in enumerate(ratios[: grid.dim]))
    for each in placed:
        refuse(each.given == 0, f"{each.name} is 0{{}}. Give a ratio above 0.")
    if set(by_cell) - set(stores):
        raise InputError("aquifer.anisotropy: only storage may differ for each cell. Remove each.")
    given = tuple(each.given for each in (*stores.values(), *placed))
    return Ground(stores, placed, given, tuple(numbers), tuple(by_cell), guessed, bottom, top)
