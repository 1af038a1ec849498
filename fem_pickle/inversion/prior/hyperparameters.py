"""This module gives the hyperparameters their hyperpriors, and their first values."""

import math

import numpy as np

from fem_pickle.fields.fitting import STD_BOUNDS
from fem_pickle.inversion.descent.gaussian_map import EXACT
from fem_pickle.inversion.prior.evidence import (
    DRIFT,
    ERRORS,
    FLOW_ERROR,
    LINEARISATION,
    READING_ERROR,
    SAMPLE_ERROR,
    WITHIN_CELL,
    Hyperparameters,
    Range,
)
from fem_pickle.inversion.prior.start import Start

# A choice between two forms of the model needs this log Bayes factor for each parameter it adds.
MIN_LOG_BAYES_FACTOR = 3.0
# Where the errors are given, the linearisation may always err by this share of the scales.
LINEARISATION_IF_GIVEN = 3e-3
# Beside sharp edges, the soft link of facies misfits exact readings by so many times its usual.
_BLUR = 10
# With no sample of log_k, a larger std would only stand in for physics that the model lacks,
# and would predict erratically between wells that no test has linked.
_LARGEST_UNSAMPLED_STD = 2.5


def hyperpriors(start: Start, field: int, floor: float = 0.0) -> dict[str, Range]:
    """Return the bounds and the hyperprior of each hyperparameter, on its logarithmic scale.

    The kernel's are those of one unknown field. `floor` is the share of their scales to which the
    readings have been fitted so far.
    """

    def log_normal(lower: float, median: float, upper: float, width: float = math.inf) -> Range:
        return Range(math.log(lower), math.log(upper), math.log(median), width)

    problem, own, blur = (
        start.problem,
        start.problem.fields[field],
        start.conditioned.link.model_error,
    )
    size, least, std = own.cells.diameter, max(EXACT, blur), start.kernels[0].std
    unit, first_unit = own.unit, problem.fields[0].unit
    cell = float(np.median(own.cells.volumes ** (1 / own.cells.dim)))
    largest_std = STD_BOUNDS[1] if len(own.log_k) or unit != 1 else _LARGEST_UNSAMPLED_STD
    # An estimate that is drawn out one way calls for more of the same, the more so at a large std.
    is_stated = own.prior.anisotropic is True or own.prior.angle is not None
    anisotropy = Range(
        -1.7, 1.7, width=1.0 if is_stated else 0.4 / math.hypot(1, start.kernels[field].std / unit)
    )
    # A loose estimate leaves errors of linearisation, which prove nothing about the data.
    loosest = max(floor / 2, _BLUR * blur, EXACT if problem.fits_errors else LINEARISATION_IF_GIVEN)
    return {
        "std": log_normal(STD_BOUNDS[0] * unit, unit, largest_std * unit, 1.0),
        "length": log_normal(min(cell, size / 10), size / 6, 2 * size, 1.0),
        "stretch": anisotropy,
        "shear": anisotropy,
        "height": Range(-5.0, 2.0, width=2.0),
        "nugget": log_normal(1e-8, 1.0, STD_BOUNDS[1] ** 2),
        READING_ERROR: log_normal(least, 3e-3, 1e4, 2.0),
        FLOW_ERROR: log_normal(least, 3e-3, 1e4, 2.0),
        DRIFT: log_normal(least, 3e-3, 1e4, 2.0),
        WITHIN_CELL: log_normal(1e-4, 0.1 * std / first_unit, 3.0, 0.7),
        SAMPLE_ERROR: log_normal(1e-4 * first_unit, 0.15 * std, 2 * std, 0.4),
        LINEARISATION: log_normal(least, 2e-3, loosest),
    }


def first_guess(start: Start, field: int) -> Hyperparameters:
    """Return a field's first hyperparameters, with those free that the user leaves open."""
    prior, readings, dim = (
        start.problem.fields[field].prior,
        start.problem.readings,
        start.problem.cells.dim,
    )
    kernel, ranges = start.kernels[field], hyperpriors(start, field)
    logs = np.log(np.broadcast_to(kernel.lengths, dim))
    length, nugget = float(logs[:2].mean()), max(kernel.nugget, 1e-3 * (prior.nugget == "auto"))
    values = {
        "std": math.log(kernel.std),
        "length": length,
        "stretch": float(logs[0] - length),
        "shear": 0.0,
        "height": float(logs[2] - length) if dim == 3 else 0.0,
        "nugget": math.log(nugget) if nugget else -math.inf,
    }
    is_anisotropic = prior.length is None and prior.anisotropic is not False
    is_open = {
        "std": prior.std is None,
        "length": prior.length is None,
        "stretch": is_anisotropic and dim > 1,
        "shear": is_anisotropic and dim > 1 and prior.angle is None,
        "height": is_anisotropic and dim > 2,
        "nugget": prior.nugget == "auto",
    }
    applies = {
        READING_ERROR: (readings.places >= 0).any(),
        WITHIN_CELL: (readings.places >= 0).any(),
        FLOW_ERROR: (readings.places < 0).any(),
        DRIFT: bool(readings.each_series()),
        SAMPLE_ERROR: start.fits_sample_errors,
        LINEARISATION: len(readings) > 0,
    }
    return Hyperparameters(
        kernel.family,
        values | {name: ranges[name].centre for name in applies if applies[name]},
        tuple(name for name in is_open if is_open[name]),
        kernel.angle,
        ERRORS if start.problem.fits_errors else (LINEARISATION,),
    )
