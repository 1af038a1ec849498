"""PICKLE has these settings, and takes its default sizes from the case."""

from dataclasses import dataclass, replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from fem_pickle.base.errors import InputError
from fem_pickle.base.settings import Auto, Settings
from fem_pickle.fields.covariances.choice import DENSE_CELLS
from fem_pickle.inversion.descent.data_covariance import MANY
from fem_pickle.inversion.estimators.members import require, require_levels, require_members
from fem_pickle.inversion.estimators.pickle.strong_form import check_strong_form
from fem_pickle.inversion.problem import InverseProblem
from fem_pickle.inversion.store import Store
from fem_pickle.models.interface import HasResidual
from fem_pickle.numerics.eigen.truncation import Truncation

_DEFAULT_RTOL = 1e-5
# Before a refinement, an expansion holds about so many values of u, within these counts of terms.
_VALUES, _TERMS = 2e6, (24, 100)
# A value of a costly model counts so many times over.
_COSTLY = 10
# If the terms would hold more values than this, u is not expanded.
MOST_VALUES = 5_000_000
# At full size, where the scalars' terms would move more values of u than this, they share a few.
_MOST_SCALAR_VALUES, _SCALAR_TERMS = 5e7, 100


class Pickle(Settings):
    """PICKLE fits conditional Karhunen-Loève expansions of log_k and u to the PDE.

    Attributes:
        n_xi: Terms in the expansion of log_k.
        n_eta: Terms in the expansion of u.
        rtol: For an expansion with no count, the share of its variance that may be left out.
        atol: Likewise, as an integral of the variance over the domain.
        ensemble: Members behind u's covariance.
        covariance: "shrinkage" blends a small ensemble with the first-order "moments".
            "multilevel" solves most members on coarser grids.
        gamma: The weight of the coefficients against the residual, in the paper's convention.
        residual: "plain" is each cell's flux balance. "solved" multiplies it by the inverse of the
            kriged field's matrix, which puts it in units of u. "strong" is the differential
            equation itself at collocation points, for a box and a smooth kernel.
        subsample: Keep every n-th residual in each direction.
        refine: Finish against the exact PDE.
        max_steps: Gauss-Newton steps in a stage before the run counts as not converged.
    """

    n_xi: PositiveInt | None = None
    n_eta: PositiveInt | None = None
    rtol: Annotated[float, Field(gt=0, lt=1)] | None = None
    atol: PositiveFloat | None = None
    ensemble: Annotated[int, Field(ge=2)] | None = None
    covariance: Literal["ensemble", "shrinkage", "moments", "multilevel"] = "ensemble"
    gamma: PositiveFloat | Auto = "auto"
    residual: Literal["auto", "plain", "solved", "strong"] = "auto"
    subsample: PositiveInt = 1
    refine: bool = True
    max_steps: PositiveInt = 200


def only_starts_refinement(
    problem: InverseProblem, settings: Pickle, store: Store | None = None
) -> bool:
    """Return whether PICKLE may choose small sizes, as nothing asks for its full ones.

    Facies need the full size, with its continuation to a steep link.
    """
    is_sized = settings.model_dump(exclude_defaults=True, exclude={"max_steps"})
    is_given = problem.ensemble is not None or (store and store.load("sizes"))
    return not (is_sized or is_given or problem.prior.facies)


@dataclass(frozen=True)
class Sizes:
    """The sizes limit the two expansions, the ensemble, and the members that calibrate γ.

    Attributes:
        covariance: As in `Pickle`.
        scalars: The most terms for the scalar parameters, or None for a term each.
        is_rough: Whether first-order responses stand for the spare members too, and the minimum is
            found only roughly.
    """

    log_k: Truncation
    u: Truncation
    members: int
    spare_members: int
    covariance: str
    scalars: int | None = None
    is_rough: bool = False


