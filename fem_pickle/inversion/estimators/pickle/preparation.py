"""All that PICKLE prepares before it reads the values of u: the expansions and the weights."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.fields.ckle import Expansion, expand
from fem_pickle.fields.covariances.choice import DENSE_CELLS
from fem_pickle.inversion.descent.gaussian_map import EXACT, error_variances, unresolved_variances
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.descent.tempering import SOFT_SLOPE, prior_spread
from fem_pickle.inversion.estimators.pickle import calibration
from fem_pickle.inversion.estimators.pickle.ensemble import Ensemble, Moments, of_snapshots, shrink
from fem_pickle.inversion.estimators.pickle.residuals import Weighting, subsample
from fem_pickle.inversion.estimators.pickle.settings import Pickle, Sizes, sizes_for
from fem_pickle.inversion.estimators.pickle.state_expansion import StateExpansion, expand_states
from fem_pickle.inversion.prior.conditioned import Belief
from fem_pickle.inversion.problem import Task
from fem_pickle.inversion.store import Record

# The facies link's slope, in units of the latent std, rises through these.
FACIES_SLOPES = (2.0, 4.0, 8.0, 16.0, 32.0)
# Where next to nothing is cut, γ is approached through these errors of u, as shares of its spread.
_SLACKS = (1e-2, 1e-3, 1e-4)


@dataclass(frozen=True)
class PickleModel:
    """The expansions of the Gaussian field and the observed states, and the residual's weights."""

    states: Ints
    well_states: Ints  # for each sample of u, its state's place in `states`
    latent: Expansion
    u: StateExpansion
    weighting: Weighting
    looser: list[Weighting]  # through which to approach it
    details: dict[str, Any]


def expand_latent(task: Task, belief: Belief, sizes: Sizes) -> Expansion:
    """The expansion of the Gaussian field. Collective."""

    def compute() -> Record:
        found = expand(belief.field, task.problem.grid.volumes, sizes.log_k)
        return {"local": found.modes, "eigenvalues": found.eigenvalues, "total": found.total}

    with task.journal.stage("log_k modes"):
        record = task.store.cached("log_k-modes", compute)
    return Expansion(record["local"], record["eigenvalues"], record["total"])


