"""Fit one draw of the prior to one draw of the readings: randomise-then-optimise.

A member has a draw x₀ of the prior N(mean, P), and the readings d with a draw of their errors
N(0, R) added. For the model g, its objective is

    (x − x₀)ᵀ P⁻¹ (x − x₀) + (g(x) − d)ᵀ R⁻¹ (g(x) − d).

With the Jacobian held at the estimate's, J, the gradient vanishes at x = x₀ + P Jᵀ w, where

    g(x₀ + P Jᵀ w) + R w = d

(Bardsley, Solonen, Haario and Laine, SIAM J. Sci. Comput. 36, 2014). These equations have one
unknown for each reading, and need forward solves alone. Their linearisation, with the matrix
S = J P Jᵀ + R, gives a draw of the Laplace posterior. That is the start, and S the preconditioner.
Where the iteration stalls, it goes on with the Jacobian at the best point so far. A member that
this leaves unsolved, or that fails its checks, has its objective minimised by Gauss-Newton. So has
one whose root lies far above the objective's minimum, as happens where J no longer holds.

Of very many readings, the equations take the leading combinations: see `DataModes`.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dtrtri

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import SolveError
from fem_pickle.fields.joint import JointGaussian
from fem_pickle.inversion.descent.data_covariance import covariance_at
from fem_pickle.inversion.descent.gaussian_map import LONGEST_STEP, Search, find_map
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.descent.shared_errors import Errors
from fem_pickle.inversion.descent.tempering import tempering
from fem_pickle.inversion.posterior.anderson import Iterate, find_root
from fem_pickle.inversion.posterior.laplace import Laplace
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.problem import InverseProblem, RunContext

# The equations are solved to this RMS residual, in stds of the readings' errors.
_TOLERANCE = 0.1
# How often a member may take a Jacobian of its own, before the whole descent.
_MOST_RENEWALS = 3
# A root counts as far if its objective exceeds the linearised model's minimum by so many of the
# objective's own stds.
_FAR = 2.0
# The chance that a member of a linear model fails either check.
_FALSE_ALARM = 1e-4


@dataclass(frozen=True)
class DrawnPrior:
    """This Gaussian has the covariance P = C + sᵀs about a drawn `mean`, on one rank.

    C is that of `gaussian`. `shift`, s, is the doubt about a fitted mean: see `mean_shift`.
    """

    gaussian: JointGaussian
    shift: Floats
    mean: Floats

    def apply(self, local: Floats) -> Floats:
        return self.gaussian.apply(local) + local @ self.shift.T @ self.shift

    def project(self, local: Floats) -> Floats:
        seen = local @ self.shift.T
        return self.gaussian.project(local) + seen @ seen.T


@dataclass(frozen=True)
class Member:
    """A member holds the Gaussian parameters that were found for one draw.

    Attributes:
        excess: The larger of its misfit and its objective, each as a multiple of its limit.
        descended: Whether it took a whole descent.
    """

    latent: Floats
    excess: float
    descended: bool = False

    @property
    def is_good(self) -> bool:
        return self.excess <= 1


type Sampler = Callable[[int, Callable[[int], None]], Callable[[str, int, Floats], Member]]
"""An estimator's own sampler is made collectively, from the seed and a counter of solves.

