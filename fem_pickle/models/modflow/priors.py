"""The keys of `[modflow.uncertain]` give priors for a MODFLOW model's packages and arrays."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PositiveFloat, ValidationError, model_validator

from fem_pickle.base.errors import InputError, suggest_name
from fem_pickle.base.settings import Settings
from fem_pickle.models.modflow.inputs import Inputs

# These have a factor for each cell. A barrier takes that of the first of its two cells.
ARRAYS = ("k33", "ss", "sy", "hfb_0")
KEY = "modflow.uncertain"
Part = Literal["cell", "layer", "entry", "period"]
_WITH_LEVELS = ("chd", "ghb", "riv", "drn")


class PackagePrior(Settings):
    """The prior says how uncertain a package or an array is.

    Attributes:
        factor: One standard deviation multiplies its rate, conductance or values by this.
        std: The standard deviation of its level.
        each: What has a parameter of its own. The cells of a layer correlate as log_k does.
        length: The correlation length of those cells, if it is not that of log_k.
        correlation: The periods over which the correlation in time falls by a factor of e.
    """

    factor: Annotated[float, Field(gt=1)] | None = None
    std: PositiveFloat | None = None
    each: Annotated[
        tuple[Part, ...], BeforeValidator(lambda v: (v,) if isinstance(v, str) else v)
    ] = ()
    correlation: PositiveFloat | None = None
    length: PositiveFloat | None = None

    @model_validator(mode="before")
    @classmethod
    def _by_its_name(cls, given: Any) -> Any:
        """Accept `level = { std = ... }` too, since results call the offset by that name."""
        if isinstance(given, Mapping) and isinstance(given.get("level"), Mapping):
            return {key: value for key, value in given.items() if key != "level"} | given["level"]
        return given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.factor is None and self.std is None:
            raise ValueError("give a factor above 1, or for a level a std")
        if len(set(self.each) - {"period"}) > 1:
            raise ValueError("each takes one of cell, layer and entry, with or without period")
        if self.length and "cell" not in self.each:
            raise ValueError('length belongs to a field, so it needs each = "cell"')
        if self.correlation and "period" not in self.each:
            raise ValueError('a correlation ties periods together, so it needs each = "period"')
        return self


type Priors = Mapping[str, tuple[str, PackagePrior]]
"""Maps the name of an array or a package to the key as the user wrote it, and its prior."""


def check_priors(inputs: Inputs, given: Mapping[str, Any], within: str = "") -> Priors:
    """Return the priors that the user gave, or refuse them. `within` names the case file."""
    kinds = {each.name: each.kind for each in inputs.packages} | dict.fromkeys(ARRAYS, "array")
    known = {name: name for name in kinds} | {p.own_name: p.name for p in inputs.packages}
    known |= {inputs.barrier_name: "hfb_0"} if inputs.barrier_name else {}
    found: dict[str, tuple[str, PackagePrior]] = {}
    for key, value in given.items():
        label = f"{within}{KEY}.{key}"
        if (name := known.get(key.lower())) is None:
            hint = "K is always estimated: [prior] sets its spread. " * (key.lower() == "k")
            raise InputError(
                f"{label}: this is no package or array that can be uncertain. {hint}"
                + suggest_name(key, known)
            )
        if name in found:
            raise InputError(f"{label} is the same package as {found[name][0]}. Keep one.")
        try:
            prior = PackagePrior.model_validate(value)
        except ValidationError as error:
            first = error.errors()[0]
            said = first["msg"].removeprefix("Value error, ")
            raise InputError(f"{'.'.join([label, *map(str, first['loc'][:1])])}: {said}.") from None
        if fault := fault_of(inputs, name, kinds[name], prior):
            raise InputError(f"{label}: {fault}.")
        found[name] = key, prior
    return found


def fault_of(inputs: Inputs, name: str, kind: str, prior: PackagePrior) -> str | None:
    """Return why a prior cannot apply, or None. `kind` is a package's, or "array"."""
    storage = inputs.storage
    if prior.std is not None and kind not in _WITH_LEVELS:
        return "std is for the level of CHD, GHB, RIV or DRN. Give a factor, such as 2"
    if prior.factor is not None and kind == "chd":
        return "a head takes no factor. Give its std"
    if "period" in prior.each and kind in ("array", "sfr"):
        return 'this is a property of the ground, the same in all periods. Remove "period"'
    if name in ("ss", "sy") and (storage is None or inputs.timing.is_steady.all()):
        return "the model has no transient period, so storage has no effect. Remove this key"
    if name == "sy" and storage and not storage.sy[storage.is_convertible].any():
        return "no cell has both SY and ICONVERT above zero, so it has no effect. Remove this key"
    if name == "ss" and storage and not storage.ss.any():
        return "SS is zero in every cell, and no factor changes that. Remove this key"
    if name == "k33" and (inputs.layout.below < 0).all():
        return "no cell lies above another, so K33 has no effect. Remove this key"
    if name == "hfb_0" and not any(b and (b.characteristics > 0).any() for b in inputs.barriers):
        return "no barrier has a hydraulic characteristic above zero. Remove this key"
    if kind == "array" and "entry" in prior.each:
        return 'only a list of stresses has entries. Give each = "cell" or "layer"'
    for package in (each for each in inputs.packages if each.name == name):
        if not any(each and (each.cells >= 0).any() for each in package.periods):
            return "the package acts on no cell in any period. Remove this key"
    return None
