"""The keys of a case file are declared here, as one pydantic model for each TOML table.

These models only validate. The files that the keys name are read in tables.py.
"""

from datetime import date, datetime
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Discriminator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    Tag,
    model_validator,
)

from fem_pickle.base.settings import Auto, Settings
from fem_pickle.base.units import Units
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.estimators.cellwise.estimator import Map
from fem_pickle.inversion.estimators.ckle_map import CkleMap
from fem_pickle.inversion.estimators.cokriging import Cokriging
from fem_pickle.inversion.estimators.kriging import Kriging
from fem_pickle.inversion.estimators.pickle.settings import Pickle
from fem_pickle.inversion.estimators.pilot_points import PilotPoints
from fem_pickle.inversion.estimators.pinn.settings import Pinn
from fem_pickle.inversion.estimators.uniform import Uniform
from fem_pickle.inversion.problem import LEVEL
from fem_pickle.models.parameters import prior_fault
from fem_pickle.models.solvers.choice import SolverSettings

# What each kind of source needs, as keys or as the columns of its file.
SOURCE_VALUES = {
    "recharge": ("rate",),
    "well": ("rate",),
    "leakage": ("level", "conductance"),
    "fixed": ("value",),
    "drain": ("level", "conductance"),
    "aquitard": ("level", "resistance"),
}
# The optional keys of each kind of source.
SOURCE_OPTIONS = {"well": ("radius", "skin", "casing"), "leakage": ("bottom",)}
When = float | datetime | date | str


class TableKeys(Settings):
    """The keys name a table's file and say how to read it.

    `columns` maps a standard column name, such as "value", to the header in the user's file.
    """

    file: str | None = None
    columns: dict[str, str] = Field(default_factory=dict)
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None


class RequiredTable(TableKeys):
    """The keys describe a table whose `file` must be given."""

    file: str


class HeadTable(RequiredTable):
    """The keys describe a table of observations. `std` applies to rows that state none."""

    std: PositiveFloat | None = None


class ConductivityTable(HeadTable):
    """The keys describe a table of conductivities, whose values are on `scale`."""

    scale: Literal["ln", "log10", "linear"] | None = None


def _as_file_table(value: Any) -> Any:
    """Expand the shorthand `key = "name.csv"` to `key = { file = "name.csv" }`."""
    return {"file": value} if isinstance(value, str) else value


def _as_list(value: Any) -> Any:
    """Wrap a single number in a list, as a 1D case may leave out the brackets."""
    return [value] if isinstance(value, int | float) else value


class MeshKeys(Settings):
    """The [mesh] table gives a mesh file, a box of cells, or a mesh made around the wells."""

    scheme: Literal["auto", "two-point", "elements"] = "auto"
    around_wells: bool = False
    file: str | None = None
    box: (
        tuple[
            Annotated[list[float], BeforeValidator(_as_list)],
            Annotated[list[float], BeforeValidator(_as_list)],
        ]
        | None
    ) = None
    cells: Annotated[list[PositiveInt] | None, BeforeValidator(_as_list)] = None

    @model_validator(mode="after")
    def _check_mesh(self) -> Self:
        ways = (self.file is not None) + (self.box is not None) + self.around_wells
        if ways != 1 or (self.box is None) != (self.cells is None):
            raise ValueError("give either file, or box and cells, or around_wells = true")
        if self.box is not None and self.cells is not None:
            if not 1 <= len(self.cells) == len(self.box[0]) == len(self.box[1]) <= 3:
                raise ValueError("both corners of box and cells need the same 1, 2 or 3 entries")
            if any(lower >= upper for lower, upper in zip(*self.box, strict=True)):
                raise ValueError("box is [lower corner, upper corner]: the second must be larger")
        return self


class UncertainKeys(TableKeys):
    """The keys give a number, a `series` in time or a `file` with a value for each cell.

    Any of the three becomes uncertain with `std` (normal prior) or `factor` (log-normal prior).
    """

    value: float | None = None
    series: str | None = None
    std: float | None = None
    factor: float | None = None
    each: Literal["cell", "entry"] | None = None
    length: float | None = None

    @property
    def is_uncertain(self) -> bool:
        return (self.std, self.factor, self.each, self.length) != (None,) * 4

    @model_validator(mode="after")
    def _check_uncertainty(self) -> Self:
        if sum(each is not None for each in (self.value, self.series, self.file)) > 1:
            raise ValueError("give only one of value, series and file")
        is_table = self.series is not None or self.file is not None
        fault = prior_fault(self.std, self.factor, self.each, self.length)
        if fault and (self.is_uncertain or not is_table):
            raise ValueError(fault)
        return self