def sizes_before_refinement(problem: InverseProblem) -> Sizes:
    """Return sizes at which PICKLE costs a fraction of the run that it is part of.

    The terms fall as u has more values, over all states that are read and all their time steps.
    Members are solved only where they come in cheap batches. One of a costly model takes as long as
    a Gauss-Newton step, so a dozen would outweigh the refinement.
    """
    whole = problem.model.all_at_once()
    is_costly = require(whole, HasResidual, "pickle").is_costly
    values = len(np.unique(problem.readings.states)) * whole.states.shape[1]
    terms = int(np.clip(_VALUES / values / (_COSTLY if is_costly else 1), *_TERMS))
    members = 0 if is_costly else 8 * round(0.08 * terms)
    # The residual's derivative by the scalar parameters may be dense.
    fits = values * (terms + len(problem.parameters.scalars)) <= MOST_VALUES
    is_rough = is_costly or terms < _TERMS[1] or len(problem.readings) > MANY
    return Sizes(
        Truncation(terms, _DEFAULT_RTOL, accuracy=2e-2) if is_rough else Truncation(terms),
        Truncation(round(0.6 * terms) if fits else 0),
        members,
        8 if is_rough else members,
        "shrinkage" if members else "moments",
        terms // 2,
        is_rough,
    )


def choose_sizes(cells: int, wells: int, settings: Pickle, is_costly: bool = False) -> Sizes:
    """Return the sizes that were set, or defaults that keep the cost near linear in the cells."""
    most_xi = int(np.clip(500 * (2500 / cells) ** 0.25, 100, 500))
    most_eta = min(most_xi, 150 if is_costly else 300)

    def truncation(count: int | None, most: int) -> Truncation:
        if count is not None:
            return Truncation(count)
        if settings.rtol or settings.atol:
            return Truncation(None, settings.rtol, settings.atol)
        return Truncation(most, _DEFAULT_RTOL)

    needed = 2 * (min(wells, MANY) + min(settings.n_eta or most_eta, cells))
    # Beyond the dense path the members are kept, and their cross product costs their square.
    usual = 5000 if cells <= DENSE_CELLS else int(min(2000, 5e7 / cells))
    members = settings.ensemble or max(needed, 0 if is_costly else usual)
    # γ is a mean over cells too, so few members will do.
    is_small = is_costly or members <= 64
    spare_members = int(np.clip(4e6 / cells, 64, 64 if is_small else 256))
    return Sizes(
        truncation(settings.n_xi, most_xi),
        truncation(settings.n_eta, most_eta),
        members,
        spare_members,
        settings.covariance,
    )


def sizes_for(problem: InverseProblem, settings: Pickle, store: Store | None = None) -> Sizes:
    """Return the sizes for a problem, or raise `InputError` if the ensemble is too small."""
    if settings.residual == "strong":
        check_strong_form(problem)
    whole = problem.model.all_at_once()
    is_costly = require(whole, HasResidual, "pickle").is_costly
    sizes = choose_sizes(len(problem.cells), len(problem.readings), settings, is_costly)
    values = len(np.unique(problem.readings.states)) * whole.states.shape[1]
    if values * len(problem.parameters.scalars) > _MOST_SCALAR_VALUES:
        sizes = replace(sizes, scalars=_SCALAR_TERMS)
    key = "pickle.ensemble"
    # The default follows the wells, which may have changed.
    if saved := store and store.load("sizes"):
        sizes = replace(sizes, members=saved["members"], scalars=saved.get("scalars"))
    if problem.ensemble is not None:
        sizes, key = replace(sizes, members=len(problem.ensemble)), "len(ensemble)"
        if settings.covariance == "moments":
            raise InputError("covariance = 'moments' would ignore the given ensemble. Drop one.")
    if settings.covariance == "multilevel":
        require_levels(problem)
    if settings.covariance in ("ensemble", "multilevel") and not only_starts_refinement(
        problem, settings, store
    ):
        require_members(
            sizes.members,
            min(len(problem.readings), MANY),
            key,
            ", or set pickle.covariance = 'shrinkage'",
        )
    return sizes
