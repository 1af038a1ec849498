"""PICKLE finds the coefficients ξ and η of two expansions that minimise the PDE's residual.

`preparation.py` expands log_k, solves the ensemble and expands u. Here u is conditioned on the
readings, the objective is minimised, and the refinement starts from the result.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import SolveError
from fem_pickle.fields.ckle import Expansion
from fem_pickle.fields.links import Link
from fem_pickle.inversion.descent.continuation import Stage, continue_through
from fem_pickle.inversion.descent.gaussian_map import GaussianMap, Search, error_variances
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.estimators import ckle_map
from fem_pickle.inversion.estimators.pickle import first_order
from fem_pickle.inversion.estimators.pickle.objective import PickleObjective
from fem_pickle.inversion.estimators.pickle.preparation import (
    Preparation,
    expand_field,
    prepare,
)
from fem_pickle.inversion.estimators.pickle.randomised import RandomisedPickle
from fem_pickle.inversion.estimators.pickle.residuals import Weighting
from fem_pickle.inversion.estimators.pickle.settings import (
    Pickle,
    Sizes,
    only_starts_refinement,
    sizes_before_refinement,
    sizes_for,
)
from fem_pickle.inversion.estimators.pickle.solution import PickleSolution
from fem_pickle.inversion.posterior.fit import Fit, fit_of_latent, fit_off_centre
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.inversion.store import Prefixed, Record

_ROUGH_STEPS = 8


def estimate(
    problem: InverseProblem, context: RunContext, prior: ConditionedPrior, settings: Pickle
) -> Fit:
    """Return PICKLE's estimate, or with `refine` the MAP estimate that follows it."""
    rival = prior.initial_weights
    if only_starts_refinement(problem, settings, context.store):
        first, weights = _before_refinement(problem, context, prior, settings)
        rival = 0 * weights if rival is None else rival
    else:
        sizes = sizes_for(problem, settings, context.store)
        first, weights = _unrefined(problem, context, prior, settings, sizes)
    if not settings.refine:
        if (left_out := first.details["left_out"]["log_k"]) > 0.3:
            context.journal.warn(
                f"The {first.details['n_xi']} terms of log_k leave out {left_out:.0%} of its "
                "variance, so this may be worse than kriging. Raise pickle.n_xi, or refine."
            )
        # Members start near the estimate, and would keep its edges of facies.
        if prior.link.is_linear:
            first.sampler = partial(RandomisedPickle, first.pickle)
        return first
    first.cost = {
        "seconds": context.journal.elapsed(),
        "pde_solves": sum(context.journal.solves.values()),
    }
    start, is_solvable = "pickle", True
    if rival is not None:
        of_rival, of_pickle = _objectives(problem, context, prior, rival, weights)
        is_solvable = of_pickle < math.inf
        if of_rival <= of_pickle:
            start, weights = "prior", rival
    fit = ckle_map.refine(problem, context, prior, weights, settings.max_steps, "refinement")
    # A field for which the model has no solution cannot be reported.
    fit.unrefined, fit.spectra = first if is_solvable else None, first.spectra
    fit.history = first.history | fit.history
    refinement = {"refinement_start": start, "refinement_steps": fit.details.pop("steps")}
    fit.details = first.details | refinement | fit.details
    return fit


def _unrefined(
    problem: InverseProblem,
    context: RunContext,
    prior: ConditionedPrior,
    settings: Pickle,
    sizes: Sizes,
) -> tuple[Fit, Floats]:
    """Return PICKLE's own estimate, and its representer weights for the refinement."""
    parts = prepare(problem, context, prior, settings, sizes)
    with context.journal.stage("pickle"):
        solution = PickleSolution.at_means(problem, prior, parts)
        expansions = solution.expansions()
        minimum = continue_through(
            problem.comm,
            context,
            lambda setting, held=expansions: PickleObjective(held, *setting),  # type: ignore[misc]
            solution.x,
            _stages(prior.link, parts, settings.max_steps, sizes.is_rough),
            saved_as="pickle",
        )
        solution, details = replace(solution, x=minimum.x), parts.details
        del expansions, parts
        latent, states = solution.latent_at(solution.xi), np.full(problem.states.shape, np.nan)
        if solution.problem is problem:
            states[solution.states] = solution.u_at(solution.eta)

    if settings.refine:
        fit = fit_of_latent(problem, prior.link, latent)
    else:
        with context.journal.stage("uncertainty"):
            fit = fit_off_centre(problem, context, prior, latent, states)
    fit.u, fit.pickle = states, solution
    fit.converged, fit.history = minimum.converged, {"pickle": minimum.history}
    fit.details = details | {"steps": len(minimum.history)}
    fit.spectra = {
        "log_k": _shares(solution.latent)[: details["n_xi"]],
        "u": _shares(solution.u),
    }
    return fit, _representer_weights(problem, solution.latent, solution.xi)


