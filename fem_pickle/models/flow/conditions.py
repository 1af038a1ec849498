"""Boundary conditions, sources and experiments, as the user states them.

`where` is a side of a box ("x-min", ...), a physical name, a tag, a DOLFINx marker function of x
with shape (3, n), or points: the midpoints of boundary faces, or points within cells. A value is a
number, one for each point, or a function of x. Inflow is positive.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from fem_pickle.base.arrays import Floats
from fem_pickle.grid.locate import Where

type Value = ArrayLike | Callable[[Floats], ArrayLike]


@dataclass(frozen=True)
class Labelled:
    """Where a condition and each of its points came from, for messages."""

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
    """Inflow to each cell that holds a point; pumping is negative."""

    at: Where
    rate: Value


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
