"""A `Ckle` is a conditional Karhunen-Loève expansion, for the user's own algorithms."""

from collections.abc import Callable, Mapping
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fem_pickle.api.posing import first_level, posed
from fem_pickle.api.priors import Priors, adapted_priors, typical_mean
from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.fields.ckle import expand
from fem_pickle.fields.links import Link
from fem_pickle.inversion.estimators.kriging import Kriging
from fem_pickle.inversion.journal import Journal
from fem_pickle.inversion.memory import require_memory
from fem_pickle.inversion.plan import RunPlan
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.prior.selection import check_prior, resolve_prior
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.models.binding.observations import bind
from fem_pickle.models.observations.data import Observations, Readings, Samples
from fem_pickle.models.problem import Problem
from fem_pickle.numerics.cores import using_cores
from fem_pickle.numerics.eigen.truncation import Truncation
from fem_pickle.numerics.machine import memory_per_rank
from fem_pickle.numerics.random_streams import member_normals
from fem_pickle.numerics.ranks import ending_all_ranks


class Ckle:
    """This is the conditional Karhunen-Loève expansion of a field: `mean + xi @ modes`.

    With C the covariance given the samples and V the diagonal matrix of `weights`, the
    eigenfunctions solve C V φ = λ φ, with φᵀ V φ = 1. A mode is √λ φ, so it already has its size.
    For a standard normal xi the field then has the covariance `modes.T @ modes`, which is C but
    for the terms that were cut. Making an expansion is collective. Its arrays are whole on every
    rank, and using it is not collective.

    Args:
        prior: Whatever it leaves open is fitted to the samples. Several fields take a dictionary.
        samples: Of log_k, with their errors as stated; or of several fields, by name; or None.
        terms: How many to keep, but no more than there are cells. Any beyond the rank of C are 0.

    Attributes:
        mean: The mean given the samples, of shape (cells,), in the order of `problem.values`.
        modes: Of shape (terms, cells).
        eigenvalues: λ, in descending order. Each is the integral of its mode's square.
        weights: The size of each cell, or the size that a node stands for.
        points: Where the values lie.
        left_out: The share of the variance's integral that the cut terms hold.
        entries: The indices of each field's values, by name. Several fields share one expansion.
        prior: The prior's settings with the fitted values filled in, as a summary has them.
        warnings: They say what the samples left undetermined.
    """

    mean: Floats
    modes: Floats
    eigenvalues: Floats
    weights: Floats
    points: Floats
    left_out: float
    entries: dict[str, Any]
    prior: dict[str, Any]
    warnings: list[str]
    _link: Callable[[Floats], Floats] | None

    def __init__(
        self,
        problem: Problem,
        prior: Priors,
        samples: Samples | Mapping[str, Samples] | None = None,
        terms: int = 100,
    ) -> None:
        _require_count(terms, "terms", 1)
        context = RunContext(journal=Journal())
        with ending_all_ranks(problem.comm), using_cores(problem.comm):
            stated = _posed(problem, prior, samples, context)
            cells, terms = stated.cells, min(int(terms), len(stated.cells))
            # The eigensolver's basis and the gathered modes take about four times the result.
            if (most := int(memory_per_rank(problem.comm) / 32 / len(cells))) < terms:
                raise InputError(
                    f"terms = {terms:,} does not fit in memory. Give {most:,} at most."
                )
            conditioned = resolve_prior(stated, context, use_u=False)
            found = expand(conditioned.field, cells.volumes, Truncation(terms))
            modes = cells.partition.gather(found.modes)
        rows = 0, terms - len(found)
        self._hold_field(problem, stated, conditioned, np.pad(modes, (rows, (0, 0))))
        self.eigenvalues, self.left_out = np.pad(found.eigenvalues, rows), found.left_out
        self.warnings = context.journal.warnings

    @classmethod
    def _of(cls, **attributes: Any) -> Self:
        """Return an expansion that was computed elsewhere."""
        made = cls.__new__(cls)
        vars(made).update({"entries": {}, "prior": {}, "warnings": [], "_link": None} | attributes)
        return made

    def _hold_field(
        self, problem: Problem, stated: InverseProblem, prior: ConditionedPrior, modes: Floats
    ) -> None:
        """Keep the modes of a conditioned prior, with its mean and its cells."""
        cells, link = stated.cells, prior.link
        self.mean, self.modes = prior.field.mean + problem.base_log_k, modes
        self.weights, self.entries = cells.volumes.copy(), cells.entries_by_name
        self.points = np.array(problem.from_prior(cells.centroids, np.arange(len(cells))))
        self.prior = dict(prior.resolved)
        self._link = None if link.is_linear else partial(_facies, link, stated.log_k)

    def __repr__(self) -> str:
        return (
            f"<Ckle of {self.mean.size:,} values in {len(self.modes):,} terms, which leave out "
            f"{100 * self.left_out:.2g}% of the variance>"
        )

    def __call__(self, xi: ArrayLike) -> Floats:
        """Return `mean + xi @ modes`, for xi of shape (terms,) or (count, terms).

        With facies that sum is the latent field, and each cell gets the facies of its sign.
        """
        field = self.mean + np.tensordot(coefficients(xi, len(self.modes), "xi"), self.modes, 1)
        return field if self._link is None else self._link(field)

    def draw(self, count: int, *, seed: int = 0) -> Floats:
        """Return fields for standard normal xi, of shape (count, cells). A seed repeats its own."""
        _require_count(count, "count", 1)
        _require_count(seed, "seed", 0)
        return self(member_normals(seed, "ensemble", slice(0, count), len(self.modes)))


def coefficients(given: ArrayLike, terms: int, name: str) -> Floats:
    """Return the user's coefficients as an array whose last index runs over the terms."""
    found = np.asarray(given, float)
    if found.shape[-1:] != (terms,) or not np.isfinite(found).all():
        raise InputError(
            f"{name} has the shape {found.shape}. Give {terms} finite numbers, one for each term."
        )
    return found


def _posed(problem: Problem, prior: Priors, samples: Any, context: RunContext) -> InverseProblem:
    """Return the problem with the samples of its fields, and no readings."""
    by_name = samples if isinstance(samples, Mapping) else {}
    first = None if isinstance(samples, Mapping) else samples
    if not all(isinstance(each, Samples | None) for each in (first, *by_name.values())):
        raise InputError(
            "Give the samples as fp.Samples(points, values), as a dictionary of those by field, or "
            "as None."
        )
    physics, priors = adapted_priors(problem, prior)
    level = first_level(typical_mean(physics, prior))
    bound = bind(physics, Observations(first, fields=by_name, errors="given"), level)
    context.journal.warn(*bound.notes)
    stated = check_prior(posed(physics, bound, priors, context.journal), context)
    require_memory(RunPlan(Kriging()).demand(stated), problem.comm)
    return stated


def _facies(link: Link, samples: Readings, latent: Floats) -> Floats:
    def decide(one: Floats) -> Floats:
        return link.decide(one, None, samples.places, samples.values).log_k

    return np.apply_along_axis(decide, -1, latent)


def _require_count(given: object, name: str, least: int) -> None:
    if isinstance(given, bool) or not isinstance(given, Integral) or int(given) < least:
        raise InputError(f"{name} = {given!r}: give a whole number from {least}.")
