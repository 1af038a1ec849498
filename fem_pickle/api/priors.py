"""The priors that a user states are bound to the problem's unknown fields. Collective."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError, list_names, suggest_name
from fem_pickle.fields.covariances.choice import DENSE_CELLS
from fem_pickle.fields.covariances.given import MatrixCovariance, given_kernel, stored
from fem_pickle.fields.covariances.operators import Covariance
from fem_pickle.fields.prior import BiLaplacian, OwnKernel, OwnMean, Prior
from fem_pickle.models.problem import Problem
from fem_pickle.models.spaces import Cells

type Priors = Prior | Mapping[str, Prior]

# The matrix of so many values takes 0.8 GB.
_MOST_FOR_A_FUNCTION = 10_000
# A covariance may miss symmetry and positivity by this share of its largest variance.
_ROUND_OFF = 1e-8


@dataclass(frozen=True)
class BoundPriors:
    """Bound priors hold numbers alone, with the user's own means and covariances beside them.

    Attributes:
        priors: One for each unknown field.
        trend: The means that vary, in all cells. A field that has one then has the mean 0.
        covariances: Each field's own covariance, or None.
    """

    priors: tuple[Prior, ...]
    trend: Floats | None
    covariances: tuple[Covariance | None, ...]


def first_prior(given: Priors) -> Prior:
    """Return the only prior, or the first of several."""
    priors = list(given.values()) if isinstance(given, Mapping) else [given]
    if not all(isinstance(each, Prior) for each in priors):
        raise InputError("Give the prior as fp.Prior(...), or as a dictionary of those by field.")
    return priors[0] if priors else Prior()


def adapted_priors(problem: Problem, given: Priors) -> tuple[Problem, Priors]:
    """Return the problem and the priors of its parameters: see `Problem.with_prior`."""
    physics, prior = problem.with_prior(first_prior(given))
    if len(physics.field_names) > 1:
        return physics, given
    return physics, dict.fromkeys(given, prior) if isinstance(given, Mapping) else prior


def typical_mean(problem: Problem, given: Priors) -> float | None:
    """Return the given mean of a problem's only field as one number, to which a model may adapt."""
    prior = first_prior(given)
    if len(problem.field_names) > 1:
        return None
    if isinstance(prior.mean, OwnMean):
        return float(_mean(problem, problem.field_names[0], prior.mean).mean())
    return prior.mean


def bind_priors(problem: Problem, cells: Cells, given: Priors) -> BoundPriors:
    """Return the priors in the order of the fields. One prior serves all, each fitted by itself."""
    fields = cells.unknown_fields
    names = [each.name for each in fields]
    by_name = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    for name in (each for each in by_name if each not in names):
        raise InputError(f"prior: the problem has no field '{name}'. {suggest_name(name, names)}")
    priors, trend, covariances = [], np.zeros(len(cells)), list[Covariance | None]()
    for field in fields:
        prior, update = by_name.get(field.name, Prior()), dict[str, Any]()
        label = f"The prior of {field.name}"
        if len(fields) > 1 and (prior.facies or prior.analogue or prior.varying_std is True):
            raise InputError(
                f"{label}: facies, an analogue and a varying std need a problem with one unknown "
                f"field, and this has {list_names(names)}. Remove that setting."
            )
        if isinstance(prior.mean, OwnMean):
            trend[field.entries] = _mean(problem, field.name, prior.mean)[field.entries]
            update["mean"] = 0.0
        covariances.append(
            own := _covariance(problem, cells.centroids[field.entries], prior.kernel, label)
        )
        is_plain = prior.length is None and not (prior.facies or prior.analogue)
        if own is not None:
            update |= {"kernel": "given", "std": float(f"{own.kernel.std:.6g}"), "length": 1.0}
        elif prior.kernel == "white" or (field.is_zoned and prior.kernel == "auto" and is_plain):
            update |= {"kernel": "white", "length": 1.0}
        priors.append(prior.model_copy(update=update))
    has_trend = any(isinstance(each.mean, OwnMean) for each in by_name.values())
    return BoundPriors(tuple(priors), trend if has_trend else None, tuple(covariances))


def _mean(problem: Problem, name: str, mean: OwnMean) -> Floats:
    """Return a field's mean that varies, as values of all fields, of which the others are zero."""
    try:
        return problem.field_values(dict.fromkeys(problem.field_names, 0.0) | {name: mean.value})
    except InputError as error:
        raise InputError(f"The prior of {name} has a mean that does not fit. {error}") from None


def _covariance(problem: Problem, points: Floats, kernel: Any, label: str) -> Covariance | None:
    """Return the covariance of a kernel of the user's own, or None for a named family."""
    if isinstance(kernel, BiLaplacian):
        from fem_pickle.models.spde import bilaplacian_covariance

        found = bilaplacian_covariance(problem, points, kernel, label)
        return stored(found) if len(points) <= DENSE_CELLS else found
    if not isinstance(kernel, OwnKernel):
        return None
    if len(points) > _MOST_FOR_A_FUNCTION:
        raise InputError(
            f"{label}: a kernel of your own is stored as a matrix, for up to "
            f"{_MOST_FOR_A_FUNCTION:,} values, and this field has {len(points):,}. Name a family, "
            "or use fp.BiLaplacian."
        )
    matrix = kernel.matrix(points, label)
    largest = np.abs(matrix.diagonal()).max()
    try:
        if np.abs(matrix - matrix.T).max() > _ROUND_OFF * largest or matrix.diagonal().min() <= 0:
            raise np.linalg.LinAlgError
        matrix = (matrix + matrix.T) / 2 + _ROUND_OFF * largest * np.eye(len(points))
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError(
            f"{label}: the kernel's matrix is not symmetric and positive definite, so it is no "
            "covariance. Check its formula."
        ) from None
    return MatrixCovariance(given_kernel(matrix.diagonal()), points, matrix)