On one rank, it then takes a random stream's purpose and index, and the prior's draw less its mean.
"""


class _Equations:
    """This holds the equations g(x₀ + P Jᵀ w) + R w = d, for the Jacobian J at `point`.

    Making them is collective on the point's communicator, and every rank then holds them whole.
    Their unknown is z, with w = Wᵀz and WᵀW = S⁻¹, in which their linearisation has a unit matrix.
    """

    def __init__(
        self, point: Linearisation, gaussian: JointGaussian, shift: Floats, errors: Errors
    ) -> None:
        covariance, partition = covariance_at(point, gaussian, errors.variances), gaussian.partition
        self._latent, self._predicted, self._shift = point.latent, point.predicted, shift
        self._errors, self._combinations = errors, covariance.combinations
        self.rows = partition.gather(covariance.rows)  # J
        self._crosses = partition.gather(covariance.crosses)  # J C
        self._seen_shift = self.rows @ shift.T
        self._whitening = dtrtri(covariance.root(errors.variances), lower=1)[0]
        # The doubt about the mean changes S by rank one.
        for seen in (self._whitening @ self._seen_shift).T:
            length = np.sqrt(1 + seen @ seen)
            self._whitening -= np.outer(seen / (length * (1 + length)), seen @ self._whitening)

    def solve(
        self, simulate: Callable[[Floats], Floats], drawn: Floats, readings: Floats
    ) -> Iterate:
        """Return the solution for x₀ = `drawn` and d = `readings`, or the best point found."""

        def evaluate(z: Floats) -> Iterate:
            predicted, weights = simulate(drawn + self.departure(z)), z @ self._whitening
            pulled = self._errors.apply(weights) if self._combinations is None else weights
            residual = self._combined(readings - predicted) - pulled
            is_solved = self._chi_squared(residual) <= _TOLERANCE**2 * len(z)
            return Iterate(z, self._whitening @ residual, is_solved, predicted)

        def shorten(step: Floats) -> Floats:
            return step * LONGEST_STEP / max(np.abs(self.departure(step)).max(), LONGEST_STEP)

        return find_root(evaluate, self._linear_solution(drawn, readings), shorten)

    def departure(self, z: Floats) -> Floats:
        """Return x − x₀ = P Jᵀ w."""
        weights = z @ self._whitening
        return weights @ self._crosses + weights @ self._seen_shift @ self._shift

    def representer_weights(self, z: Floats) -> Floats:
        """Return P⁻¹ (x − x₀) = Jᵀ w."""
        return z @ self._whitening @ self.rows

    def explained_errors(self, z: Floats) -> Floats:
        """Return R w, the part of each reading that is put down to its error."""
        weights = z @ self._whitening
        return self._errors.apply(
            weights if self._combinations is None else weights @ self._combinations
        )

    def limits(self, mean: Floats, measured: Floats) -> tuple[float, float]:
        """Return the largest χ² of the measured readings, and objective, that a member may have.

        The point must be the estimate, for the prior's `mean`. For a linear model the objective is
        noncentral χ², with a degree of freedom for each reading and the estimate's objective as its
        noncentrality. The whitened misfits are the estimate's, r, plus errors whose covariance is
        the influence matrix H = I − R^½ S⁻¹ R^½. So their χ² has the mean rᵀr + tr H, and a
        variance of at most 2 tr H + 4 rᵀH r.
        """
        misfits = measured - self._predicted
        whole, combined = float(misfits @ self._errors.weigh(misfits)), self._combined(misfits)
        seen = self._chi_squared(combined)  # all of it, unless there are combinations
        least_objective = np.sum(self._linear_solution(mean, measured) ** 2) + whole - seen

        root = self._whitening.T
        root = self._errors.root @ root if self._combinations is None else root
        trace = max(len(root) - np.sum(root**2), 1.0)
        influenced = seen - np.sum((self._whitening @ combined) ** 2)  # rᵀH r
        return (
            whole - influenced + upper_quantile(trace, influenced),
            upper_quantile(len(measured), least_objective),
        )

    def is_far(self, drawn: Floats, readings: Floats, penalty: float, predicted: Floats) -> bool:
        """Say whether a point's objective lies well above the linearised model's minimum, zᵀz.

        `penalty` is the prior's part of it. The difference is about what a descent would gain.
        """
        least = self._linear_solution(drawn, readings)
        objective = penalty + self._chi_squared(self._combined(readings - predicted))
        return bool(objective - least @ least > _FAR * np.sqrt(2 * len(least)))

    def _linear_solution(self, drawn: Floats, readings: Floats) -> Floats:
        """Return z for the linearised model: W times the innovation."""
        misfits = self._combined(readings - self._predicted)
        return self._whitening @ (misfits - self.rows @ (drawn - self._latent))

    def _combined(self, at_readings: Floats) -> Floats:
        return at_readings if self._combinations is None else self._combinations @ at_readings

    def _chi_squared(self, combined: Floats) -> float:
        """Return χ² of the equations' residuals. Combinations have standard normal errors."""
        weighed = self._errors.weigh(combined) if self._combinations is None else combined
        return float(combined @ weighed)


