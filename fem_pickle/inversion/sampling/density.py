"""The posterior has this log-density in the standardised coordinates z, up to a constant:

    log p(z) = −½ zᵀz − ½ rᵀ R⁻¹ r,    r = predicted(z) − readings.

The samples of the fields are already in the prior. The hyperparameters and the errors' covariance R
are held as they were fitted.
"""

from dataclasses import replace

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import SolveError
from fem_pickle.inversion.descent.data_covariance import covariance_at
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.descent.shared_errors import Errors
from fem_pickle.inversion.posterior.laplace import Laplace
from fem_pickle.inversion.sampling.standardised import StandardisedPrior

# A central difference moves no parameter by more than this share of its prior std.
_DIFFERENCE = 1e-4


class Density:
    """The posterior's density is evaluated by each rank alone. Only making it is collective."""

    def __init__(self, laplace: Laplace) -> None:
        self.prior = StandardisedPrior(laplace.prior, laplace.mean_shift)
        problem, self.link = laplace.problem, laplace.point.link
        model = problem.model.alone() if problem.comm.size > 1 else problem.model
        self.problem = replace(problem, model=model, count_solves=lambda _count: None)
        self.errors = Errors(problem.readings, laplace.variances)
        self._last: tuple[Floats, Linearisation] | None = None

    def values(self, z: Floats) -> Floats:
        """Return the model's parameters, for one vector or for each row of a stack."""
        return self.link(self.prior.latent(z))

    @np.errstate(all="ignore")
    def __call__(self, z: Floats) -> tuple[float, Floats]:
        """Return log p and its gradient, or −∞ and zeros where the model cannot be solved."""
        value, gradient = -float(z @ z) / 2, -z
        if len(self.problem.readings):
            try:
                point = self._point(z)
                misfits = point.predicted - self.problem.readings.values
                weights = self.errors.weigh(misfits)
                value -= float(misfits @ weights) / 2
                gradient -= self.prior.by_z(point.vjp(weights))
            except SolveError:
                value = -np.inf
        is_finite = np.isfinite(value + gradient.sum())
        return (value, gradient) if is_finite else (-np.inf, np.zeros(len(z)))

    def hessian(self, z: Floats, direction: Floats, gauss_newton: bool = False) -> Floats:
        """Return the Hessian of log p times a direction v.

        That is −v − Jᵀ R⁻¹ J v − (∂J/∂z v)ᵀ R⁻¹ r. Gauss-Newton leaves out the last term, which is
        otherwise a central difference of the adjoint model.
        """
        change = self.prior.departure(direction)
        if len(self.problem.readings) == 0 or not change.any():
            return -direction
        point = self._point(z)
        found = point.vjp(self.errors.weigh(point.jvp(change)))
        if not gauss_newton:
            weights = self.errors.weigh(point.predicted - self.problem.readings.values)
            step = _DIFFERENCE / np.abs(change / self.prior.scales).max()
            for each in (step, -step):
                moved = Linearisation(self.problem, self.link, point.latent + each * change)
                found += moved.vjp(weights) / (2 * each)
        return -direction - self.prior.by_z(found)

    def whitened_jacobian(self, z: Floats) -> Floats:
        """Return B = R^-½ J, with which Gauss-Newton's Hessian of −log p is I + BᵀB.

        Of very many readings it takes the leading combinations: see `DataModes`.
        """
        if len(self.problem.readings) == 0:
            return np.empty((0, len(z)))
        covariance = covariance_at(self._point(z), self.prior, self.errors.variances)
        rows = self.prior.by_z(covariance.rows)
        return self.errors.whitening @ rows if covariance.combinations is None else rows

    def _point(self, z: Floats) -> Linearisation:
        if self._last is None or not np.array_equal(self._last[0], z):
            self._last = None  # frees a factorisation for the next
            self._last = z.copy(), Linearisation(self.problem, self.link, self.prior.latent(z))
        return self._last[1]
