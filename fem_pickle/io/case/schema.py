"""The keys of a case file."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from fem_pickle.base.settings import Settings
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.estimators.cellwise.estimator import Map
from fem_pickle.inversion.estimators.ckle_map import CkleMap
from fem_pickle.inversion.estimators.cokriging import Cokriging
from fem_pickle.inversion.estimators.kriging import Kriging
from fem_pickle.inversion.estimators.pickle.settings import Pickle
from fem_pickle.inversion.estimators.pilot_points import PilotPoints
from fem_pickle.inversion.estimators.pinn.settings import Pinn
from fem_pickle.models.flow.solvers.choice import SolverSettings

# What each kind of source needs, as keys or as the columns of its file.
SOURCE_VALUES = {
    "recharge": ("rate",),
    "well": ("rate",),
    "leakage": ("level", "conductance"),
    "fixed": ("value",),
}


class TableKeys(Settings):
    """How to read a table."""

    file: str | None = None
    columns: dict[str, str] = Field(default_factory=dict)
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None


class RequiredTable(TableKeys):
    file: str


class HeadTable(RequiredTable):
    std: PositiveFloat | None = None


class ConductivityTable(HeadTable):
    scale: Literal["ln", "log10", "linear"] | None = None


def _file_alone(value: Any) -> Any:
    return {"file": value} if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, int | float) else value


class MeshKeys(Settings):
    file: str | None = None
    box: (
        tuple[
            Annotated[list[float], BeforeValidator(_listed)],
            Annotated[list[float], BeforeValidator(_listed)],
        ]
        | None
    ) = None
    cells: Annotated[list[PositiveInt] | None, BeforeValidator(_listed)] = None

    @model_validator(mode="after")
    def _one_mesh(self) -> Self:
        if (self.file is None) == (self.box is None) or (self.box is None) != (self.cells is None):
            raise ValueError("give either file, or box and cells")
        if self.box is not None and self.cells is not None:
            if not 1 <= len(self.cells) == len(self.box[0]) == len(self.box[1]) <= 3:
                raise ValueError("both corners of box and cells need the same 1, 2 or 3 entries")
            if any(lower >= upper for lower, upper in zip(*self.box, strict=True)):
                raise ValueError("box is [lower corner, upper corner]: the second must be larger")
        return self


class RobinKeys(Settings):
    level: float
    conductance: NonNegativeFloat


class BoundaryKeys(TableKeys):
    where: str | int | None = None
    dirichlet: float | None = None
    flux: float | None = None
    robin: RobinKeys | None = None

    @model_validator(mode="after")
    def _one_condition(self) -> Self:
        given = sum(each is not None for each in (self.dirichlet, self.flux, self.robin))
        if (self.where is not None, given) != ((True, 1) if self.file is None else (False, 0)):
            raise ValueError("give either file, or where and one of dirichlet, flux and robin")
        return self


class SourceKeys(TableKeys):
    kind: Literal["recharge", "well", "leakage", "fixed"]
    where: str | int | None = None
    at: Annotated[list[float] | None, BeforeValidator(_listed)] = None
    rate: float | None = None
    level: float | None = None
    conductance: NonNegativeFloat | None = None
    value: float | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        needed = SOURCE_VALUES[self.kind]
        places = sum(each is not None for each in (self.file, self.where, self.at))
        if places > 1 or (places == 0 and self.kind != "recharge"):
            raise ValueError("give one of file, at and where")
        if self.kind == "well" and self.where is not None:
            raise ValueError(
                "a well needs at or file; for inflow over a region use kind = 'recharge'"
            )
        for key in ("rate", "level", "conductance", "value"):
            if key not in needed and getattr(self, key) is not None:
                raise ValueError(f"a {self.kind} source takes {' and '.join(needed)}, not {key}")
            if key in needed and getattr(self, key) is None and self.file is None:
                raise ValueError(f"a {self.kind} source needs {key}")
        return self


class ObservationKeys(Settings):
    errors: Literal["auto", "given"] = "auto"
    log_k: Annotated[ConductivityTable | None, BeforeValidator(_file_alone)] = None
    u: Annotated[HeadTable | None, BeforeValidator(_file_alone)] = None


class ExperimentKeys(Settings):
    name: Annotated[str, Field(min_length=1)]
    source: list[SourceKeys]
    u: Annotated[HeadTable | None, BeforeValidator(_file_alone)] = None


class UncertaintyKeys(Settings):
    std: bool = True
    realisations: NonNegativeInt = 0


class ValidationKeys(Settings):
    folds: NonNegativeInt = 0


class CheckpointKeys(Settings):
    after: NonNegativeFloat = 5.0


class CaseKeys(Settings):
    format: Literal[1] = 1
    method: Literal["kriging", "cokriging", "pilot-points", "pickle", "ckle-map", "map", "pinn"] = (
        "pickle"
    )
    seed: NonNegativeInt = 0
    mesh: MeshKeys
    boundary: list[BoundaryKeys] = Field(default_factory=list)
    source: list[SourceKeys] = Field(default_factory=list)
    observations: ObservationKeys = ObservationKeys()
    experiment: list[ExperimentKeys] = Field(default_factory=list)
    reference: RequiredTable | None = None
    prior: Prior = Prior()
    solver: SolverSettings = SolverSettings()
    uncertainty: UncertaintyKeys = UncertaintyKeys()
    validation: ValidationKeys = ValidationKeys()
    checkpoint: CheckpointKeys = CheckpointKeys()
    kriging: Kriging = Kriging()
    cokriging: Cokriging = Cokriging()
    pilot_points: PilotPoints = Field(PilotPoints(), alias="pilot-points")
    pickle: Pickle = Pickle()
    ckle_map: CkleMap = Field(CkleMap(), alias="ckle-map")
    map: Map = Map()
    pinn: Pinn = Pinn()

    def settings_of(self, method: str) -> Settings:
        """The table of a method's settings."""
        return getattr(self, method.replace("-", "_"))