# A value is either plain or a TOML table. Pydantic puts the tag of that choice into the location
# of an error, from which keys.py removes it.
FORMS = _PLAIN, _UNCERTAIN = "<plain>", "<uncertain>"
_FORM = Discriminator(lambda v: _UNCERTAIN if isinstance(v, dict | UncertainKeys) else _PLAIN)
_Uncertain = Annotated[UncertainKeys, Tag(_UNCERTAIN)]
Value = Annotated[Annotated[float, Tag(_PLAIN)] | _Uncertain, _FORM]
Conductance = Annotated[Annotated[NonNegativeFloat, Tag(_PLAIN)] | _Uncertain, _FORM]
Name = Annotated[str, Field(min_length=1)]
_AS_GIVEN = Discriminator(lambda v: _UNCERTAIN if isinstance(v, dict) else _PLAIN)
_Coordinates = Annotated[list[float], Tag(_PLAIN)]
_Indices = Annotated[dict[str, float], Tag(_UNCERTAIN)]
Point = Annotated[Annotated[_Coordinates | _Indices, _AS_GIVEN] | None, BeforeValidator(_as_list)]


def has_value(given: float | UncertainKeys | None) -> bool:
    """Return whether a key gives its own value, as opposed to leaving it to a table's column."""
    if isinstance(given, UncertainKeys):
        return (given.value, given.series, given.file) != (None, None, None)
    return given is not None


def _file_or_steady(value: Any) -> Any:
    """Read `time.start`: "steady" becomes None, and any other text names a file."""
    return None if value == "steady" else _as_file_table(value)


CellValues = Annotated[Value | None, BeforeValidator(_as_file_table)]


class AquiferKeys(Settings):
    """The [aquifer] table gives the storage, the geometry and the anisotropy of the aquifer."""

    storage: CellValues = None
    bottom: CellValues = None
    top: CellValues = None
    specific_yield: CellValues = None
    anisotropy: list[Value] | None = None
    angle: float = 0.0


class TimeKeys(Settings):
    """The [time] table gives the initial heads, the output times and the date of time 0."""

    start: Annotated[Value | None, BeforeValidator(_file_or_steady)] = None
    outputs: Annotated[list[When], BeforeValidator(_as_list)] = Field(default_factory=list)
    origin: datetime | date | str | None = None
    day_first: bool | None = None


class RobinKeys(Settings):
    """The keys give a head-dependent boundary, with inflow = conductance * (level - u)."""

    level: Value | None = None
    conductance: Conductance | None = None


class BoundaryKeys(TableKeys):
    """A [[boundary]] entry gives one condition on the faces `where`, or a table of faces."""

    name: Name | None = None
    where: str | int | None = None
    dirichlet: Value | None = None
    flux: Value | None = None
    robin: RobinKeys | None = None

    def stated_values(self) -> dict[str, dict[str, float | UncertainKeys | None]]:
        """Return the stated values of each kind of condition, as {kind: {dotted key: value}}."""
        found = {kind: {kind: getattr(self, kind)} for kind in ("dirichlet", "flux")}
        found["robin"] = {f"robin.{key}": value for key, value in self.robin or ()}
        return {kind: each for kind, each in found.items() if getattr(self, kind) is not None}

    @model_validator(mode="after")
    def _check_condition(self) -> Self:
        kinds = self.stated_values()
        either = "give either file, or where and one of dirichlet, flux and robin"
        if (self.file is None) == (self.where is None) or (self.file is None and len(kinds) != 1):
            raise ValueError(either)
        for key, given in (item for each in kinds.values() for item in each.items()):
            if self.file is None and not has_value(given):
                raise ValueError(f"{key} needs a value, since there is no file to give one")
            if self.file is not None and has_value(given):
                raise ValueError(f"{either}. Beside a file, {key} takes only std or factor")
        return self


class SourceKeys(TableKeys):
    """A [[source]] entry gives a stress inside the domain. See SOURCE_VALUES for its keys."""

    kind: Literal["recharge", "well", "leakage", "fixed", "drain", "aquitard"]
    name: Name | None = None
    where: str | int | None = None
    at: Point = None
    rate: Value | None = None
    level: Value | None = None
    conductance: Conductance | None = None
    value: Value | None = None
    resistance: Conductance | None = None
    bottom: float | None = None
    radius: PositiveFloat | None = None
    skin: Value | None = None
    casing: Conductance | None = None

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        needed = SOURCE_VALUES[self.kind]
        places = sum(each is not None for each in (self.file, self.where, self.at))
        if places > 1 or (places == 0 and self.kind not in ("recharge", "aquitard")):
            raise ValueError("give one of file, at and where")
        if self.kind == "well" and self.where is not None:
            raise ValueError(
                "a well needs at or file; for inflow over a region use kind = 'recharge'"
            )
        for kind, keys in SOURCE_OPTIONS.items():
            for key in (k for k in keys if self.kind != kind and getattr(self, k) is not None):
                raise ValueError(
                    f"only a {kind} has a {key}. Remove it from this {self.kind} source"
                )
        for key in ("rate", "level", "conductance", "resistance", "value"):
            if key not in needed and getattr(self, key) is not None:
                raise ValueError(f"a {self.kind} source takes {' and '.join(needed)}, not {key}")
            if key in needed and getattr(self, key) is None and self.file is None:
                raise ValueError(f"a {self.kind} source needs {key}")
            if key in needed and not has_value(getattr(self, key)) and self.file is None:
                raise ValueError(f"{key} needs a value, since there is no file to give one")
        return self


