"""Boundary conditions, sources and experiments, as the user states them.

`where` is a side of a box ("x-min", ...), a physical name, a tag, a DOLFINx marker function of x
with shape (3, n), or points: the midpoints of boundary faces, or points within cells. A value is a
number, one for each point, or a function of x. A level or a rate may also be a `Series`, and any of
them may be `Uncertain`. Inflow is positive.
"""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal

from numpy.typing import ArrayLike

from fem_pickle.base.arrays import Floats
from fem_pickle.grid.locate import Where

type Certain = ArrayLike | Callable[[Floats], ArrayLike]


@dataclass(frozen=True)
class Series:
    """A level or rate that changes in time. Each value holds until the next time.

    Before the first time a rate is zero, and a level has its first value.

    Attributes:
        labels: Where each row came from, for messages.
    """

    times: ArrayLike
    values: ArrayLike
    labels: Sequence[str] | None = field(default=None, kw_only=True, repr=False, compare=False)


@dataclass(frozen=True)
class Uncertain:
    """A level, flux, rate or conductance that is estimated with the field.

    An array, a function or a series gets one offset, or one factor, for all its places.

    Attributes:
        std: Of a normal prior.
        factor: Of a log-normal prior: one standard deviation multiplies or divides by it.
        each: "cell" makes an aquifer's storage or specific yield a second field.
    """

    value: Certain | Series | None = None
    _: KW_ONLY
    std: float | None = None
    factor: float | None = None
    each: Literal["cell"] | None = None


type Value = Certain | Series | Uncertain


@dataclass(frozen=True)
class Labelled:
    """What a condition is called, and where it and each of its points came from.

    Attributes:
        name: For flows and predictions to refer to.
        key: Such as "boundary.0", where that differs from its position among the conditions.
    """

    name: str | None = field(default=None, kw_only=True)
    key: str | None = field(default=None, kw_only=True, repr=False)
    label: str | None = field(default=None, kw_only=True, repr=False)
    point_labels: Sequence[str] | None = field(default=None, kw_only=True, repr=False)


@dataclass(frozen=True)
class Dirichlet(Labelled):
    """u is given on boundary faces."""

    where: Where
    value: Value


@dataclass(frozen=True)
class Flux(Labelled):
    """The inflow per unit face size is given on boundary faces."""

    where: Where
    value: Value


@dataclass(frozen=True)
class Robin(Labelled):
    """The inflow per unit face size is conductance × (level − u at the face)."""

    where: Where
    level: Value
    conductance: Value


@dataclass(frozen=True)
class Recharge(Labelled):
    """Inflow per unit cell size, everywhere or in some cells."""

    rate: Value
    where: Where | None = None


@dataclass(frozen=True)
class Well(Labelled):
    """Inflow to each cell that holds a point; pumping is negative.

    With a `radius`, u read at the well is the level within it. NaN stands for none.

    Attributes:
        skin: Lowers the level in the well by skin × rate / (2π k) more.
        casing: The radius in which the level moves, which gives the well a storage of its own.
    """

    at: Where
    rate: Value
    radius: Certain | None = None
    skin: Certain | Uncertain | None = field(default=None, kw_only=True)
    casing: Certain | Uncertain | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Leakage(Labelled):
    """The inflow to each cell is conductance × (level − u), as from a river.

    Attributes:
        bottom: Of the bed. Once u falls below it, the inflow grows no more.
    """

    at: Where
    level: Value
    conductance: Value
    bottom: Certain | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Drain(Labelled):
    """Each cell loses conductance × (u − level) while u is above the level."""

    at: Where
    level: Value
    conductance: Value


@dataclass(frozen=True)
class Aquitard(Labelled):
    """The inflow per unit cell size is (level − u) / resistance, everywhere or in some cells."""

    level: Value
    resistance: Value
    where: Where | None = None


@dataclass(frozen=True)
class Fixed(Labelled):
    """u is given in cells."""

    at: Where
    value: Value


type Boundary = Dirichlet | Flux | Robin
type Source = Recharge | Well | Leakage | Drain | Aquitard | Fixed


@dataclass(frozen=True)
class Experiment:
    """A further state of the same medium, with these sources added from time 0 on."""

    name: str
    sources: Sequence[Well | Recharge]
