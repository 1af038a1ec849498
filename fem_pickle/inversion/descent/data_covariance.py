"""The linearised readings have the covariance S = J C Jᵀ + R, held whole or by its leading modes.

J is their Jacobian, C the prior covariance and R the error covariance. J C Jᵀ is also known as the
representer matrix. Everything here is collective.
"""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.linalg
from scipy import sparse

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.descent.shared_errors import Errors
from fem_pickle.models.observations.data import Readings
from fem_pickle.numerics.cores import gram, product
from fem_pickle.numerics.random_streams import generator
from fem_pickle.numerics.simd import LANES

# Beyond MANY readings, J C Jᵀ is approximated by so many MODES.
MANY, MODES = 600, 480

type Solver = Callable[[Floats], Floats]


def has_many(readings: Readings) -> bool:
    """Return whether arrays of readings × readings or readings × cells would be too large.

    Readings at one place share an adjoint solve, so somewhat more of those still count as few.
    """
    count = len(readings)
    return count > 4 * MANY or (count > MANY and len(np.unique(readings.points, axis=0)) > MANY)


class Gaussian(Protocol):
    """This is what a MAP estimate needs of a Gaussian prior N(mean, C)."""

    @property
    def mean(self) -> Floats:
        """Return the mean of every parameter."""

    def apply(self, local: Floats) -> Floats:
        """Return C times each row of a local stack, or times one local vector."""

    def project(self, local: Floats) -> Floats:
        """Return A C Aᵀ, of shape (rows, rows), for a local stack A."""