class ObservationKeys(Settings):
    """The [observations] table names the tables of measured log_k and heads."""

    errors: Literal["auto", "given"] = "auto"
    model_error: Literal["auto", "none"] = "auto"
    log_k: Annotated[ConductivityTable | None, BeforeValidator(_as_file_table)] = None
    u: Annotated[HeadTable | None, BeforeValidator(_as_file_table)] = None


class PriorKeys(Prior):
    """The [prior] table has the settings of `Prior`, with `analogue` as a table to be read."""

    analogue: Annotated[ConductivityTable | None, BeforeValidator(_as_file_table)] = None  # type: ignore[assignment]


class ExperimentKeys(Settings):
    """An [[experiment]] entry gives further sources, and the heads measured under them."""

    name: Name
    source: list[SourceKeys]
    u: Annotated[HeadTable | None, BeforeValidator(_as_file_table)] = None
    drawdown: Annotated[HeadTable | None, BeforeValidator(_as_file_table)] = None
    origin: datetime | date | str | None = None


class FlowKeys(TableKeys):
    """A [[flow]] entry gives a measured net inflow through the boundary or source `of`."""

    of: str | int
    gauge: PositiveInt | None = None
    reaches: tuple[PositiveInt, PositiveInt] | None = None
    value: float | None = None
    std: PositiveFloat | None = None
    time: When | None = None
    experiment: str | None = None

    @model_validator(mode="after")
    def _check_flow(self) -> Self:
        if (self.value is None) == (self.file is None) or not (
            self.time is None or self.file is None
        ):
            raise ValueError("give either value, with a time if the case has any, or file")
        return self


class PredictionKeys(Settings):
    """A [[prediction]] entry asks for a head, a drawdown or a flow under a scenario."""

    name: Name
    u: Point = None
    drawdown: Point = None
    flow: str | int | None = None
    gauge: PositiveInt | None = None
    reaches: tuple[PositiveInt, PositiveInt] | None = None
    time: When | None = None
    source: list[SourceKeys] = Field(default_factory=list)
    change: bool = False
    experiment: str | None = None
    below: float | None = None
    above: float | None = None


class ModflowKeys(Settings):
    """The [modflow] table names a MODFLOW 6 simulation and its uncertain inputs."""

    simulation: Name
    uncertain: dict[str, Any] = Field(default_factory=dict)
    write_realisations: bool = True


class UncertaintyKeys(Settings):
    """The [uncertainty] table asks for standard deviations, realisations and intervals."""

    std: bool = True
    realisations: NonNegativeInt = 0
    members: NonNegativeInt | Auto = "auto"
    level: float = Field(default=LEVEL, gt=0, lt=1)


class ValidationKeys(Settings):
    """The [validation] table sets the number of cross-validation folds."""

    folds: NonNegativeInt = 0


class CheckpointKeys(Settings):
    """The [checkpoint] table sets the seconds that a run lasts before it saves any."""

    after: NonNegativeFloat = 5.0


class CaseKeys(Settings):
    """This model holds all keys of a case file, with a table of settings for each method."""

    format: Literal[1] = 1
    method: Literal[
        "kriging", "cokriging", "pilot-points", "pickle", "ckle-map", "map", "pinn", "uniform"
    ] = "pickle"
    seed: NonNegativeInt = 0
    units: Units | None = None
    mesh: MeshKeys
    modflow: ModflowKeys | None = None
    aquifer: AquiferKeys | None = None
    time: TimeKeys | None = None
    boundary: list[BoundaryKeys] = Field(default_factory=list)
    source: list[SourceKeys] = Field(default_factory=list)
    observations: ObservationKeys = ObservationKeys()
    experiment: list[ExperimentKeys] = Field(default_factory=list)
    flow: list[FlowKeys] = Field(default_factory=list)
    prediction: list[PredictionKeys] = Field(default_factory=list)
    reference: RequiredTable | None = None
    prior: PriorKeys = PriorKeys()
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
    uniform: Uniform = Uniform()

    @model_validator(mode="before")
    @classmethod
    def _check_modflow_keys(cls, given: Any) -> Any:
        """Refuse keys that a MODFLOW simulation defines itself, and fill in the required `mesh`."""
        if not isinstance(given, dict) or "modflow" not in given:
            return given
        own = ("mesh", "boundary", "source", "aquifer", "experiment")
        time = given["time"] if isinstance(given.get("time"), dict) else {}
        extra = [key for key in own if key in given]
        extra += [f"time.{key}" for key in ("start", "outputs") if key in time]
        if extra:
            raise ValueError(
                f"with [modflow] the model's own files say it. Remove {', '.join(extra)}"
            )
        return given | {"mesh": {"file": "mfsim.nam"}}

    @model_validator(mode="after")
    def _check_stream_keys(self) -> Self:
        asked: list[FlowKeys | PredictionKeys] = [*self.flow, *self.prediction]
        if not self.modflow and any(each.gauge or each.reaches for each in asked):
            raise ValueError("gauge and reaches are for a stream of a [modflow] model. Remove them")
        return self

    def settings_of(self, method: str) -> Settings:
        """Return the settings of the method with this name, such as "ckle-map"."""
        return getattr(self, method.replace("-", "_"))
