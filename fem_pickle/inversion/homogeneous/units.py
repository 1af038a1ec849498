"""A field that enters the model linearly, such as a source or a start, is in units of its own.

The hyperpriors and the limits on a step suit a logarithm, which varies by about 1. So such a field
gets a typical size, in which those are measured. Everything here is collective.
"""

from contextlib import suppress

import numpy as np

from fem_pickle.base.errors import SolveError
from fem_pickle.inversion.problem import FieldProblem, InverseProblem

# A response is linear if its second difference is below this share of its first.
_LINEAR = 1e-6
# The hyperpriors are wide enough for a size within this factor of 1.
_NEAR_ONE = 3.0


def units_of_fields(problem: InverseProblem) -> tuple[float, ...]:
    """Return the typical size of each field's variation, which is 1 unless it enters linearly."""
    if not problem.cells.fields or len(problem.readings) == 0:
        return ()
    return problem.comm.bcast(tuple(_unit(problem, each) for each in problem.fields))


def _unit(problem: InverseProblem, field: FieldProblem) -> float:
    """Return the given std, or the size of a wave whose effect is as large as the misfit."""
    wave, cells = np.zeros(len(problem.parameters)), field.cells
    phases = (cells.centroids - cells.outline.min(axis=0)) @ np.sqrt([2, 3, 5][: cells.dim])
    wave[field.entries] = np.sqrt(2) * np.cos(2 * np.pi * phases / cells.diameter)
    with suppress(SolveError):
        typical = problem.parameters.join(problem.levels)
        at, once, twice = (problem.simulate(typical + n * wave) for n in range(3))
        scales = problem.scales(once.states)
        effect = np.linalg.norm((once.predicted - at.predicted) / scales)
        curvature = np.linalg.norm((twice.predicted - 2 * once.predicted + at.predicted) / scales)
        misfit = np.linalg.norm((problem.readings.values - at.predicted) / scales)
        if misfit > 0 and curvature < _LINEAR * effect:
            size = field.prior.std or float(f"{misfit / effect:.0e}")
            return 1.0 if 1 / _NEAR_ONE < size < _NEAR_ONE else size
    return 1.0
