"""Compare the heads computed here with those in MODFLOW's own binary head file."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.models.modflow.forward import Solution
from fem_pickle.models.modflow.inputs import Inputs

_HEADER = np.dtype("<i4, <i4, <f8, <f8, S16, <i4, <i4, <i4")
_NO_HEAD = 1e29  # MODFLOW writes 1e30 in an inactive cell and -1e30 in a dry one
# A solver's own tolerance leaves differences below this share of the range of the heads.
_CLOSE = 5e-3


@dataclass(frozen=True)
class Agreement:
    """This is the result of comparing the heads at the ends of the stress periods.

    Attributes:
        sentence: The result in words, for the user.
        times: How many period ends were compared.
        largest: The largest absolute difference, or None if nothing could be compared.
    """

    file: str
    sentence: str
    agrees: bool = False
    times: int = 0
    largest: float | None = None
    rms: float | None = None


def compare_heads(path: Path, inputs: Inputs, solution: Solution) -> Agreement:
    """Compare a solution with the head file at `path`, on one rank."""
    again = "Run MODFLOW on the model again"
    try:
        saved = ends_of_periods(path, inputs)
    except (OSError, ValueError) as error:
        return Agreement(str(path), f"{path} could not be compared: {error}. {again}.")
    if not saved:
        return Agreement(
            str(path),
            f"{path} could not be compared: it holds the end of no stress period. Add SAVE HEAD "
            f"LAST to the output control. {again}.",
        )
    layout, periods = inputs.layout, list(saved)
    theirs, ours = np.array(list(saved.values())), solution.heads[periods]
    gaps = np.nan_to_num(np.abs(theirs - ours))
    # Under NEWTON the head of a drained cell is poorly determined, and hardly affects any flow.
    is_drained = inputs.aquifer.is_convertible & (np.maximum(theirs, ours) < layout.bottom)
    gaps[is_drained] = 0
    row, cell = divmod(int(gaps.argmax()), gaps.shape[1])
    largest, rms = float(gaps.max()), float(np.sqrt(np.mean(gaps[~is_drained] ** 2)))
    sentence = (
        f"At {len(periods)} time(s) the heads lie within {largest:.2g} of those in {path.name}, "
        f"and {rms:.2g} RMS."
    )
    agrees = largest <= _CLOSE * float(np.nanmax(ours) - np.nanmin(ours)) + 1e-6
    if not agrees:
        where = f"{layout.describe(layout.nodes[cell])}, in period {periods[row] + 1}"
        sentence += f" They differ most at {where}."
    if dry := int((np.isnan(theirs) != np.isnan(ours)).any(axis=0).sum()):
        sentence, agrees = f"{sentence} {dry:,} cell(s) are dry in only one of the two.", False
    if not agrees:
        sentence += (
            f" {again}, with a tighter OUTER_DVCLOSE. If the difference stays, the calibrated "
            "simulation will not give the estimate's heads either."
        )
    return Agreement(str(path), sentence, agrees, len(periods), largest, rms)


def ends_of_periods(path: Path, inputs: Inputs) -> dict[int, Floats]:
    """Read the heads of the active cells at the end of each saved period, by period from 0.

    Each record of the file is a header and one layer's heads in double precision. Dry cells get
    NaN. Raises ValueError if the file does not match the model.
    """
    layout, timing, places = inputs.layout, inputs.timing, len(inputs.layout.centres)
    record = np.dtype([("header", _HEADER), ("heads", "<f8", places)])
    if (size := path.stat().st_size) == 0 or size % (record.itemsize * layout.shape[0]):
        raise ValueError("it is cut short, or of another grid")
    records = np.memmap(path, record, "r").reshape(-1, layout.shape[0])
    counts, found = np.bincount(timing.periods), {}
    for layers in records:
        step, period, _, time, name, columns, rows, _ = layers["header"][0].tolist()
        if b"HEAD" not in name.upper() or columns * rows != places:
            raise ValueError("it holds no heads of this grid")
        if 0 < period <= len(counts) and step == counts[period - 1]:
            if not np.isclose(time, timing.ends[timing.last_steps[period - 1]]):
                raise ValueError("its times are not the model's")
            heads = layers["heads"].ravel()[layout.nodes]
            found[period - 1] = np.where(np.abs(heads) < _NO_HEAD, heads, np.nan)
    return found
