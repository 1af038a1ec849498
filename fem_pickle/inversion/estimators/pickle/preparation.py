"""PICKLE prepares its expansions and weights before it reads the values of u."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Bools, Floats
from fem_pickle.base.errors import InputError
from fem_pickle.fields.ckle import Expansion, expand
from fem_pickle.fields.covariances.choice import DENSE_CELLS
from fem_pickle.inversion.descent.data_covariance import MANY
from fem_pickle.inversion.descent.gaussian_map import EXACT, error_variances, unresolved_variances
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.estimators.members import all_at_once
from fem_pickle.inversion.estimators.pickle import calibration, first_order
from fem_pickle.inversion.estimators.pickle.ensemble import Ensemble, Moments, of_snapshots, shrink
from fem_pickle.inversion.estimators.pickle.multilevel import multilevel_moments
from fem_pickle.inversion.estimators.pickle.residuals import Weighting, residual_of, subsample
from fem_pickle.inversion.estimators.pickle.settings import Pickle, Sizes, sizes_for
from fem_pickle.inversion.estimators.pickle.state_expansion import StateExpansion, expand_states
from fem_pickle.inversion.estimators.pickle.strong_form import require_resolved
from fem_pickle.inversion.estimators.pickle.wells import Wells
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.inversion.store import Record

# Where next to nothing is cut, γ is approached through these errors of u, as shares of its scale.
_MODEL_ERRORS = (1e-2, 1e-3, 1e-4)
# The modes of u that levels pass on: where no count is given, and beyond those that are needed.
_MOST_TERMS, _SPARE_TERMS = 500, 30


@dataclass(frozen=True)
class Preparation:
    """This holds the expansions of the parameters and of the states, and the residual's weights."""

    problem: InverseProblem  # as `all_at_once` gives it
    wells: Wells
    latent: Expansion  # of the field, then of the scalar parameters
    u: StateExpansion
    weighting: Weighting
    looser: list[Weighting]  # through which to approach it
    details: dict[str, Any]


def expand_field(
    problem: InverseProblem, context: RunContext, prior: ConditionedPrior, sizes: Sizes
) -> Expansion:
    """Return the Karhunen-Loève expansion of the conditioned Gaussian field. Collective."""

    def compute() -> Record:
        found = expand(prior.field, problem.cells.volumes, sizes.log_k)
        return {"local": found.modes, "eigenvalues": found.eigenvalues, "total": found.total}

    with context.journal.stage("log_k modes"):
        record = context.store.cached("log_k-modes", compute)
    return Expansion(record["local"], record["eigenvalues"], record["total"])


def _with_scalars(
    problem: InverseProblem,
    context: RunContext,
    prior: ConditionedPrior,
    field: Expansion,
    most: int | None,
) -> Expansion:
    """Return the field's expansion, with terms for the scalars: one each, or else the `most`."""
    if most is None or len(problem.parameters.scalars) <= most:
        modes = prior.gaussian.with_scalars(field.modes)
    else:

        def compute() -> Record:
            point = Linearisation(problem, prior.link, prior.gaussian.mean)
            return {"local": first_order.leading_scalars(point, most, context.seed)}

        # They follow the readings, and a prepared ensemble must keep those that it was drawn with.
        with context.journal.stage("log_k modes"):
            scalars = context.store.cached("scalar-terms", compute, problem.partition)["local"]
        modes = np.vstack([prior.gaussian.with_zero_scalars(field.modes), scalars])
    eigenvalues = np.r_[field.eigenvalues, np.ones(len(modes) - len(field))]
    return Expansion(modes, eigenvalues, field.total)


