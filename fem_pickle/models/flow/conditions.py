"""Boundary conditions, sources and experiments, as the user states them.

`where` is a side of a box ("x-min", ...), a physical name, a tag, a DOLFINx marker function of x
with shape (3, n), or points: the midpoints of boundary faces, or points within cells. A value is a
number, one for each point, or a function of x; any of them may be `Uncertain`.
Inflow is positive.
"""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field

from numpy.typing import ArrayLike

from fem_pickle.base.arrays import Floats
from fem_pickle.grid.locate import Where

type Certain = ArrayLike | Callable[[Floats], ArrayLike]


@dataclass(frozen=True)
class Uncertain:
    """A level, flux, rate or conductance that is estimated with the field.

    An array or a function gets one offset, or one factor, for all its places.

    Attributes:
        std: Of a normal prior.
        factor: Of a log-normal prior: one standard deviation multiplies or divides by it.
    """

    value: Certain | None = None
    _: KW_ONLY
    std: float | None = None
    factor: float | None = None


type Value = Certain | Uncertain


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
    """

    at: Where
    rate: Value
    radius: Certain | None = None


@dataclass(frozen=True)
class Leakage(Labelled):
    """The inflow to each cell is conductance × (level − u), as from a river."""

    at: Where
    level: Value
    conductance: Value


@dataclass(frozen=True)
class Fixed(Labelled):
    """u is given in cells."""

    at: Where
    value: Value


type Boundary = Dirichlet | Flux | Robin
type Source = Recharge | Well | Leakage | Fixed


@dataclass(frozen=True)
class Experiment:
    """A further steady state of the same medium, with these sources added to the problem's."""

    name: str
    sources: Sequence[Well | Recharge]
