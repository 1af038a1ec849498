"""An ensemble holds draws of all parameters, and simulates any model for each of them.

The posterior's members are drawn as realisations are. Everything here is collective.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import SolveError
from fem_pickle.inversion.homogeneous.open_mean import VAGUE_MEAN
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.models.interface import ForwardModel
from fem_pickle.numerics.random_streams import generator
from fem_pickle.numerics.ranks import together

# So many members give the ends of a 95% interval to 5% of its width.
_MOST_MEMBERS = 200
# The work that "auto" allows, and what a member takes besides its unknowns, in unknowns of steady
# linear flow. That comes to a few seconds at most.
_BUDGET, _OVERHEAD = 700_000, 3000
# A member that needs a whole descent costs so many times more than the chord method's few solves.
_COST_OF_DESCENT = 10


@dataclass(frozen=True)
class Ensemble:
    """An ensemble's members are whole vectors of the model's parameters, alike on every rank.

    Attributes:
        values: Of shape (members, parameters): log_k, then the standardised scalars, which include
            the member's own residual.
    """

    problem: InverseProblem
    values: Floats

    def __len__(self) -> int:
        return len(self.values)

    def simulate(self, model: ForwardModel) -> Floats:
        """Return a model's observations, (members, observations), as `map` does."""
        return self.map(model, lambda alone, values: alone.simulate(values).predicted)

    def map(self, model: ForwardModel, find: Callable[[ForwardModel, Floats], Floats]) -> Floats:
        """Return find(model, values) for each member, stacked. The ranks share the members.

        `find` gets a copy of the model that one rank solves alone. A member for which it raises
        `SolveError` gets NaN, and if it does for all, the result has no columns.
        """
        comm, mine = self.problem.comm, dict[int, Floats]()
        alone = model.alone() if comm.size > 1 else model
        with together(comm), np.errstate(all="ignore"):
            for index in range(comm.rank, len(self), comm.size):
                with suppress(SolveError):
                    mine[index] = find(alone, self.values[index])
        self.problem.count_solves(len(self) * model.states.count)
        found = {index: row for part in comm.allgather(mine) for index, row in part.items()}
        failed = np.full(np.shape(next(iter(found.values()), [])), np.nan)
        return np.array([found.get(index, failed) for index in range(len(self))])


def affordable_members(problem: InverseProblem, descents: float = 0.0) -> int:
    """Return how many members a problem of this size can afford, however few.

    `descents` is the share of them that need a whole descent, as all do with facies.
    """
    model, descents = problem.model, 1.0 if problem.prior.facies else descents
    cost = np.prod(model.all_at_once().states.shape) * model.cost_per_unknown + _OVERHEAD
    return int(min(_MOST_MEMBERS, _BUDGET / cost / (1 + _COST_OF_DESCENT * descents)))


def prior_ensemble(
    problem: InverseProblem, prior: ConditionedPrior, seed: int, count: int
) -> Ensemble:
    """Return draws of the fitted prior that have seen neither samples nor readings.

    Each has the random numbers of the realisation with its index, so that the ratio of the two
    ensembles' spreads has little sampling noise where the data say little. A fitted mean varies by
    the std that the samples leave it, and at most by that of a mean that nothing sets.
    """
    field, stds = prior.field, np.linalg.norm(prior.field.mean_root, axis=0)
    shifts = (np.minimum(stds, VAGUE_MEAN) * prior.doubts_mean)[:, None] * field.mean_basis

    def streams(purpose: str) -> list[np.random.Generator]:
        return [generator(seed, purpose, index) for index in range(count)]

    means = np.array([each.normal(size=len(shifts)) for each in streams("realisation mean")])
    fields = field.covariance.draw(streams("realisation")) + field.prior_mean + means @ shifts
    scalars = len(problem.parameters.scalars)
    scores = np.array([each.standard_normal(scalars) for each in streams("realisation numbers")])
    return Ensemble(problem, prior.link(np.hstack([fields, scores])))


def after_and_before(
    ensemble: Ensemble, prior: ConditionedPrior, model: ForwardModel, context: RunContext
) -> tuple[Floats, Floats]:
    """Return a model's predictions for a posterior ensemble, and for as many draws of the prior.

    Each has the shape (members, predictions), without the members that cannot be solved.
    """
    count = len(ensemble)
    both = ensemble, prior_ensemble(ensemble.problem, prior, context.seed, count)
    found = [each.simulate(model) for each in both]
    after, before = (each[np.isfinite(each).all(axis=1) & bool(each.size)] for each in found)
    if len(after) < max(3, count / 2) or len(before) < 3:
        raise SolveError("The predictions cannot be solved for most members.")
    if len(after) < count:
        context.journal.warn(
            f"The predictions cannot be solved for {count - len(after)} of {count} members, "
            "which their intervals leave out. Check whether a scenario asks too much of the model."
        )
    return after, before
