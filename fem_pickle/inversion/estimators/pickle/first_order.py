"""First-order responses of the readings stand in for solves, where those cost too much.

Everything here is collective.
"""

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.ckle import Expansion
from fem_pickle.fields.joint import JointGaussian
from fem_pickle.inversion.descent.data_covariance import covariance_at
from fem_pickle.inversion.descent.gaussian_map import error_variances
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.problem import InverseProblem
from fem_pickle.numerics.random_streams import generator

# So many draws give the variance of a reading to about a third.
_DRAWS = 16
# A linearised model misses a reading by about this share of its scale.
_LINEARISATION_ERROR = 0.1


def leading_scalars(point: Linearisation, count: int, seed: int) -> Floats:
    """Return up to `count` orthonormal combinations of the scalar parameters, as a local stack.

    The scalars are independent and standard normal, so any orthonormal basis expands them. This
    one spans what the readings depend on most: it is the randomised range of Jᵀ, with each
    reading in units of its scale (Halko, Martinsson and Tropp, SIAM Review 53, 2011).
    """
    partition, cells = point.problem.partition, len(point.problem.cells)
    mixes = generator(seed, "scalar terms").standard_normal((count, len(point.predicted)))
    rows = point.vjps(mixes / point.problem.scales(point.states))
    rows[:, partition.cells < cells] = 0
    values, vectors = partition.comm.bcast(np.linalg.eigh(partition.sum(rows @ rows.T)))
    kept = values > 1e-8 * values[-1]
    combined = (vectors[:, kept] / np.sqrt(values[kept])).T @ rows
    # The signs of eigenvectors would hang on round-off.
    return combined * np.copysign(1, vectors[0, kept])[:, None]


def coefficients_of(problem: InverseProblem, expansion: Expansion, local: Floats) -> Floats:
    """Return the coefficients ξ that project a local stack of departures on the modes."""
    weighted = local * problem.partition.own(problem.parameters.weights)
    return problem.partition.sum(weighted @ expansion.modes.T) / expansion.eigenvalues


def cut_variances(
    point: Linearisation, prior: JointGaussian, expansion: Expansion, seed: int
) -> Floats:
    """Return the error variance that stands, in each reading, for the terms that were cut.

    It is a Monte Carlo estimate of `unresolved_variances`, whose cost does not grow with the
    readings. The readings of a series share that error, so each takes it as many times over.
    """
    problem, draws = point.problem, prior.draw(seed, "cut terms", range(_DRAWS))
    draws -= coefficients_of(problem, expansion, draws) @ expansion.modes
    variances = np.square(point.jvps(draws)).mean(axis=0)
    for series in problem.readings.each_series():
        variances[series] *= len(series)
    return variances


def linearised_minimum(
    point: Linearisation, prior: JointGaussian, field: Expansion
) -> tuple[Floats, Floats]:
    """Return the field's ξ and the scalars, for a residual linearised at the prior mean.

    The residual then vanishes at u's first-order response, so no state need be kept. What remains
    is the posterior mean of ξ in a linear model, ξ = Ψ Jᵀ S⁻¹ (readings − predicted), where
    S = J C Jᵀ + R includes the terms that were cut.
    """
    problem = point.problem
    variances = error_variances(problem, problem.scales(point.states), _LINEARISATION_ERROR)
    covariance = covariance_at(point, prior, variances)
    weights = covariance.representer_weights(problem.readings.values, variances)
    in_cells, scalars = problem.parameters.split(weights)
    cells = problem.cells.partition
    return cells.sum(field.modes @ cells.own(in_cells)), scalars
