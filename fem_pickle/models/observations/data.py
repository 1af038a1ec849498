"""Observations and predictions are held here: as the user gives them, and once located."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.reprs import with_short_repr
from fem_pickle.models.columns import Columns

# From this number on, a "component" of u stands for an expression of u and the fields.
FIRST_EXPRESSION = 2**20


@with_short_repr
@dataclass(frozen=True)
class Samples:
    """Samples are values measured at points.

    Attributes:
        points: An array of shape (samples, dim).
        std: The error of all values or of each, above zero. None, or NaN for one, means exact.
        names: What warnings and results call them.
        times: When each was read, for a problem in time.
        of: For an `Equation`, a function of (u, *fields) that gives the UFL expression that was
            read. By default that is u.
        labels: Where each sample came from, for messages.
    """

    points: ArrayLike
    values: ArrayLike
    std: ArrayLike | None = None
    names: Sequence[str] | None = None
    times: ArrayLike | None = field(default=None, kw_only=True)
    of: Callable[..., Any] | None = field(default=None, kw_only=True)
    labels: Sequence[str] | None = field(default=None, kw_only=True, repr=False)


@with_short_repr
@dataclass(frozen=True)
class Flow:
    """A flow is a measured net inflow through a boundary or source.

    Attributes:
        of: Its name. A dotted key such as "boundary.1" serves too, as does a `where` of its own.
        std: The error, above zero. None means exact.
        gauge: For a MODFLOW stream, the reach whose outflow was measured.
        reaches: Or else the first and the last of the reaches whose leakage was measured.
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
    """Return what results and messages call a flow."""
    if gauge is not None:
        return f"streamflow of {of}, reach {gauge}"
    return f"flow of {of}" + (f", reaches {reaches[0]} to {reaches[1]}" if reaches else "")


@with_short_repr
@dataclass(frozen=True)
class Observations:
    """The data are samples of the natural log of k, of u, of u in named experiments, and flows.

    Attributes:
        u: Samples, or a list of them, such as one for each quantity. So for each experiment.
        fields: Samples of an equation's fields, by name. `log_k` means the first field, unless
            another has that name.
        drawdown: For named experiments, the drawdown since they began.
        errors: "auto" fits what the model cannot match, on top of any std, and discounts outliers.
            "given" holds the errors as stated.
        model_error: "auto" allows for inflows that the model lacks, wherever errors are fitted.
            "none" takes the equation as exact. The default is "auto", but "none" for an `Equation`.
    """

    log_k: Samples | None = None
    u: Samples | Sequence[Samples] | None = None
    experiments: Mapping[str, Samples | Sequence[Samples]] = field(default_factory=dict)
    fields: Mapping[str, Samples] = field(default_factory=dict, kw_only=True)
    drawdown: Mapping[str, Samples] = field(default_factory=dict, kw_only=True)
    flows: Sequence[Flow] = field(default=(), kw_only=True)
    errors: Literal["auto", "given"] = field(default="auto", kw_only=True)
    model_error: Literal["auto", "none"] | None = field(default=None, kw_only=True)


@with_short_repr
@dataclass(frozen=True)
class Prediction:
    """A prediction asks for u or drawdown at a point, or the inflow through a boundary or source.

    Attributes:
        drawdown: A point, for the drawdown since the experiment or the scenario began.
        flow: A name, as in `Flow.of`. It may be one of `sources`, or an equation's functional.
        sources: A scenario, which is added to the problem's own sources and the experiment's.
        change: Whether to report the difference that the scenario makes.
        of: An expression to predict at the point `u`, as in `Samples.of`.
        component: Which component of a vector u, or of that expression, is meant.
        gauge: A reach, as in `Flow.gauge`. `reaches` is as in `Flow` too.
        below, above: Limits. The result has the `probability` that the quantity keeps them.
    """

    name: str
    _: KW_ONLY
    u: ArrayLike | None = None
    drawdown: ArrayLike | None = None
    flow: str | int | None = None
    time: float | None = None
    sources: Sequence[Any] = ()
    change: bool = False
    experiment: str | None = None
    of: Callable[..., Any] | None = None
    component: int = 0
    gauge: int | None = None
    reaches: tuple[int, int] | None = None
    below: float | None = None
    above: float | None = None
    label: str | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Readings(Columns):
    """Readings are measurements that have been checked, located and merged, one to a row.

    Attributes:
        places: The cell of a sample of log_k. For others, the nearest entry of the state, or -1
            for a flow.
        std: The error, which is zero where the reading is exact.
        rows: Each reading's index in what the model predicts.
        series: Equal for the readings of one thing at several times, and otherwise -1.
        shared: Each reading's weights on standard normal errors that its whole series shares.
        replacing: The part of std² that stands in for those, where errors must be independent.
        behind: For figures, the times and values that each reading is the mean of, or None.
        components: What each reading at a point measures, as in `Places`.
        scales: The size of the variations of what it measures, or NaN if that is its state's.
    """

    places: Ints
    states: Ints
    points: Floats
    values: Floats
    std: Floats
    names: np.ndarray
    rows: Ints
    times: Floats = field(default_factory=lambda: np.full(1, np.nan))
    series: Ints = field(default_factory=lambda: np.full(1, -1))
    are_drawdowns: Bools = field(default_factory=lambda: np.zeros(1, bool))
    shared: Floats = field(default_factory=lambda: np.zeros((1, 0)))
    replacing: Floats = field(default_factory=lambda: np.zeros(1))
    behind: np.ndarray = field(default_factory=lambda: np.full(1, None))
    components: Ints = field(default_factory=lambda: np.zeros(1, int))
    scales: Floats = field(default_factory=lambda: np.full(1, np.nan))

    @property
    def own_std(self) -> Floats:
        """Return each reading's marginal standard deviation."""
        return np.sqrt(self.std**2 - self.replacing + np.square(self.shared).sum(axis=1))

    @property
    def called(self) -> np.ndarray:
        """Return their names, with the time where one name has several."""
        pairs = zip(self.names, self.times, self.series, strict=True)
        return np.array([f"{n} at time {t:.4g}" if s >= 0 else n for n, t, s in pairs], object)

    def each_series(self) -> list[Ints]:
        """Return the readings of each series that has several, in the order of time."""
        order = np.lexsort((self.times, self.series))
        order = order[self.series[order] >= 0]
        every = np.split(order, np.flatnonzero(np.diff(self.series[order])) + 1)
        return [each for each in every if len(each) > 1]

    def spreads(self) -> Floats:
        """Return the std of all readings of the same component in the same state, errors included.

        Where they are too few for that, it is their root mean square.
        """
        found = np.full(len(self), np.nan)
        for state, component in np.unique(np.c_[self.states, self.components], axis=0):
            own = (self.states == state) & (self.components == component) & (self.places >= 0)
            if own.any():
                values, errors = self.values[own], np.median(self.std[own] ** 2)
                spread, size = np.sqrt(errors + np.array([values.var(), np.mean(values**2)]))
                found[own] = (spread if own.sum() > 2 and spread > 1e-9 * size else size) or np.nan
        return found

    def numbered(self) -> "Readings":
        """Return the readings for a model that predicts just these, in this order."""
        return replace(self, rows=np.arange(len(self)))


def meant_by_log_k(names: Collection[str]) -> str:
    """Return the field that `log_k` stands for: the one of that name, or else the first."""
    return "log_k" if "log_k" in names else next(iter(names))
