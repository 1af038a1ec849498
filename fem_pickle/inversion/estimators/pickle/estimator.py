"""PICKLE finds the coefficients ξ and η of two expansions that minimise the PDE's residual."""

from dataclasses import replace

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.links import Link
from fem_pickle.inversion.descent.continuation import Stage, continue_through
from fem_pickle.inversion.estimators import ckle_map
from fem_pickle.inversion.estimators.members import require
from fem_pickle.inversion.estimators.pickle.objective import Expansions, PickleObjective
from fem_pickle.inversion.estimators.pickle.preparation import Preparation, prepare
from fem_pickle.inversion.estimators.pickle.residuals import Weighting
from fem_pickle.inversion.estimators.pickle.settings import (
    BEFORE_REFINEMENT,
    Pickle,
    is_sketched,
    only_starts_refinement,
)
from fem_pickle.inversion.estimators.pickle.sketch import representer_weights_of, sketch
from fem_pickle.inversion.posterior.fit import Fit, fit_of_latent, fit_off_centre
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.inversion.store import Prefixed
from fem_pickle.models.interface import HasResidual


def estimate(
    problem: InverseProblem, context: RunContext, prior: ConditionedPrior, settings: Pickle
) -> Fit:
    """Return PICKLE's estimate, or with `refine` the MAP estimate that starts from it."""
    if is_sketched(problem, settings, context.store):
        first, representer_weights = _sketched(problem, context, prior)
    elif only_starts_refinement(problem, settings, context.store):
        # The prefix is needed: a stored "sizes" record would make a resumed run full-size.
        own = replace(context, store=Prefixed(context.store, "small-"))
        small = Pickle.model_construct(
            settings.model_fields_set, **vars(settings) | BEFORE_REFINEMENT
        )
        first, representer_weights = _unrefined(problem, own, prior, small)
        first.details["covariance"] = small.covariance
    else:
        first, representer_weights = _unrefined(problem, context, prior, settings)
    if not settings.refine:
        if (left_out := first.details["left_out"]["log_k"]) > 0.3:
            context.journal.warn(
                f"The {first.details['n_xi']} terms of log_k leave out {left_out:.0%} of its "
                "variance, so this may be worse than kriging. Raise pickle.n_xi, or refine."
            )
        return first
    first.cost = first.cost or {
        "seconds": context.journal.elapsed(),
        "pde_solves": sum(context.journal.solves.values()),
    }
    fit = ckle_map.refine(
        problem, context, prior, representer_weights, settings.max_steps, "refinement"
    )
    fit.unrefined, fit.spectra = first, first.spectra
    fit.history = first.history | fit.history
    fit.details = first.details | {"refinement_steps": fit.details.pop("steps")} | fit.details
    return fit


def expansions_for(
    problem: InverseProblem, prior: ConditionedPrior, parts: Preparation
) -> Expansions:
    """Return both expansions, with that of u conditioned on the values of the readings."""
    innovation, problem = parts.wells.innovation(problem, parts.u.mean), parts.problem
    u_mean = problem.states.partition.own(parts.u.mean) + parts.u.conditioned(innovation)
    return Expansions(
        problem,
        require(problem.model, HasResidual, "pickle").residual(parts.wells.states),
        (problem.partition.own(prior.gaussian.mean), parts.latent.modes),
        (u_mean, parts.u.expansion.modes),
        parts.wells.direct,
    )


def _stages(link: Link, parts: Preparation, most_steps: int) -> list[Stage[tuple[Link, Weighting]]]:
    """Return the continuation's stages: the residual's weight rises, and then the link steepens."""
    links = link.continuation()
    *early, last = [(links[0], each) for each in parts.looser] + [
        (each, parts.weighting) for each in links
    ]
    final = Stage(last, 0.1, most_steps, 1e-4 if len(links) > 1 else 1e-6)
    return [*(Stage(setting, 0.1, 30, 1e-3) for setting in early), final]


def _sketched(
    problem: InverseProblem, context: RunContext, prior: ConditionedPrior
) -> tuple[Fit, Floats]:
    """Return the estimate of `sketch`, and the representer weights of the best one so far."""
    found = context.store.cached("sketch", lambda: sketch(problem, context, prior))
    fit = fit_of_latent(problem, prior.link, found["latent"])
    fit.history = {"pickle": found["history"]} if found["history"] else {}
    fit.spectra, fit.details = found["spectra"], found["details"] | {"steps": len(found["history"])}
    fit.cost = {name: found[name] for name in ("seconds", "pde_solves")}
    later = prior.initial_weights
    return fit, found["multipliers"] if later is None else later


def _unrefined(
    problem: InverseProblem, context: RunContext, prior: ConditionedPrior, settings: Pickle
) -> tuple[Fit, Floats]:
    """Return PICKLE's own estimate, and its representer weights for the refinement."""
    parts, partition = prepare(problem, context, prior, settings), problem.partition
    n_xi, entries = len(parts.latent), problem.states.partition
    with context.journal.stage("pickle"):
        expansions = expansions_for(problem, prior, parts)
        minimum = continue_through(
            problem.comm,
            context,
            lambda setting, held=expansions: PickleObjective(held, *setting),  # type: ignore[misc]
            np.zeros(n_xi + len(parts.u.expansion)),
            _stages(prior.link, parts, settings.max_steps),
            saved_as="pickle",
        )
        latent = prior.gaussian.mean + partition.gather(minimum.x[:n_xi] @ parts.latent.modes)
        states = np.full(problem.states.shape, np.nan)
        if parts.problem is problem:
            states[parts.wells.states] = entries.gather(
                expansions.at(minimum.x)[1][..., : len(entries.cells)]
            )

    del expansions
    if settings.refine:
        fit = fit_of_latent(problem, prior.link, latent)
    else:
        with context.journal.stage("uncertainty"):
            fit = fit_off_centre(problem, context, prior, latent, states)
    fit.u = states
    fit.converged, fit.history = minimum.converged, {"pickle": minimum.history}
    fit.details = parts.details | {"steps": len(minimum.history)}
    fit.spectra = {
        "log_k": (parts.latent.eigenvalues[: parts.details["n_xi"]] / parts.latent.total).tolist(),
        "u": (parts.u.expansion.eigenvalues / parts.u.expansion.total).tolist(),
    }
    return fit, representer_weights_of(problem, parts.latent, minimum.x[:n_xi])
