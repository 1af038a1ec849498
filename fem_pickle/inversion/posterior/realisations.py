"""Posterior realisations by randomise-then-optimise, each on one rank."""

from dataclasses import dataclass, replace

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.conditioned import ConditionedField
from fem_pickle.inversion.descent.gaussian_map import find_map
from fem_pickle.inversion.descent.tempering import SOFT_SLOPE, prior_spread, schedule
from fem_pickle.inversion.journal import Journal
from fem_pickle.inversion.posterior.error_bars import fit_of_latent
from fem_pickle.inversion.prior.conditioned import Belief
from fem_pickle.inversion.problem import Task
from fem_pickle.inversion.store import Store
from fem_pickle.numerics.ranks import together
from fem_pickle.numerics.streams import generator


@dataclass(frozen=True)
class _Shifted:
    """A field's covariance around another mean."""

    field: ConditionedField
    mean: Floats

    def apply(self, local: Floats) -> Floats:
        return self.field.apply(local)


def draw_realisations(task: Task, belief: Belief, count: int) -> Floats:
    """log_k of shape (count, cells): MAP estimates for a drawn prior mean and drawn errors.

    A realisation depends on the seed and its index alone. Collective.
    """
    comm, spread = task.problem.comm, prior_spread(task, belief)
    alone = replace(task, problem=task.problem.alone(), journal=Journal(), store=Store())
    field = belief.field if comm.size == 1 else belief.field.on(alone.partition)

    def draw(index: int) -> tuple[Floats, bool]:
        latent = field.mean + field.draw(task.seed, "realisation", [index])[0]
        converged = True
        if len(task.u):
            errors = generator(task.seed, "realisation heads", index).standard_normal(len(task.u))
            noisy = replace(alone, u=replace(task.u, values=task.u.values + task.u.std * errors))
            stages = schedule(noisy, belief, spread, latent, tolerance=1e-2)
            result = find_map(noisy, _Shifted(field, latent), belief.steepened(SOFT_SLOPE), stages)
            latent, converged = result.point.latent, result.converged
        return fit_of_latent(task, belief, latent, None).log_k, converged

    fields, failed = np.empty((count, task.partition.n_cells)), []
    with task.journal.stage("realisations"):
        saved = [task.store.load(f"realisation-{index}") for index in range(count)]
        missing = [index for index in range(count) if saved[index] is None]
        for start in range(0, len(missing), comm.size):
            batch = missing[start : start + comm.size]
            with together(comm):
                mine = draw(batch[comm.rank]) if comm.rank < len(batch) else None
            for index, (log_k, converged) in zip(batch, comm.allgather(mine), strict=False):
                saved[index] = record = {"log_k": log_k, "converged": converged}
                task.store.save(f"realisation-{index}", record)
            task.journal.advance(count - len(missing) + start + len(batch), count)
        for index, found in enumerate(filter(None, saved)):
            fields[index] = found["log_k"]
            failed += [] if found["converged"] else [str(index + 1)]
        task.journal.count_solves(comm.allreduce(sum(alone.journal.solves.values())))
    if failed:
        task.journal.warn(f"These realisations did not converge: {', '.join(failed)}.")
    return fields
