"""The paper's physics-informed neural network (PINN) is a baseline for steady diffusion."""

from importlib.util import find_spec

import numpy as np

from fem_pickle.base.errors import InputError
from fem_pickle.inversion.estimators.pinn.points import choose_units, collocate, site_of
from fem_pickle.inversion.estimators.pinn.settings import Pinn
from fem_pickle.inversion.posterior.fit import Fit
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.inversion.store import Record
from fem_pickle.numerics.random_streams import generator
from fem_pickle.numerics.ranks import blocks, together

_MODELLED = ("dirichlet", "flux", "recharge")
_OTHER_METHOD = "or use another method, such as pickle or map"


def check(problem: InverseProblem, settings: Pinn) -> None:
    """Refuse what the networks cannot model."""
    site = site_of(problem)
    if site.experiments:
        raise InputError(
            f"pinn models one steady state, so not the experiment '{site.experiments[0]}'. "
            f"Remove the experiments, {_OTHER_METHOD}."
        )
    if problem.parameters.scalars or (problem.readings.places < 0).any():
        raise InputError(
            f"pinn takes no uncertain numbers and no measured flows. Remove them, {_OTHER_METHOD}."
        )
    for term in site.table.conditions:
        if term.kind not in _MODELLED:
            raise InputError(
                f"{term.label}: pinn cannot model a condition of kind {term.kind}, only dirichlet, "
                f"flux and closed boundaries and recharge. Remove it, {_OTHER_METHOD}."
            )
    with together(problem.comm):
        if find_spec("jax") is None:
            raise InputError(
                "pinn needs JAX, which is not installed. Install the extra `pinn`: "
                "pip install 'fem-pickle[pinn]'."
            )


def estimate(problem: InverseProblem, context: RunContext, _prior: object, settings: Pinn) -> Fit:
    """Return the mean and the std of networks that are trained from several random starts."""
    with context.journal.stage("imports"), together(problem.comm):
        import fem_pickle.inversion.estimators.pinn.training  # noqa: F401  (it imports JAX)
    with context.journal.stage("pinn"):
        starts = _train_starts(problem, context, settings)

    log_k, u = (np.array([start[name] for start in starts]) for name in ("log_k", "u"))
    details = {
        "steps": [start["steps"] for start in starts],
        "losses": [float(start["history"][-1]) for start in starts],
        "converged_starts": sum(start["converged"] for start in starts),
    }
    fit = Fit(
        log_k.mean(axis=0),
        np.empty(0),
        all(start["converged"] for start in starts),
        u.mean(axis=0)[None],
        details=details,
        history={"pinn": starts[0]["history"].tolist()},
        starts=log_k,
    )
    # One start has no spread, and zeros would claim certainty.
    if context.uncertainty and len(starts) > 1:
        fit.log_k_std, fit.u_std = log_k.std(axis=0, ddof=1), u.std(axis=0, ddof=1)[None]
    return fit


def _train_starts(problem: InverseProblem, context: RunContext, settings: Pinn) -> list[Record]:
    """Return a record for each start. Those that the store lacks are trained, one to a rank."""
    from fem_pickle.inversion.estimators.pinn.training import train

    comm, grid, units = problem.comm, site_of(problem).table.grid, choose_units(problem)

    def train_start(index: int) -> Record:
        random = generator(context.seed, "pinn", index)
        points = collocate(problem, units, settings.residual_points, random)
        return train(grid, units, points, settings, random)

    saved = {index: context.store.load(f"pinn-{index}") for index in range(settings.starts)}
    done = {index: record for index, record in saved.items() if record is not None}
    missing = [index for index in saved if index not in done]
    context.journal.advance(len(done), settings.starts)
    for block in blocks(len(missing), comm.size):
        indices = missing[block]
        with together(comm):
            mine = train_start(indices[comm.rank]) if comm.rank < len(indices) else None
        for index, record in zip(indices, comm.allgather(mine), strict=False):
            done[index] = record
            context.store.save(f"pinn-{index}", record)
        context.journal.advance(len(done), settings.starts)
    return [done[index] for index in range(settings.starts)]
