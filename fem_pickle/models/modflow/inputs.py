"""The inputs hold what a simulation's files say about flow, as arrays that count from 0."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.models.modflow.layout import Layout


@dataclass(frozen=True)
class Timing:
    """The time steps are those of TDIS."""

    lengths: Floats
    ends: Floats
    periods: Ints  # of each step
    is_steady: Bools  # for each period

    @cached_property
    def last_steps(self) -> Ints:
        """Return the last step of each stress period."""
        return np.searchsorted(self.periods, np.arange(len(self.is_steady)), side="right") - 1


@dataclass(frozen=True)
class Aquifer:
    """The aquifer is that of NPF, with a value for each cell."""

    k: Floats
    k22: Floats
    k33: Floats
    angle: Floats  # of k from the grid's x axis, in degrees
    is_convertible: Bools
    thickness: Floats  # through which a confined cell conducts
    k33_follows_k: bool
    averaging: str = "harmonic"
    is_perched: bool = False
    has_variable_cv: bool = False
    is_dewatered: bool = False


@dataclass(frozen=True)
class Storage:
    """The storage is that of STO, with a value for each cell. `ss` is per unit thickness."""

    ss: Floats
    sy: Floats
    is_convertible: Bools
    is_confined_only: bool = False


@dataclass(frozen=True)
class Column:
    """A column has a number for each entry: its value, times a time series if it names one."""

    values: Floats
    series: Ints | None = None  # rows of the package's series, or -1


@dataclass(frozen=True)
class Entries:
    """The entries are a package's list, for one stress period or more."""

    cells: Ints
    columns: Mapping[str, Column]
    names: np.ndarray  # boundnames, in lower case
    rows: Ints  # in the file's list or array, which may also have some outside the domain


@dataclass(frozen=True)
class Package:
    """A package is a stress on the aquifer. A stream's entries are reaches, in a cell or at -1."""

    kind: str  # such as "riv"
    name: str  # by kind and count, such as "riv_0"
    own_name: str
    periods: Sequence[Entries | None]
    series: Floats  # (series, steps): the value of each in each step
    options: Mapping[str, float] = field(default_factory=dict)
    joins: Ints | None = None  # (2, joins) of a stream: a reach, and one that it flows into
    diversions: Sequence[tuple[int, int, str]] = ()  # from a reach, to one, by this rule

    def at(self, entries: Entries, step: int) -> dict[str, Floats]:
        """Return the columns of some entries in one time step."""
        now = np.r_[self.series[:, step], 1.0]
        return {
            name: each.values if each.series is None else each.values * now[each.series]
            for name, each in entries.columns.items()
        }


@dataclass(frozen=True)
class Barriers:
    """The barriers are the list of HFB."""

    edges: Ints  # among the layout's `sideways`
    characteristics: Floats


@dataclass(frozen=True)
class Inputs:
    """The inputs are those of one groundwater-flow model."""

    layout: Layout
    timing: Timing
    aquifer: Aquifer
    storage: Storage | None
    start: Floats
    packages: Sequence[Package]
    barriers: Sequence[Barriers | None]  # for each period
    is_newton: bool
    barrier_name: str | None = None  # HFB's own
