"""Measurements as the user gives them, and as a model has placed them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import InputError


@dataclass(frozen=True)
class Samples:
    """Values measured at points.

    Attributes:
        points: Of shape (samples, dim).
        std: The error of all values or of each, above zero. None, or NaN for one, means exact.
        names: Used in warnings and results.
        times: When each was read, for a problem in time.
        labels: Where each sample came from, for messages.
    """

    points: ArrayLike
    values: ArrayLike
    std: ArrayLike | None = None
    names: Sequence[str] | None = None
    times: ArrayLike | None = field(default=None, kw_only=True)
    labels: Sequence[str] | None = field(default=None, kw_only=True, repr=False)


@dataclass(frozen=True)
class Flow:
    """A measured net inflow through a boundary or source.

    Attributes:
        of: Its name. A dotted key such as "boundary.1" serves too, as does a `where` of its own.
        std: Above zero. None means exact.
        gauge: For a MODFLOW stream, the reach whose outflow was measured.
        reaches: Or the first and the last of the reaches whose leakage was.
    """

    of: str | int
    value: float
    std: float | None = None
    experiment: str | None = None
    time: float | None = field(default=None, kw_only=True)
    gauge: int | None = field(default=None, kw_only=True)
    reaches: tuple[int, int] | None = field(default=None, kw_only=True)
    label: str | None = field(default=None, kw_only=True, repr=False)


def flow_name(of: object, gauge: int | None, reaches: Sequence[int] | None) -> str:
    if gauge is not None:
        return f"streamflow of {of}, reach {gauge}"
    return f"flow of {of}" + (f", reaches {reaches[0]} to {reaches[1]}" if reaches else "")


def check_size(flow: Flow, label: str) -> None:
    """A flow's misfit is measured against its value or its std, so it needs one of them."""
    if flow.value == 0 and not (flow.std or 0) > 0:
        raise InputError(f"{label}: a flow of 0 needs a std. Give the least flow you would notice.")


@dataclass(frozen=True)
class Observations:
    """Samples of the natural log of k, of u, and of u in named experiments; and measured flows.

    Attributes:
        drawdown: For named experiments, the fall of u since they began.
        errors: "auto" fits what the model cannot match, on top of any std, and discounts outliers.
            "given" holds the errors as stated.
    """

    log_k: Samples | None = None
    u: Samples | None = None
    experiments: Mapping[str, Samples] = field(default_factory=dict)
    drawdown: Mapping[str, Samples] = field(default_factory=dict, kw_only=True)
    flows: Sequence[Flow] = field(default=(), kw_only=True)
    errors: Literal["auto", "given"] = field(default="auto", kw_only=True)


def refuse_times(data: Observations, remedy: str) -> None:
    """For a steady problem."""
    every = data.u, *data.experiments.values(), *data.drawdown.values()
    if any(each and each.times is not None for each in every) or any(
        flow.time is not None for flow in data.flows
    ):
        raise InputError(f"The readings have times, but the problem is steady. {remedy}")


@dataclass(frozen=True)
class Readings:
    """Measurements that a model has placed."""

    # For log_k the cell. Otherwise the nearest entry of the state, or -1 if it is read at no point.
    places: Ints
    states: Ints
    points: Floats
    values: Floats
    std: Floats  # zero where exact
    names: np.ndarray
    rows: Ints  # in what the model predicts
    times: Floats = field(default_factory=lambda: np.full(1, np.nan))
    # Equal for the readings of one thing at several times, and otherwise -1.
    series: Ints = field(default_factory=lambda: np.full(1, -1))
    are_drawdowns: Bools = field(default_factory=lambda: np.zeros(1, bool))
    # Each row's weights on standard normal errors that all readings of its series share.
    shared: Floats = field(default_factory=lambda: np.zeros((1, 0)))
    # The part of std² that safely replaces those, for methods that take errors as independent.
    replacing: Floats = field(default_factory=lambda: np.zeros(1))
    # For figures: the times and values, as two columns, that each is the mean of. Or else None.
    behind: np.ndarray = field(default_factory=lambda: np.full(1, None))

    def __post_init__(self) -> None:
        for name in ("times", "series", "are_drawdowns", "shared", "replacing", "behind"):
            given = getattr(self, name)
            object.__setattr__(self, name, np.broadcast_to(given, (len(self), *given.shape[1:])))

    @property
    def own_std(self) -> Floats:
        """Of each reading by itself."""
        return np.sqrt(self.std**2 - self.replacing + np.square(self.shared).sum(axis=1))

    @property
    def called(self) -> np.ndarray:
        """Their names, with the time where one name has several."""
        pairs = zip(self.names, self.times, self.series, strict=True)
        return np.array([f"{n} at time {t:.4g}" if s >= 0 else n for n, t, s in pairs], object)

    def each_series(self) -> list[Ints]:
        """The readings of each series that has several, in the order of time."""
        order = np.lexsort((self.times, self.series))
        order = order[self.series[order] >= 0]
        every = np.split(order, np.flatnonzero(np.diff(self.series[order])) + 1)
        return [each for each in every if len(each) > 1]

    def __len__(self) -> int:
        return len(self.places)

    def where(self, kept: Bools | Ints) -> "Readings":
        return Readings(*(getattr(self, each.name)[kept] for each in fields(self)))

    def numbered(self) -> "Readings":
        """For a model that predicts just these."""
        return replace(self, rows=np.arange(len(self)))

    @classmethod
    def joined(cls, parts: Sequence["Readings"]) -> "Readings":
        return cls(
            *(np.concatenate([getattr(p, each.name) for p in parts]) for each in fields(cls))
        )
