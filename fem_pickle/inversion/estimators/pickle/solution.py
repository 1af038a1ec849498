"""PICKLE's solution is two conditional expansions, and the coefficients of least residual."""

from dataclasses import dataclass, replace

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.fields.ckle import Expansion
from fem_pickle.fields.links import Link
from fem_pickle.inversion.estimators.members import require
from fem_pickle.inversion.estimators.pickle.objective import Expansions, PickleObjective
from fem_pickle.inversion.estimators.pickle.preparation import Preparation
from fem_pickle.inversion.estimators.pickle.residuals import DirectMisfits, Weighting, residual_of
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.problem import InverseProblem
from fem_pickle.models.interface import HasResidual


@dataclass(frozen=True)
class PickleSolution:
    """The solution is latent = latent_mean + ξ @ latent.modes, and u = u_mean + η @ u.modes.

    The model's parameters are link(latent). The solution keeps the modes, as local stacks, and no
    member or factorisation. Its methods are collective.

    Attributes:
        problem: As `all_at_once` gives it.
        latent_mean: The mean given the samples of log_k, whole.
        states: Those that are read, which are the ones that u holds.
        u_mean: The mean given the readings, of shape (states, own entries).
        u_weights: Those of the inner product in which u's modes are orthogonal, whole.
        direct: The readings that enter as misfits, and not by conditioning u.
        scales: 1 / √γ for each residual that is kept, and else 0, shaped like `u_mean`.
        residual: "plain", "solved" or "strong", as in `Pickle`.
        x: The coefficients ξ, and then η.
    """

    problem: InverseProblem
    link: Link
    latent_mean: Floats
    latent: Expansion
    states: Ints
    u_mean: Floats
    u: Expansion
    u_weights: Floats
    direct: DirectMisfits
    scales: Floats
    residual: str
    x: Floats

    @classmethod
    def at_means(
        cls, problem: InverseProblem, prior: ConditionedPrior, parts: Preparation
    ) -> "PickleSolution":
        """Condition u's expansion on the values of the readings, and set ξ = η = 0."""
        innovation = parts.wells.innovation(problem, parts.u.mean)
        return cls(
            parts.problem,
            prior.link,
            prior.gaussian.mean,
            parts.latent,
            parts.wells.states,
            parts.problem.states.partition.own(parts.u.mean) + parts.u.conditioned(innovation),
            parts.u.expansion,
            parts.wells.weights**2,
            parts.wells.direct,
            parts.weighting.scales,
            parts.details["residual"],
            np.zeros(len(parts.latent) + len(parts.u.expansion)),
        )

    @property
    def xi(self) -> Floats:
        return self.x[: len(self.latent)]

    @property
    def eta(self) -> Floats:
        return self.x[len(self.latent) :]

    def latent_at(self, xi: Floats) -> Floats:
        """Return the Gaussian parameters, whole."""
        return self.latent_mean + self.problem.partition.gather(xi @ self.latent.modes)

    def u_at(self, eta: Floats) -> Floats:
        """Return the states that are read, of shape (states, entries)."""
        local = self.u_mean + np.tensordot(eta, self.u.modes, 1)
        return self.problem.states.partition.gather(local)

    def expansions(self) -> Expansions:
        """Return a copy of both expansions, laid out for the residual."""
        return Expansions(
            self.problem,
            residual_of(self.problem, self.states, self.residual),
            (self.problem.partition.own(self.latent_mean), self.latent.modes),
            (self.u_mean, self.u.modes),
            self.direct,
        )

    def objective(self) -> PickleObjective:
        """Return the objective of which x is the minimum. This may cost a factorisation."""
        is_solved = self.residual == "solved"
        inverse = self._model.inverse(self.link(self.latent_mean)) if is_solved else None
        weighting = Weighting(self.problem, self.scales, inverse)
        return PickleObjective(self.expansions(), self.link.continuation()[-1], weighting)

    def on(self, alone: InverseProblem) -> "PickleSolution":
        """Return the solution with whole arrays, for the problem as one rank solves it alone."""
        parameters, entries = self.problem.partition, self.problem.states.partition
        return replace(
            self,
            problem=alone,
            latent=replace(self.latent, modes=parameters.gather(self.latent.modes)),
            u_mean=entries.gather(self.u_mean),
            u=replace(self.u, modes=entries.gather(self.u.modes)),
            direct=self.direct.on(alone),
            scales=entries.gather(self.scales),
        )

    @property
    def _model(self) -> HasResidual:
        return require(self.problem.model, HasResidual, "pickle")
