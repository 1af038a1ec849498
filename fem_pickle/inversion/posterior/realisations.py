"""Draw realisations of the posterior, share them among the ranks, and store them.

`randomised.py` fits and checks each one.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import SolveError
from fem_pickle.fields.joint import JointGaussian
from fem_pickle.inversion.posterior.fit import fit_of_latent
from fem_pickle.inversion.posterior.laplace import Laplace, mean_shift
from fem_pickle.inversion.posterior.randomised import DrawnPrior, Member, MemberSolver, Sampler
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.inversion.store import Record
from fem_pickle.numerics.random_streams import generator
from fem_pickle.numerics.ranks import blocks, together

# A realisation that fails its checks gives way to a new draw, up to so many draws in all.
_MOST_DRAWS = 3
# If a larger share needed a new draw, the ensemble may lack a part of the posterior.
_MOST_REPLACED = 0.1
# A rank takes at most so many realisations between two checkpoints.
_LARGEST_BATCH = 16
_MOST_NAMED = 20


def draw_realisations(
    problem: InverseProblem,
    context: RunContext,
    prior: ConditionedPrior,
    posterior: Laplace | None,
    count: int,
    known: dict[int, Record] | None = None,
    strict: bool = False,
    own: Sampler | None = None,
) -> Floats:
    """Return realisations of the model's parameters, of shape (count, parameters). Collective.

    A realisation depends on the seed and its index alone. Without a `posterior` it is given the
    samples of log_k, and no readings.

    Args:
        known: The records of those drawn before, by index, to which the new ones are added.
        strict: Raise `SolveError` at the first that fails its checks, in place of a warning.
        own: The estimator's sampler, which takes the place of `posterior`.
    """
    comm, store, records = problem.comm, context.store, {} if known is None else known
    of_fewer = _warnings([records[index] for index in sorted(records)])
    with context.journal.stage("realisations"):
        sampler = _Sampler(problem, context.seed, prior, posterior, own)
        stored = {n: store.load(f"realisation-{n}") for n in range(count) if n not in records}
        with together(comm):
            kept = [n for n, each in stored.items() if each and sampler.accepts(each)]
        records |= {index: stored[index] or {} for index in comm.bcast(kept)}
        missing = [index for index in range(count) if index not in records]
        per_rank = int(np.clip(count // (8 * comm.size), 1, _LARGEST_BATCH))
        for some in blocks(len(missing), per_rank * comm.size):
            if strict and not all(each["converged"] for each in records.values()):
                break
            with together(comm):
                mine = sampler.records(missing[some][comm.rank :: comm.size])
            for found in comm.allgather(mine):
                records |= found
            for index in missing[some]:
                store.save(f"realisation-{index}", records[index])
            context.journal.advance(len(records), count)
        problem.count_solves(comm.allreduce(sum(sampler.solves)))
    if strict and not all(each["converged"] for each in records.values()):
        raise SolveError(f"A member could not be fitted to the readings in {_MOST_DRAWS} draws.")
    in_order = [records[index] for index in range(count)]
    context.journal.withdraw(*of_fewer)
    context.journal.warn(*_warnings(in_order))
    return np.array([each["log_k"] for each in in_order]).reshape(count, problem.partition.size)


class _Sampler:
    """A sampler makes realisations on this rank alone. Making the sampler is collective."""

    def __init__(
        self,
        problem: InverseProblem,
        seed: int,
        prior: ConditionedPrior,
        posterior: Laplace | None,
        own: Sampler | None = None,
    ) -> None:
        self.solves: list[int] = []
        self._seed, self._link, self._gaussian = seed, prior.link, prior.gaussian
        self._problem = alone = replace(problem, count_solves=self.solves.append)
        if problem.comm.size > 1:
            self._problem = alone = replace(alone, model=problem.model.alone())
            self._gaussian = JointGaussian(prior.field.on(alone.cells.partition), alone.partition)
        self._shift = problem.partition.gather(mean_shift(prior.gaussian, prior.doubts_mean))
        self._solver = None if posterior is None else MemberSolver(alone, prior, posterior)
        self._own = own and own(seed, self.solves.append)

    def records(self, indices: Sequence[int]) -> dict[int, Record]:
        """Return the record of each realisation. "log_k" holds all of the model's parameters."""
        best, draws, waiting, failure = dict[int, Member](), dict[int, int](), list(indices), None
        for draw in range(1, _MOST_DRAWS + 1):
            if not waiting:
                break
            purpose = "realisation" if draw == 1 else f"realisation, draw {draw}"
            departures = self._gaussian.draw(self._seed, purpose, waiting)
            for index, departure in zip(waiting, departures, strict=True):
                draws[index] = draw
                try:
                    member = self._member(purpose, index, departure)
                except SolveError as error:
                    failure = error
                    continue
                if index not in best or member.excess < best[index].excess:
                    best[index] = member
            waiting = [index for index in waiting if not (index in best and best[index].is_good)]
        if lost := [index for index in waiting if index not in best]:
            raise SolveError(
                f"Realisation {lost[0] + 1} could not be solved in {_MOST_DRAWS} draws. {failure}"
            )
        return {
            index: {
                "log_k": fit_of_latent(self._problem, self._link, member.latent).values,
                "converged": bool(member.is_good),
                "draws": draws[index],
                "descended": member.descended,
            }
            for index, member in best.items()
        }

    def accepts(self, stored: Record) -> bool:
        """Say whether to keep a stored realisation. One without "draws" was never checked."""
        if "draws" in stored or self._solver is None:
            return True
        # Facies are stored with sharp edges, which are not what was fitted to the readings.
        misfits = self._link.is_linear and self._solver.misfits(stored["log_k"])
        return stored["converged"] and not misfits

    def _member(self, purpose: str, index: int, departure: Floats) -> Member:
        def normals(of: str, count: int) -> Floats:
            return generator(self._seed, f"{purpose} {of}", index).standard_normal(count)

        if self._own:
            return self._own(purpose, index, departure)
        drawn = self._gaussian.mean + departure + normals("mean", len(self._shift)) @ self._shift
        if self._solver is None:
            return Member(drawn, 0.0)
        return self._solver.solve(
            DrawnPrior(self._gaussian, self._shift, drawn),
            normals("heads", len(self._problem.readings)),
        )


def _warnings(records: Sequence[Record]) -> list[str]:
    """Return warnings of realisations that failed their checks, and of many new draws."""
    found, count = [], len(records)
    if bad := [str(number) for number, each in enumerate(records, 1) if not each["converged"]]:
        named = ", ".join(bad[:_MOST_NAMED]) + (", ..." if len(bad) > _MOST_NAMED else "")
        found.append(
            f"{len(bad)} of {count} realisations fit the readings or the prior worse than a draw "
            f"from the posterior should, even after {_MOST_DRAWS} draws each: {named}. Do not rely "
            "on them, or on intervals from them. Check the estimate's fit and the stated errors."
        )
    replaced = sum(each.get("draws", 1) > 1 and each["converged"] for each in records)
    if replaced > max(1, _MOST_REPLACED * count):
        found.append(
            f"{replaced} of {count} realisations were drawn again, since their first draw could "
            "not be fitted to the readings. The realisations may spread too little."
        )
    return found
