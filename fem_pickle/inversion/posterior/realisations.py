"""Posterior realisations by randomise-then-optimise, each on one rank."""

from dataclasses import dataclass, replace

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.joint import JointGaussian
from fem_pickle.inversion.descent.gaussian_map import Search, find_map
from fem_pickle.inversion.descent.shared_errors import Errors
from fem_pickle.inversion.descent.tempering import tempering
from fem_pickle.inversion.posterior.fit import fit_of_latent
from fem_pickle.inversion.posterior.laplace import mean_shift
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.numerics.random_streams import generator
from fem_pickle.numerics.ranks import together


@dataclass(frozen=True)
class _Shifted:
    """A prior's covariance around another mean."""

    prior: JointGaussian
    mean: Floats

    def apply(self, local: Floats) -> Floats:
        return self.prior.apply(local)

    def project(self, local: Floats) -> Floats:
        return self.prior.project(local)


def draw_realisations(
    problem: InverseProblem, context: RunContext, prior: ConditionedPrior, count: int
) -> Floats:
    """Of shape (count, parameters): MAP estimates for a drawn prior mean and drawn errors.

    A realisation depends on the seed and its index alone. Collective.
    """
    comm, readings, scales, solves = (
        problem.comm,
        problem.readings,
        prior.scales(problem),
        list[int](),
    )
    alone, gaussian = replace(problem, count_solves=solves.append), prior.gaussian
    if comm.size > 1:
        alone = replace(alone, model=problem.model.alone())
        gaussian = JointGaussian(prior.field.on(alone.cells.partition), alone.partition)

    shift = problem.partition.gather(mean_shift(prior.gaussian, prior.doubts_mean))
    root = Errors(readings, readings.std**2).root

    def draw(index: int) -> tuple[Floats, bool]:
        latent = gaussian.mean + gaussian.draw(context.seed, "realisation", [index])[0]
        latent += (
            generator(context.seed, "realisation mean", index).standard_normal(len(shift)) @ shift
        )
        converged = True
        if len(readings):
            errors = generator(context.seed, "realisation heads", index).standard_normal(
                len(readings)
            )
            noisy = replace(
                alone, readings=replace(readings, values=readings.values + root @ errors)
            )
            stages = tempering(
                noisy, prior.link, scales, latent, model_error=prior.least_error, tolerance=1e-2
            )
            result = find_map(
                Search(noisy, _Shifted(gaussian, latent), prior.link), context.aside(), stages
            )
            latent, converged = result.point.latent, result.converged
        return fit_of_latent(problem, prior.link, latent).values, converged

    fields, failed = np.empty((count, problem.partition.size)), []
    with context.journal.stage("realisations"):
        saved = [context.store.load(f"realisation-{index}") for index in range(count)]
        missing = [index for index in range(count) if saved[index] is None]
        for start in range(0, len(missing), comm.size):
            batch = missing[start : start + comm.size]
            with together(comm):
                mine = draw(batch[comm.rank]) if comm.rank < len(batch) else None
            for index, (values, converged) in zip(batch, comm.allgather(mine), strict=False):
                saved[index] = record = {"log_k": values, "converged": converged}
                context.store.save(f"realisation-{index}", record)
            context.journal.advance(count - len(missing) + start + len(batch), count)
        for index, found in enumerate(filter(None, saved)):
            fields[index] = found["log_k"]
            failed += [] if found["converged"] else [str(index + 1)]
        problem.count_solves(comm.allreduce(sum(solves)))
    if failed:
        context.journal.warn(f"These realisations did not converge: {', '.join(failed)}.")
    return fields