class DataCovariance:
    """This is S = J C Jᵀ + R for the readings, or for some linear `combinations` of them.

    `combinations` has the shape (combinations, readings), and makes their errors standard normal.
    `rows` is J, or combinations @ J, as a local stack.
    """

    def __init__(
        self, point: Linearisation, prior: Gaussian, combinations: Floats | None = None
    ) -> None:
        self.point, self.prior, self.partition = point, prior, point.problem.partition
        self.combinations = combinations
        self.rows = point.sensitivities if combinations is None else point.vjps(combinations)  # J

    @cached_property
    def crosses(self) -> Floats:
        """Return the cross-covariance J C of data and parameters, as a local stack."""
        return self.prior.apply(self.rows)

    @cached_property
    def among(self) -> Floats:
        """Return J C Jᵀ, the prior covariance among the data."""
        if "crosses" not in vars(self):
            return self.prior.project(self.rows)
        among = self.partition.sum(product(self.crosses, self.rows.T))
        return (among + among.T) / 2

    def combined(self, at_readings: Floats) -> Floats:
        """Return the combinations of a vector with an entry for each reading."""
        return at_readings if self.combinations is None else self.combinations @ at_readings

    def root(self, variances: Floats) -> Floats:
        """Return the lower Cholesky factor of S, for these error variances."""
        readings, sizes = self.point.problem.readings, self.among.diagonal()
        if self.combinations is not None:
            return _root(self.among + np.eye(len(sizes)), sizes)
        # Readings at points share a unit, while each flow has its own.
        at_points = readings.places >= 0
        sizes = np.where(at_points, sizes[at_points].max(initial=0), sizes)
        return _root(self.among + Errors(readings, variances).dense(), sizes)

    def solver(self, variances: Floats) -> Solver:
        """Return a function that multiplies by S⁻¹."""
        root = self.root(variances), True
        return lambda side: scipy.linalg.cho_solve(root, side, check_finite=False)

    def innovation(self, samples: Floats) -> Floats:
        """Return the samples less the linearised model's prediction at the prior mean."""
        departure = self.partition.own(self.point.latent - self.prior.mean)
        moved = self.partition.sum(self.rows @ departure)
        return self.combined(samples - self.point.predicted) + moved

    def representer_weights(self, samples: Floats, variances: Floats) -> Floats:
        """Return a = Jᵀ S⁻¹ innovation. The linearised model's MAP estimate is mean + C a."""
        return self.partition.gather(self.solver(variances)(self.innovation(samples)) @ self.rows)

    def unresolved(self, variances: Floats) -> Floats:
        """Return an estimate of each reading's variance that the combinations leave out."""
        if self.combinations is None or len(self.among) < MODES:
            return 0 * variances
        weakest = np.mean(self.root(variances).diagonal()[-MODES // 10 :] ** 2) - 1
        return weakest * MODES / len(variances) * np.minimum(variances, np.median(variances))

    def leave_out(
        self, variances: Floats, estimate: Linearisation, whole_series: bool = True
    ) -> tuple[Floats, Floats]:
        """Return each reading's leave-one-out residual, and that residual's std.

        With P = S⁻¹ and the innovation d, these are (P d)ᵢ / Pᵢᵢ and 1 / √Pᵢᵢ. With `whole_series`,
        all readings of a series are left out together.
        """
        readings, taken = estimate.problem.readings, self.combinations
        kept = scipy.linalg.lapack.dtrtri(self.root(variances), lower=1)[0]
        if taken is None:
            weights = kept.T @ (kept @ self.innovation(readings.values))
            plain, taken = sparse.csr_array(kept.shape), kept[:0]
        else:  # the errors' precision, with the combinations' share of it replaced
            noise, kept = Errors(readings, variances), product(kept, taken)
            weights = noise.weigh(readings.values - estimate.predicted)
            plain = noise.whitening @ noise.whitening
        precision = np.maximum(plain.diagonal() - np.einsum("mr,mr->r", taken, taken), 0)
        precision += np.einsum("mr,mr->r", kept, kept)
        errors, stds = weights / precision, precision**-0.5
        for own in readings.each_series() if whole_series else ():
            block = plain[own][:, own].toarray() - taken[:, own].T @ taken[:, own]
            covariance = np.linalg.inv(block + kept[:, own].T @ kept[:, own])
            errors[own], stds[own] = covariance @ weights[own], np.sqrt(covariance.diagonal())
        return errors, stds


def _root(covariance: Floats, sizes: Floats) -> Floats:
    """Return the lower Cholesky factor, with as small a jitter times `sizes` as it needs."""
    for share in (1e-14, 1e-11, 1e-8):
        matrix = covariance.copy()
        matrix.flat[:: len(matrix) + 1] += share * sizes
        root, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
        if not failed:
            return root
    raise InputError("The samples of u have a singular covariance. Give them a std.")


class DataModes:
    """This is a low-rank approximation J C Jᵀ ≈ responsesᵀ responses, by Nyström's method.

    Each mode costs two solves and a product with the prior, however many readings there are.
    """

    def __init__(self, point: Linearisation, prior: Gaussian, variances: Floats) -> None:
        signs = generator(0, "data modes").choice([-1.0, 1.0], (MODES, len(variances)))
        trials: Floats = signs / np.sqrt(variances)
        products = np.empty_like(trials)
        for some in point.problem.partition.chunks(MODES, 4 * LANES):
            products[some] = point.jvps(prior.apply(point.vjps(trials[some])))
        values, vectors = scipy.linalg.eigh(product(trials, products.T), driver="evd")
        kept = np.flatnonzero(values > 1e-14 * values[-1])[::-1]
        mixing = point.problem.comm.bcast((vectors[:, kept] / np.sqrt(values[kept])).T.copy())
        self.responses = product(mixing, products)
        self._readings = point.problem.readings
        self._last: tuple[Errors, Floats, Floats] | None = None

    def posed_as(self, readings: Readings) -> "DataModes":
        """Return the same modes for readings that have other errors."""
        other = copy(self)
        other._readings, other._last = readings, None
        return other

    def combinations(self, variances: Floats) -> Floats:
        """Return combinations (modes, readings) that span the modes, with N(0, I) errors."""
        errors, basis, _ = self._factors(variances)
        return np.ascontiguousarray(basis @ errors.whitening)

    def weakest(self, variances: Floats) -> float:
        """Return about the signal-to-noise ratio, in variance, of the first mode left out."""
        if len(self.responses) < MODES:
            return 0.0
        return float(np.mean(np.square(self.responses[-MODES // 10 :]) @ (1 / variances)))

    def solver(self, variances: Floats) -> Solver:
        """Return a function that multiplies by (responsesᵀ responses + R)⁻¹."""
        errors, basis, root = self._factors(variances)

        def solve(side: Floats) -> Floats:
            seen = basis @ (side := errors.whitening @ side)
            kept = scipy.linalg.cho_solve((root, True), seen, check_finite=False)
            return errors.whitening @ (side + (kept - seen) @ basis)

        return solve

    def _factors(self, variances: Floats) -> tuple[Errors, Floats, Floats]:
        """Return R, an orthonormal basis of the whitened responses, and S's root in it."""
        if self._last is None or not np.array_equal(self._last[0].variances, variances):
            errors = Errors(self._readings, variances)
            basis = np.ascontiguousarray(self.responses @ errors.whitening)
            mixing = np.diag(sizes := np.linalg.norm(basis, axis=1))
            basis /= sizes[:, None]
            for _ in range(2):  # Cholesky QR, which is orthogonal to round-off the second time
                lower = _root(gram(basis), np.ones(len(basis)))
                basis, mixing = product(np.linalg.inv(lower), basis), mixing @ lower
                if lower.diagonal().min(initial=1) > 0.1:
                    break
            among = mixing.T @ mixing + np.eye(len(basis))
            self._last = errors, basis, _root(among, among.diagonal())
        return self._last


def covariance_at(
    point: Linearisation, prior: Gaussian, variances: Floats, modes: DataModes | None = None
) -> DataCovariance:
    """Return S for few readings, or for the combinations of many that `modes` gives.

    The modes may come from a nearby point. Without them, they are computed here.
    """
    if not has_many(point.problem.readings):
        return DataCovariance(point, prior)
    modes = modes or DataModes(point, prior, variances)
    return DataCovariance(point, prior, modes.combinations(variances))
