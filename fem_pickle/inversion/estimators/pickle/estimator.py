"""PICKLE: the coefficients of both expansions that minimise the PDE's residual."""

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.links import Expit
from fem_pickle.inversion.descent.continuation import Stage, continue_through
from fem_pickle.inversion.estimators import ckle_map
from fem_pickle.inversion.estimators.pickle.objective import PickleObjective
from fem_pickle.inversion.estimators.pickle.preparation import FACIES_SLOPES, PickleModel, prepare
from fem_pickle.inversion.estimators.pickle.residuals import LocalNetwork
from fem_pickle.inversion.estimators.pickle.settings import Pickle
from fem_pickle.inversion.posterior.error_bars import errors_around, fit_of_latent
from fem_pickle.inversion.prior.conditioned import Belief
from fem_pickle.inversion.problem import Fit, Task


def estimate(task: Task, belief: Belief, settings: Pickle) -> Fit:
    first, multipliers = _unrefined(task, belief, settings)
    if not settings.refine:
        if (left_out := first.details["left_out"]["log_k"]) > 0.3:
            task.journal.warn(
                f"The {first.details['n_xi']} terms of log_k leave out {left_out:.0%} of its "
                "variance, so this may be worse than kriging. Raise pickle.n_xi, or refine."
            )
        return first
    first.cost = {
        "seconds": task.journal.elapsed(),
        "pde_solves": sum(task.journal.solves.values()),
    }
    fit = ckle_map.refine(task, belief, multipliers, settings.max_steps, "refinement")
    fit.unrefined, fit.spectra = first, first.spectra
    fit.history = first.history | fit.history
    fit.details = first.details | {"refinement_steps": fit.details["steps"]}
    return fit


def objective_for(task: Task, belief: Belief, model: PickleModel) -> PickleObjective:
    """The objective for the task's readings of u."""
    own = task.partition.own
    surprise = task.u.values - model.u.mean[model.well_states, task.u.cells]
    return PickleObjective(
        LocalNetwork(task, model.states),
        belief.link,
        (own(belief.field.mean), model.latent.modes),
        (own(model.u.mean) + np.tensordot(surprise, model.u.gain, 1), model.u.expansion.modes),
        model.weighting,
    )


def _stages(belief: Belief, model: PickleModel, most_steps: int) -> list[Stage]:
    """The weights rise, and then the slope of a facies link."""
    slopes = FACIES_SLOPES if isinstance(belief.link, Expit) else (1.0,)
    path = [(slopes[0], each) for each in model.looser]
    path += [(slope, model.weighting) for slope in slopes]
    *early, last = ({"link": belief.steepened(slope), "weighting": each} for slope, each in path)
    final = Stage(last, 0.1, most_steps, 1e-4 if len(slopes) > 1 else 1e-6)
    return [*(Stage(changes, 0.1, 30, 1e-3) for changes in early), final]


def _unrefined(task: Task, belief: Belief, settings: Pickle) -> tuple[Fit, Floats]:
    """PICKLE's own estimate, and the multipliers from which the refinement can start."""
    model, partition = prepare(task, belief, settings), task.partition
    n_xi, rows = len(model.latent), len(partition.cells)
    with task.journal.stage("pickle"):
        objective = objective_for(task, belief, model)
        stages = _stages(belief, model, settings.max_steps)
        start = np.zeros(n_xi + len(model.u.expansion))
        minimum = continue_through(task, objective, start, stages, saved_as="pickle")
        latent, u = (partition.gather(field[..., :rows]) for field in objective.fields(minimum.x))

    states = np.full(task.problem.network.inflows.shape, np.nan)
    states[model.states] = u
    latent_std = u_std = None
    if task.uncertainty and not settings.refine:
        del objective
        with task.journal.stage("uncertainty"):
            latent_std, u_std = errors_around(task, belief, latent, states)
    fit = fit_of_latent(task, belief, latent, latent_std)
    fit.u, fit.u_std = states, u_std
    fit.converged, fit.history = minimum.converged, {"pickle": minimum.history}
    fit.details = model.details | {"steps": len(minimum.history)}
    fit.spectra = {
        "log_k": (model.latent.eigenvalues / model.latent.total).tolist(),
        "u": (model.u.expansion.eigenvalues / model.u.expansion.total).tolist(),
    }
    # The modes are eigenvectors of the covariance, so its inverse is known on them.
    scaled = (minimum.x[:n_xi] / model.latent.eigenvalues) @ model.latent.modes
    return fit, task.problem.grid.volumes * partition.gather(scaled)