class MemberSolver:
    """This solver fits members on one rank, and checks them.

    Making it is collective. `alone` is the posterior's problem as this rank solves it by itself.
    """

    def __init__(self, alone: InverseProblem, prior: ConditionedPrior, posterior: Laplace) -> None:
        self._problem, self._prior = alone, prior
        self._scales = prior.scales(posterior.problem)
        self._errors = Errors(alone.readings, posterior.variances)
        # The posterior may hold the Jacobian of the descent's last step but one, which a resumed
        # run lacks. Members must not depend on that.
        shift = posterior.partition.gather(posterior.mean_shift)
        self._shared = _Equations(posterior.point, prior.gaussian, shift, self._errors)
        self._most_misfit, self._most_objective = self._shared.limits(
            prior.gaussian.mean, alone.readings.values
        )

    def solve(self, prior: DrawnPrior, normals: Floats) -> Member:
        """Return the member for a drawn prior, and a standard normal number for each reading.

        Raises:
            SolveError: If the model cannot be solved for this draw.
        """
        readings = self._problem.readings.values + self._errors.root @ normals
        member, start = None, None
        # A Jacobian sees only the edges of facies that its own point has.
        if self._prior.link.is_linear:
            with suppress(SolveError):
                member, start = self._by_chord(prior, readings)
        return member or replace(self._by_descent(prior, readings, start), descended=True)

    def misfits(self, values: Floats) -> bool:
        """Say whether the model's parameters `values` fail the check of the misfit."""
        try:
            misfit = self._simulate(values) - self._problem.readings.values
        except SolveError:
            return True
        return self._chi_squared(misfit) > self._most_misfit

    def _by_chord(self, prior: DrawnPrior, readings: Floats) -> tuple[Member | None, Floats]:
        """Return a good member or None, and the representer weights of the last point.

        Where the iteration stalls, it goes on from its best point with the Jacobian there, and
        keeps what it has put down to the errors.
        """
        equations, latent, target, weights = self._shared, prior.mean, readings, 0 * prior.mean
        for renewal in range(_MOST_RENEWALS + 1):
            if renewal:
                point = Linearisation(self._problem, self._prior.link, latent)
                equations = _Equations(point, prior.gaussian, prior.shift, self._errors)
            found = equations.solve(self._simulate, latent, target)
            latent = latent + equations.departure(found.x)
            weights = weights + equations.representer_weights(found.x)
            if found.is_solved:
                penalty = float(weights @ (latent - prior.mean))
                member = self._checked(latent, penalty, found.predicted, readings)
                is_far = self._shared.is_far(prior.mean, readings, penalty, found.predicted)
                return member if member.is_good and not is_far else None, weights
            target = target - equations.explained_errors(found.x)
        return None, weights

    def _by_descent(self, prior: DrawnPrior, readings: Floats, start: Floats | None) -> Member:
        """Return the objective's minimum, from the representer weights `start` or from the draw."""
        problem = replace(self._problem, readings=replace(self._problem.readings, values=readings))
        search = Search(problem, prior, self._prior.link)
        stages = tempering(
            problem,
            self._prior.link,
            self._scales,
            prior.mean if start is None else prior.mean + search.covary(start),
            model_error=self._prior.least_error,
            tolerance=_TOLERANCE**2 * len(self._shared.rows) / 2,
        )
        stages[-1] = replace(stages[-1], setting=self._errors.variances)
        result = find_map(search, RunContext(), stages, start)
        point = result.point
        penalty = float(result.representer_weights @ (point.latent - prior.mean))
        return self._checked(point.latent, penalty, point.predicted, readings)

    def _checked(
        self, latent: Floats, penalty: float, predicted: Floats, readings: Floats
    ) -> Member:
        """Compare a member with the limits. `penalty` is the prior's part of its objective."""
        misfit = self._chi_squared(predicted - self._problem.readings.values)
        objective = penalty + self._chi_squared(predicted - readings)
        return Member(latent, max(misfit / self._most_misfit, objective / self._most_objective))

    def _chi_squared(self, misfits: Floats) -> float:
        return float(misfits @ self._errors.weigh(misfits))

    @np.errstate(all="ignore")
    def _simulate(self, values: Floats) -> Floats:
        self._problem.count_solves(self._problem.states.count)
        predicted = self._problem.model.simulate(values).predicted[self._problem.readings.rows]
        if not np.isfinite(self._chi_squared(predicted)):
            raise SolveError("The model's solution is not finite.")
        return predicted


def upper_quantile(degrees: float, noncentrality: float) -> float:
    """Return what a noncentral χ² seldom exceeds, by Patnaik's scaled central χ²."""
    from scipy.special import chdtri

    mean = degrees + max(noncentrality, 0.0)
    scale = (2 * mean - degrees) / mean
    return float(scale * chdtri(mean / scale, _FALSE_ALARM / 2))