def _stages(
    link: Link, parts: Preparation, most_steps: int, is_rough: bool
) -> list[Stage[tuple[Link, Weighting]]]:
    """Return the continuation's stages: the residual's weight rises, and then the link steepens."""
    if is_rough:
        return [Stage((link, parts.weighting), 1.0, min(most_steps, _ROUGH_STEPS), 0.05)]
    links = link.continuation()
    *early, last = [(links[0], each) for each in parts.looser] + [
        (each, parts.weighting) for each in links
    ]
    final = Stage(last, 0.1, most_steps, 1e-4 if len(links) > 1 else 1e-6)
    return [*(Stage(setting, 0.1, 30, 1e-3) for setting in early), final]


def _before_refinement(
    problem: InverseProblem, context: RunContext, prior: ConditionedPrior, settings: Pickle
) -> tuple[Fit, Floats]:
    """Return `_unrefined` at the sizes that the problem's cost allows.

    Where u is too large to expand, or a solve fails, the residual is linearised.
    """
    # The prefix is needed: a stored "sizes" record would make a resumed run full-size.
    context = replace(context, store=Prefixed(context.store, "small-"))
    sizes = sizes_before_refinement(problem)
    if sizes.u.count:
        with suppress(SolveError):
            return _unrefined(problem, context, prior, settings, sizes)
    return _linearised(problem, context, prior, sizes)


def _linearised(
    problem: InverseProblem, context: RunContext, prior: ConditionedPrior, sizes: Sizes
) -> tuple[Fit, Floats]:
    """Return `_unrefined` for the residual linearised at the prior mean, with no expansion of u."""
    field, cells = expand_field(problem, context, prior, sizes), problem.cells
    with context.journal.stage("pickle"):
        point = Linearisation(problem, prior.link, prior.gaussian.mean)
        xi, scalars = first_order.linearised_minimum(point, prior.gaussian, field)
    change = np.r_[cells.partition.gather(xi @ field.modes), scalars]
    fit = fit_of_latent(problem, prior.link, prior.gaussian.mean + change)
    fit.spectra = {"log_k": _shares(field)}
    fit.details = {
        "n_xi": len(field),
        "scalar_terms": len(scalars),
        "n_eta": 0,
        "left_out": {"log_k": field.left_out},
        "ensemble": 0,
        "covariance": "moments",
        "residual": "linearised",
        "steps": 0,
    }
    in_cells = cells.volumes * cells.partition.gather((xi / field.eigenvalues) @ field.modes)
    return fit, np.r_[in_cells, scalars]


def _objectives(
    problem: InverseProblem, context: RunContext, prior: ConditionedPrior, *starts: Floats
) -> Floats:
    """Return the negative log posterior at each of some representer weights, or ∞ if unsolvable."""

    def compute() -> Record:
        variances = error_variances(problem, prior.scales(problem), prior.least_error)
        whole, of_whole = prior.with_residual(problem)
        objective = GaussianMap(Search(whole, of_whole.gaussian, prior.link), variances)
        values = np.full(len(starts), math.inf)
        for index, weights in enumerate(starts):
            with suppress(SolveError), np.errstate(all="ignore"):
                values[index] = objective.value(
                    np.pad(weights, (0, len(whole.parameters) - len(weights)))
                )
        # A search that was saved without this record may have had other stages.
        if saved := context.store.load("refinement"):
            context.store.save("refinement", saved | {"stage": 0, "taken": 0})
        return {"values": problem.comm.bcast(np.where(np.isnan(values), math.inf, values))}

    with context.journal.stage("refinement"):
        return context.store.cached("starts", compute)["values"]


def _representer_weights(problem: InverseProblem, latent: Expansion, xi: Floats) -> Floats:
    """Return the representer weights a = C⁻¹ Ψ ξ.

    The modes Ψ are eigenvectors of the covariance C, so its inverse is known on them.
    """
    scaled = (xi / latent.eigenvalues) @ latent.modes
    return problem.parameters.weights * problem.partition.gather(scaled)


def _shares(expansion: Expansion) -> list[float]:
    """Return each term's share of the variance."""
    return (expansion.eigenvalues / expansion.total).tolist()
