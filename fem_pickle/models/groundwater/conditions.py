"""The user states a groundwater problem by these boundaries, sources and properties.

`where` is a side of a box ("x-min", ...), a physical name, a tag, a DOLFINx marker function of x
with shape (3, n), or points: the midpoints of boundary faces, or points within cells. A value is a
number, one for each point, or a function of x. A level or a rate may also be a `Series`, and any of
them may be `Uncertain`. Inflow is positive.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal

from numpy.typing import ArrayLike

from fem_pickle.base.arrays import Floats
from fem_pickle.base.reprs import with_short_repr
from fem_pickle.grid.locate import Where
from fem_pickle.models.mesh_problem import Field
from fem_pickle.models.parameters import Uncertain

type Certain = ArrayLike | Callable[[Floats], ArrayLike]


@with_short_repr
@dataclass(frozen=True)
class Series:
    """A series is a level or rate that changes in time. Each value holds until the next time.

    Before the first time a rate is zero, and a level has its first value.

    Attributes:
        times: When each value begins, in increasing order.
        values: One for each time.
    """

    times: ArrayLike
    values: ArrayLike
    # Where each row came from, for messages.
    labels: Sequence[str] | None = field(default=None, kw_only=True, repr=False, compare=False)


type Value = Certain | Series | Uncertain


@dataclass(frozen=True)
class Labelled:
    """Every condition may have a name, and labels that say where it and its points came from.

    Attributes:
        name: Lets flows and predictions refer to it.
        key: Its dotted key, such as "boundary.0", if that does not follow from its position.
    """

    name: str | None = field(default=None, kw_only=True)
    key: str | None = field(default=None, kw_only=True, repr=False)
    label: str | None = field(default=None, kw_only=True, repr=False)
    point_labels: Sequence[str] | None = field(default=None, kw_only=True, repr=False)


@with_short_repr
@dataclass(frozen=True)
class Dirichlet(Labelled):
    """A Dirichlet condition gives u on some boundary faces.

    Attributes:
        where: A side such as "left" or "x-min", a facet tag, the faces' midpoints, or a function
            of x that marks their vertices.
        value: A number, an array, a function of x, a `Series` or an `Uncertain`.
        name: What a `Flow` or a `Prediction` calls it.
    """

    where: Where
    value: Value


@with_short_repr
@dataclass(frozen=True)
class Flux(Labelled):
    """A flux condition gives the inflow per unit face size. Its arguments are as in `Dirichlet`."""

    where: Where
    value: Value


@with_short_repr
@dataclass(frozen=True)
class Robin(Labelled):
    """A Robin condition lets in conductance × (level − u at the face) per unit face size.

    Its place and its values are given as in `Dirichlet`.
    """

    where: Where
    level: Value
    conductance: Value


@with_short_repr
@dataclass(frozen=True)
class Recharge(Labelled):
    """Recharge is an inflow per unit cell size, everywhere or in some cells.

    Attributes:
        rate: A number, an array, a function of x, a `Series` or an `Uncertain`.
        where: A cell tag, points in the cells, or a function of x that marks their centroids.
    """

    rate: Value
    where: Where | None = None


@with_short_repr
@dataclass(frozen=True)
class Well(Labelled):
    """A well is an inflow at each of some points. Pumping is negative.

    With a `radius` it acts at its point, and u read there is the level within it. With none, or
    NaN, two-point fluxes spread it over its cell.

    Attributes:
        skin: Lowers the level in the well by skin × rate / (2π k) more.
        casing: The radius in which the level moves, which gives the well a storage of its own.
    """

    at: Where
    rate: Value
    radius: Certain | None = None
    skin: Certain | Uncertain | None = field(default=None, kw_only=True)
    casing: Certain | Uncertain | None = field(default=None, kw_only=True)


@with_short_repr
@dataclass(frozen=True)
class Leakage(Labelled):
    """Leakage brings conductance × (level − u) to the cells `at` some points, as from a river.

    Attributes:
        bottom: The bottom of the bed. Once u falls below it, the inflow grows no more.
    """

    at: Where
    level: Value
    conductance: Value
    bottom: Certain | None = field(default=None, kw_only=True)


@with_short_repr
@dataclass(frozen=True)
class Drain(Labelled):
    """A drain takes conductance × (u − level) from each cell while u is above the level."""

    at: Where
    level: Value
    conductance: Value


@with_short_repr
@dataclass(frozen=True)
class Aquitard(Labelled):
    """An aquitard lets in (level − u) / resistance per unit size, in all cells or some."""

    level: Value
    resistance: Value
    where: Where | None = None


@with_short_repr
@dataclass(frozen=True)
class Fixed(Labelled):
    """A fixed head gives u in the cells `at` some points, or in those of a tag."""

    at: Where
    value: Value


type Boundary = Dirichlet | Flux | Robin
type Source = Recharge | Well | Leakage | Drain | Aquitard | Fixed


@with_short_repr
@dataclass(frozen=True)
class Experiment:
    """An experiment is a further state of the same medium, with sources added from time 0 on."""

    name: str
    sources: Sequence[Well | Recharge]


@with_short_repr
@dataclass(frozen=True, kw_only=True)
class Aquifer:
    """An aquifer has these properties besides log_k. Each is a number, a field or `Uncertain`.

    Attributes:
        storage: The water that a unit fall of u releases, per unit cell size. In time, it is
            estimated if neither it nor a specific yield is given.
        bottom: Makes the flow unconfined: exp(log_k) is multiplied by the saturated thickness.
        top: The level above which the aquifer is confined again.
        specific_yield: The water that a unit fall of the water table releases.
        anisotropy: The ratio of k along each principal axis to exp(log_k).
        angle: Turns the first two principal axes anticlockwise from x and y, in degrees.
    """

    storage: Field | Uncertain | None = None
    bottom: Field | Uncertain | None = None
    top: Field | Uncertain | None = None
    specific_yield: Field | Uncertain | None = None
    anisotropy: Sequence[Field | Uncertain] | None = None
    angle: float = 0.0


@with_short_repr
@dataclass(frozen=True, kw_only=True)
class Time:
    """Time runs from 0, when the experiments begin.

    Attributes:
        start: u at time 0, or "steady" under the levels and rates that hold then.
        outputs: The times at which whole states are kept. By default, that of the last reading.
    """

    start: Literal["steady"] | Field = "steady"
    outputs: Sequence[float] = ()
