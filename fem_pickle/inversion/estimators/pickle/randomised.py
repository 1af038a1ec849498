"""Randomised PICKLE draws realisations with no solve of the equation itself.

From Zong, Barajas-Solano and Tartakovsky, arXiv:2312.06177. PICKLE's objective is the negative
logarithm of a posterior of x = (ξ, η), in which the residual r has the variance γ. A member
minimises it with noise of their own variances taken off its three parts:

    ½ ‖r(ξ, η) / √γ − ω‖² + ½ ‖ξ − ξ₀‖² + ½ ‖η − η₀‖²,    ω, ξ₀, η₀ ~ N(0, I).

For a residual that is linear in x, these minima are exact draws from that posterior.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dtrtri

from fem_pickle.base.arrays import Floats
from fem_pickle.inversion.estimators.pickle.first_order import coefficients_of
from fem_pickle.inversion.estimators.pickle.objective import Noise, PickleObjective
from fem_pickle.inversion.estimators.pickle.solution import PickleSolution
from fem_pickle.inversion.posterior.randomised import Member, upper_quantile
from fem_pickle.numerics.random_streams import generator
from fem_pickle.numerics.tao import Minimum, minimise

# A member is found once a Newton step would lower its objective by less than this.
_TOLERANCE = 0.1
# So many gradients cost about as much as two Hessians.
_MOST_GRADIENTS = 20
_MOST_STEPS = 50


class RandomisedPickle:
    """This sampler finds members on one rank, and checks them. Making it is collective."""

    def __init__(
        self, solution: PickleSolution, seed: int, count_solves: Callable[[int], None]
    ) -> None:
        problem = replace(solution.problem, count_solves=count_solves)
        if problem.comm.size > 1:
            problem = replace(problem, model=problem.model.alone())
        self._seed, self._solution = seed, solution.on(problem)
        self._objective = self._solution.objective()
        # W, with WᵀW the inverse of the Hessian at the estimate: all members' preconditioner.
        self._whitening = dtrtri(self._objective.hessian_root(solution.x), lower=1)[0]
        # For a linear residual, twice a member's objective is noncentral χ².
        degrees = int(np.count_nonzero(self._solution.scales)) + len(solution.direct)
        self._most_objective = upper_quantile(degrees, 2 * self._objective.value(solution.x)) / 2

    def __call__(self, purpose: str, index: int, departure: Floats) -> Member:
        """Return the member for a draw of the parameters' prior, less its mean.

        The draw's coefficients are ξ₀. The rest of it, which the expansion cuts and PICKLE knows
        nothing of, is added to the member as it is.
        """
        solution, random = self._solution, generator(self._seed, f"{purpose} pickle", index)
        drawn = coefficients_of(solution.problem, solution.latent, departure)
        noise = Noise(
            random.standard_normal(solution.scales.shape) * (solution.scales > 0),
            random.standard_normal(len(solution.direct)),
            np.r_[drawn, random.standard_normal(len(solution.u))],
        )
        found = self.minimum(noise)
        latent = solution.latent_at(found.x[: len(drawn)] - drawn) + departure
        excess = found.history[-1] / self._most_objective
        return Member(latent, excess if found.converged else 1 + excess)

    def minimum(self, noise: Noise) -> Minimum:
        """Return the perturbed objective's minimum.

        L-BFGS seeks it in coordinates in which the estimate's Hessian is I, from the minimum for
        the residual linearised there. If that is slow, Gauss-Newton goes on from its last point.
        """
        from scipy.optimize import minimize

        shared, centre, whitening = self._objective, self._solution.x, self._whitening
        objective = PickleObjective(shared.expansions, shared.link, shared.weighting, noise)

        @np.errstate(all="ignore")
        def whitened(z: Floats) -> tuple[float, Floats]:
            x = centre + z @ whitening
            return objective.value(x), whitening @ objective.gradient(x)

        options = {"maxfun": _MOST_GRADIENTS, "gtol": np.sqrt(2 * _TOLERANCE / max(len(centre), 1))}
        value, slope = whitened(0 * centre)
        found = minimize(whitened, -slope, jac=True, method="L-BFGS-B", options=options)
        x = centre + found.x @ whitening if found.fun < value else centre
        if found.fun < value and found.jac @ found.jac / 2 <= _TOLERANCE:
            return Minimum(x, True, [found.fun])
        comm = self._solution.problem.comm
        return minimise(objective, x, comm, tolerance=_TOLERANCE, most_steps=_MOST_STEPS)
