"""The aquifer's storage, water table and anisotropy are checked and placed in the cells here."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.models.groundwater.conditions import Aquifer
from fem_pickle.models.mesh_problem import MeshProblem
from fem_pickle.models.parameters import Quantity, Role, Uncertain
from fem_pickle.models.spaces import ScalarParameter

# These priors serve where nothing is given, and are wide enough for any aquifer.
GUESSES = {"storage": Uncertain(1e-3, factor=30), "specific_yield": Uncertain(0.1, factor=3)}


@dataclass(frozen=True)
class PlacedAquifer:
    """The aquifer's properties have a value for each cell."""

    storages: dict[str, Quantity]  # "storage" and "specific_yield", if any
    ratios: tuple[Quantity, ...]  # of k along each principal axis, if any
    bottom: Quantity | None
    top: Quantity | None
    angle: float
    guessed: str | None  # the storage for which the user gave no value
    first_guess: Floats | None = field(default=None, repr=False)

    @property
    def quantities(self) -> list[Quantity]:
        return [*self.storages.values(), *self.ratios, *filter(None, (self.bottom, self.top))]

    def directions(self, dim: int) -> Floats:
        """Return the principal axes as rows."""
        cosine = np.cos(np.radians(self.angle))
        sine = np.sin(np.radians(self.angle))
        axes = np.eye(dim)
        if self.angle:
            axes[:2, :2] = [[cosine, sine], [-sine, cosine]]
        return axes

    def with_guess(self, scalar: ScalarParameter) -> "PlacedAquifer":
        """Return a copy whose guessed storage has this prior."""
        old = self.storages[name := str(self.guessed)]
        new = replace(old, given=np.full_like(old.given, scalar.centre), prior=scalar)
        return replace(self, storages={name: new}, first_guess=old.given)

    def contents(self) -> list[Any]:
        """Return all that a fingerprint must cover, in the order that stored work expects."""
        given = [each.given for each in self.storages.values()]
        fields = [name for name, each in self.storages.items() if each.each == "cell"]
        usual = [f"aquifer.{name}" for name in fields]
        return [
            given if self.first_guess is None else self.first_guess,
            [each.given for each in self.ratios],
            [each.prior for each in self.quantities],
            [fields, self.guessed, self.bottom and self.bottom.given, self.top and self.top.given],
            [(q.name, q.each) for q in self.quantities if q.each and q.name not in usual],
            [[each.length for each in self.quantities], self.angle or None],
        ]


def place_aquifer(problem: MeshProblem, aquifer: Aquifer, in_time: bool) -> PlacedAquifer:
    """Evaluate the aquifer in the problem's cells, or refuse it. Collective."""
    grid = problem.grid

    def refuse(faulty: Any, fault: str) -> None:
        for cell in np.flatnonzero(faulty).tolist():
            where = "" if faulty.all() else f" in {grid.describe_cell(cell)}"
            raise InputError(fault.replace("{}", where))

    def quantity(stated: Any, name: str, role: Role) -> Quantity:
        value, key = stated.value if isinstance(stated, Uncertain) else stated, f"aquifer.{name}"
        if value is None:
            raise InputError(f"{key} has no value. Give a typical one.")
        try:
            given = problem.values(value)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        refuse((given < 0) & (role != "level"), f"{key} is negative{{}}. Correct it.")
        is_single, sizes = isinstance(value, int | float | np.number), np.ones(len(given))
        return Quantity(key, role, given, sizes, is_single, grid.centroids).with_prior(stated, key)

    bottom = None if aquifer.bottom is None else quantity(aquifer.bottom, "bottom", "level")
    top = None if aquifer.top is None else quantity(aquifer.top, "top", "level")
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
        fault = "aquifer.top is not above aquifer.bottom{}. Correct one of them."
        refuse(top.given <= bottom.given, fault)

    stated = {"storage": aquifer.storage, "specific_yield": aquifer.specific_yield}
    stated = {name: value for name, value in stated.items() if value is not None and in_time}
    guessed = None if stated or not in_time else "storage" if bottom is None else "specific_yield"
    stated |= {guessed: GUESSES[guessed]} if guessed else {}
    storages = {name: quantity(value, name, "conductance") for name, value in stated.items()}
    for name, each in storages.items():
        if each.prior and each.is_single:  # the ground cannot hold more water than its volume
            storages[name] = replace(each, prior=replace(each.prior, largest=1.0))
    if "specific_yield" in storages:
        too_large = storages["specific_yield"].given > 1
        refuse(too_large, "aquifer.specific_yield is above 1{}. Give a share, such as 0.2.")
    if storages and not any(each.given.any() for each in storages.values()):
        raise InputError("The aquifer stores no water. Give a storage above 0, or remove the time.")

    given = list(aquifer.anisotropy if aquifer.anisotropy is not None else ())
    if given and len(given) not in (grid.dim, 3):
        raise InputError(
            f"aquifer.anisotropy has {len(given)} ratios. Give {grid.dim}: one for each axis."
        )
    ratios = [
        quantity(r, f"anisotropy.{n}", "conductance") for n, r in enumerate(given[: grid.dim])
    ]
    for each in ratios:
        refuse(each.given == 0, f"{each.name} is 0{{}}. Give a ratio above 0.")
    angle = aquifer.angle
    if not isinstance(angle, int | float | np.number) or not math.isfinite(angle):
        raise InputError("aquifer.angle must be a plain number of degrees. Give one.")
    if angle and (not ratios or grid.dim == 1):
        raise InputError(
            "aquifer.angle turns the axes of aquifer.anisotropy, in 2 or 3 dimensions. Give those "
            "ratios, or remove the angle."
        )
    return PlacedAquifer(storages, tuple(ratios), bottom, top, float(angle), guessed)