def prepare(
    problem: InverseProblem,
    context: RunContext,
    prior: ConditionedPrior,
    settings: Pickle,
    sizes: Sizes | None = None,
) -> Preparation:
    """Compute each part, or take it from the run's store. Collective.

    Without `sizes`, they are the full ones that the settings give.
    """
    sizes, journal = sizes or sizes_for(problem, settings, context.store), context.journal
    problem = all_at_once(problem)
    readings, partition = problem.readings, problem.states.partition
    kept = subsample(problem.states.points, settings.subsample) & ~problem.states.held
    if not kept.any():
        raise InputError(f"pickle.subsample = {settings.subsample} leaves no residual. Lower it.")
    context.store.save("sizes", {"members": sizes.members, "scalars": sizes.scalars})
    field = expand_field(problem, context, prior, sizes)
    if settings.residual == "strong":
        require_resolved(problem, prior, field)
    latent = _with_scalars(problem, context, prior, field, sizes.scalars)
    typical, mean = prior.typical(problem).states, prior.link(prior.gaussian.mean)
    wells = Wells.of(problem, typical, mean)
    states, operator, weights, errors = wells.states, wells.operator, wells.weights, readings.std
    ensemble = Ensemble(problem, context, prior, latent, states)
    # What follows depends on the wells' places and errors, and is stored under their hash.
    places = np.r_[readings.places, readings.states, readings.std, settings.gamma == "auto"]
    places = np.r_[places, operator.matrix.data[operator.matrix.data != 1]]
    key = hashlib.sha256(places.tobytes()).hexdigest()[:16]

    def expand_u() -> Record:
        noise = error_variances(
            problem, problem.scales(typical), max(EXACT / 10, prior.noise.least)
        )
        if settings.gamma == "auto" and problem.ensemble is None:
            # The members lack the terms that were cut. Forcing them through heads that those
            # terms shaped would bend u far from the wells.
            point = Linearisation(problem, prior.link, prior.gaussian.mean)
            if sizes.is_rough:
                noise += first_order.cut_variances(point, prior.gaussian, latent, context.seed)
            else:
                noise += unresolved_variances(point, prior.gaussian, latent.modes)
            del point  # before the snapshots make the run's peak of memory
        with journal.stage("ensemble"):
            moments, how = _moments(ensemble, sizes, wells)
        if context.uncertainty:
            prior.field.covariance.prepare_draws()  # the eigenproblem takes one core
        found = expand_states(
            partition, moments, operator, noise[wells.conditions], weights, sizes.u
        )
        return found.record() | {"shrinkage": None} | how

    with journal.stage("u modes"):
        record = context.store.cached(f"u-modes-{key}", expand_u, partition)
        u = StateExpansion.of(record)

    residual: str = settings.residual
    if residual == "auto":
        # A number for γ is in the paper's convention, which goes with its residual.
        residual = "solved" if settings.gamma == "auto" else "plain"
    inverse = ensemble.model.inverse(mean) if residual == "solved" else None
    problem.count_solves(problem.states.count * (inverse is not None))
    weighting = Weighting(
        problem, np.tile(partition.own(kept.astype(float)), (len(states), 1)), inverse
    )

    def calibrate() -> Record:
        spare = context.store.cached(
            "spare",
            lambda: calibration.spare_members(ensemble, sizes.spare_members, sizes.is_rough),
            partition,
        )
        local = calibration.residual_variances(
            ensemble,
            spare,
            u,
            operator,
            errors[wells.conditions],
            weights,
            residual_of(problem, states, residual),
            weighting,
            sizes.is_rough,
        )
        return {"variances": partition.gather(local)}

    gamma, looser = settings.gamma, []
    if gamma == "auto":
        with journal.stage("calibration"):
            variances = context.store.cached(f"gamma-{residual}-{key}", calibrate)["variances"]
        # The mean squared residual of an error in u as large as its scale.
        unit = wells.scales**2 * (1 if inverse else _mean_squared_diagonal(ensemble, typical, kept))
        # Each state gets its own γ, since a pumping test's heads may be of another size.
        by_state = np.maximum(variances[:, kept].mean(axis=1, keepdims=True), EXACT**2 * unit)
        if (by_state < _MODEL_ERRORS[-1] ** 2 * unit).any():
            looser = [
                weighting.over(np.maximum(by_state, each**2 * unit)) for each in _MODEL_ERRORS
            ]
        gamma = float(by_state.mean())
    else:
        by_state = np.array(gamma)
    details = {
        "n_xi": len(field),
        "scalar_terms": len(latent) - len(field),
        "n_eta": len(u.expansion),
        "left_out": {"log_k": field.left_out, "u": u.expansion.left_out},
        "ensemble": 0 if sizes.covariance == "moments" else sizes.members,
        "covariance": sizes.covariance,
        "shrinkage": record["shrinkage"],
        "gamma": gamma,
        "residual": residual,
        "residuals": int(kept.sum()) * len(states),
    } | ({"levels": record["levels"]} if "levels" in record else {})
    for name, asked in (("n_xi", settings.n_xi), ("n_eta", settings.n_eta)):
        if name in settings.model_fields_set and asked and asked > details[name]:  # type: ignore[operator]
            journal.warn(
                f"pickle.{name} = {asked}, but only {details[name]} terms have any variance."
            )
    return Preparation(problem, wells, latent, u, weighting.over(by_state), looser, details)


def _moments(ensemble: Ensemble, sizes: Sizes, wells: Wells) -> tuple[Moments, Record]:
    """Return u's moments, and a record of the shrinkage or of the levels, if there are any."""
    weights = wells.weights
    if sizes.covariance == "multilevel":
        terms = (sizes.u.count or _MOST_TERMS) + min(len(wells.offsets), MANY) + _SPARE_TERMS
        moments, levels = multilevel_moments(ensemble, sizes.members, terms, wells.scales)
        return moments, {"levels": levels}
    problem, prior, partition = ensemble.problem, ensemble.prior, ensemble.problem.states.partition
    is_small = weights.size <= min(DENSE_CELLS, 2 * sizes.members) and ensemble.model.thread_safe
    is_small &= len(wells.offsets) <= 4 * MANY
    if sizes.covariance == "moments":
        return ensemble.first_order(), {}
    if problem.ensemble is not None:
        snapshots = partition.own(problem.ensemble[:, ensemble.states])
    elif sizes.covariance == "ensemble" and is_small and prior.field.covariance.name == "dense":
        # Single precision spoils the weakest modes, so they must not be wanted.
        wanted = (sizes.u.count or weights.size) + len(wells.offsets)
        allow_float32 = sizes.members >= 2000 and wanted <= min(300, weights.size / 4)
        return ensemble.dense(sizes.members, allow_float32 and len(wells.offsets) <= 100), {}
    else:
        snapshots = ensemble.snapshots(sizes.members)
    moments = of_snapshots(partition.gather, snapshots)
    if sizes.covariance == "shrinkage":
        moments, share = shrink(partition, moments, ensemble.first_order(), weights)
        return moments, {"shrinkage": share}
    return moments, {}


def _mean_squared_diagonal(ensemble: Ensemble, typical: Floats, kept: Bools) -> float:
    """Return the mean squared diagonal of the weak residual's derivative by u, at the mean."""
    residual, mean = ensemble.model.residual(ensemble.states), ensemble.prior.link(ensemble.mean)
    parameters, entries = ensemble.problem.partition, ensemble.problem.states.partition
    u = residual.take_states(entries.own(typical[ensemble.states]))
    by_state = residual.jacobians(u, residual.take_parameters(parameters.own(mean)))[0][1]
    diagonal = entries.gather(by_state.diagonal())
    return float(np.mean(diagonal[kept] ** 2))