def prepare(task: Task, belief: Belief, settings: Pickle) -> PickleModel:
    """Compute each part, or take it from the task's store. Collective."""
    sizes, journal = sizes_for(task, settings), task.journal
    kept = subsample(task.problem.grid, settings.subsample) & ~task.problem.fixed
    if not kept.any():
        raise InputError(f"pickle.subsample = {settings.subsample} leaves no residual. Lower it.")
    task.store.save("sizes", {"members": sizes.members})
    states, well_states = np.unique(task.u.states, return_inverse=True)
    latent = expand_latent(task, belief, sizes)
    ensemble = Ensemble(
        task, belief.field.mean, latent, belief.steepened(FACIES_SLOPES[-1]), states
    )
    spread = prior_spread(task, belief)
    # Several states enter the inner product each in its own unit.
    units = spread[states, None] if len(states) > 1 else np.ones((1, 1))
    weights = np.sqrt(task.problem.grid.volumes) / units
    # What follows depends on the wells' places and errors, and is stored under their hash.
    places = np.r_[task.u.cells, task.u.states, task.u.std, settings.gamma == "auto"]
    wells = hashlib.sha256(places.tobytes()).hexdigest()[:16]

    def expand_u() -> Record:
        noise = error_variances(task, spread, EXACT / 10)
        if settings.gamma == "auto" and task.ensemble is None:
            # The members lack the terms that were cut. Forcing them through heads that those
            # terms shaped would bend u far from the wells.
            point = Linearisation(task, belief.steepened(SOFT_SLOPE), belief.field.mean)
            noise += unresolved_variances(point, belief.field, latent.modes)
            del point  # before the snapshots make the run's peak of memory
        with journal.stage("ensemble"):
            moments, shrinkage = _moments(task, belief, ensemble, settings, sizes, weights)
        if task.uncertainty:
            belief.field.covariance.expect_draws()  # the eigenproblem takes one core
        found = expand_states(task, moments, well_states, noise, weights, sizes.u)
        return found.record() | {"shrinkage": shrinkage}

    with journal.stage("u modes"):
        record = task.store.cached(f"u-modes-{wells}", expand_u)
        u = StateExpansion.of(record)

    residual: str = settings.residual
    if residual == "auto":
        # A number for γ is in the paper's convention, which goes with its residual.
        residual = "solved" if settings.gamma == "auto" else "plain"
    operator = None
    if residual == "solved":
        operator = Linearisation(task, belief.steepened(SOFT_SLOPE), belief.field.mean)
    weighting = Weighting(
        np.tile(task.partition.own(kept.astype(float)), (len(states), 1)), operator
    )

    def calibrate() -> Record:
        spare = task.store.cached(
            "spare", lambda: calibration.spare_members(ensemble, belief.field, sizes.spare_members)
        )
        local = calibration.residual_variances(ensemble, spare, u, well_states, weights, weighting)
        return {"variances": task.partition.gather(local)}

    gamma, looser = settings.gamma, []
    if gamma == "auto":
        with journal.stage("calibration"):
            variances = task.store.cached(f"gamma-{residual}-{wells}", calibrate)["variances"]
        unit = _unit_variances(task, belief, spread[states], residual, kept)
        # Each state gets its own γ, since a pumping test's heads may be of another size.
        by_state = np.maximum(variances[:, kept].mean(axis=1, keepdims=True), EXACT**2 * unit)
        if (by_state < _SLACKS[-1] ** 2 * unit).any():
            looser = [weighting.over(np.maximum(by_state, each**2 * unit)) for each in _SLACKS]
        gamma = float(by_state.mean())
    else:
        by_state = np.array(gamma)
    details = {
        "n_xi": len(latent),
        "n_eta": len(u.expansion),
        "left_out": {"log_k": latent.left_out, "u": u.expansion.left_out},
        "ensemble": 0 if settings.covariance == "moments" else sizes.members,
        "shrinkage": record["shrinkage"],
        "gamma": gamma,
        "residual": residual,
        "residuals": int(kept.sum()) * len(states),
    }
    for name, asked in (("n_xi", settings.n_xi), ("n_eta", settings.n_eta)):
        if asked and asked > details[name]:  # type: ignore[operator]
            journal.warn(
                f"pickle.{name} = {asked}, but only {details[name]} terms have any variance."
            )
    return PickleModel(states, well_states, latent, u, weighting.over(by_state), looser, details)


def _moments(
    task: Task, belief: Belief, ensemble: Ensemble, settings: Pickle, sizes: Sizes, weights: Floats
) -> tuple[Moments, float | None]:
    """u's moments, and the share of the target in them if they are shrunk."""
    soft, rows = belief.steepened(FACIES_SLOPES[0]), weights.size
    is_small = rows <= min(DENSE_CELLS, 2 * sizes.members) and task.problem.solver.thread_safe
    if settings.covariance == "moments":
        return ensemble.first_order(soft), None
    if task.ensemble is not None:
        snapshots = task.partition.own(task.ensemble[:, ensemble.states])
    elif settings.covariance == "ensemble" and is_small and belief.field.covariance.name == "dense":
        return ensemble.dense(sizes.members), None
    else:
        snapshots = ensemble.snapshots(sizes.members)
    moments = of_snapshots(task.partition.gather, snapshots)
    if settings.covariance == "shrinkage":
        return shrink(task, moments, ensemble.first_order(soft), weights)
    return moments, None


def _unit_variances(
    task: Task, belief: Belief, spread: Floats, residual: str, kept: Bools
) -> Floats:
    """The mean squared residual, (states, 1), of an error in u as large as its spread."""
    network, squares = task.problem.network, spread[:, None] ** 2
    if residual == "solved":
        return squares
    diagonal = network.diagonal(network.conductances(belief.link(belief.field.mean)))
    return squares * np.mean(diagonal[kept] ** 2)
