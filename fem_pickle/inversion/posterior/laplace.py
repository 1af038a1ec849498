"""The Laplace approximation is the Gaussian posterior of the model linearised at an estimate.

With the prior covariance C, the Jacobian J and the error covariance R, its covariance is

    C − C Jᵀ S⁻¹ J C,    S = J C Jᵀ + R.

C is already conditioned on the samples of log_k.
"""

from functools import cached_property, partial

import numpy as np
import scipy.linalg

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.fields.fitting import MEAN_STD
from fem_pickle.fields.joint import JointGaussian
from fem_pickle.inversion.descent.data_covariance import DataCovariance
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.descent.shared_errors import Errors
from fem_pickle.inversion.homogeneous.open_mean import VAGUE_MEAN
from fem_pickle.numerics.cores import product, subtract_product
from fem_pickle.numerics.random_streams import generator
from fem_pickle.numerics.ranks import blocks
from fem_pickle.numerics.simd import LANES

# The exact std of u takes a solve for each cell, in each of up to so many experiments.
_FEW_EXPERIMENTS = 8


def draws_for(n_cells: int) -> int:
    """Return how many draws estimate u's std on a large mesh: 200 give it to 5%, and 50 to 10%."""
    return int(np.clip(1.5e7 / n_cells, 50, 200))


def mean_shift(prior: JointGaussian, doubts_mean: bool) -> Floats:
    """Return the changes of the kriged field when the fitted constant means move by their stds.

    It is a local stack with a row for each mean, or with none if the means are taken as known.
    """
    if not doubts_mean:
        return np.empty((0, len(prior.partition.cells)))
    return prior.with_zero_scalars(prior.field.mean_shift())


class Laplace:
    """This is the posterior of the model linearised at `point`. Every method is collective.

    Without the readings' covariance, it is conditioned on the samples of log_k alone. With
    `doubts_mean`, it includes the uncertainty of a fitted mean, as universal kriging does.
    """

    def __init__(
        self,
        prior: JointGaussian,
        point: Linearisation,
        covariance: DataCovariance | None = None,
        variances: Floats | None = None,
        *,
        doubts_mean: bool = False,
    ) -> None:
        self.prior, self.point, self.covariance = prior, point, covariance
        self.problem, self.partition = point.problem, prior.partition
        self.mean_shift = mean_shift(prior, doubts_mean)
        self.variances = np.empty(0) if variances is None else variances
        if covariance is not None:
            self._root = covariance.root(self.variances)

    @cached_property
    def latent_std(self) -> Floats:
        """Return the posterior std of each Gaussian parameter."""
        variance = self.prior.variance + np.square(
            self.partition.gather(self._posterior_mean_shift)
        ).sum(axis=0)
        if self.covariance is not None:
            explained = np.empty(len(self.partition.cells))
            for cells in blocks(len(explained), 20_000):
                explained[cells] = np.square(self.whiten(self.covariance.crosses[:, cells])).sum(
                    axis=0
                )
            variance -= self.partition.gather(explained)
        return np.sqrt(np.maximum(variance, 0))

    @cached_property
    def _posterior_mean_shift(self) -> Floats:
        """Return `mean_shift` given the readings too."""
        if self.covariance is None or len(self.mean_shift) == 0:
            return self.mean_shift
        seen = self.whiten(self.partition.sum(self.covariance.rows @ self.mean_shift.T))
        weights = scipy.linalg.solve_triangular(self._root, seen, lower=True, trans="T")
        shift = self.mean_shift - weights.T @ self.covariance.crosses
        shift = np.linalg.solve(np.linalg.cholesky(np.eye(len(shift)) + seen.T @ seen), shift)
        if not self.problem.is_level_open:
            return shift
        # The likelihood flattens out on one side, which its curvature at the estimate hides.
        std = self.partition.gather(shift)[0, : len(self.problem.cells)].mean()
        lacking = np.sqrt(max(VAGUE_MEAN**2 - std**2, 0))
        return np.vstack([shift, lacking / MEAN_STD * self.mean_shift])

    def covary(self, local: Floats) -> Floats:
        """Return the posterior covariance times each row of a local stack."""
        product = (
            self.prior.apply(local)
            + self.partition.sum(local @ self._posterior_mean_shift.T) @ self._posterior_mean_shift
        )
        if self.covariance is not None:
            seen = self.partition.sum(self.covariance.crosses @ local.T)
            product -= scipy.linalg.cho_solve((self._root, True), seen).T @ self.covariance.crosses
        return product

    def mean(self) -> Floats:
        """Return the posterior mean of each Gaussian parameter, mean + C Jᵀ S⁻¹ innovation."""
        if self.covariance is None:
            return self.prior.mean
        innovation = self.covariance.innovation(self.problem.readings.values)
        weights = scipy.linalg.cho_solve((self._root, True), innovation)
        return self.prior.mean + self.partition.gather(weights @ self.covariance.crosses)

    def u_std(self, seed: int, exact: bool = True) -> Floats:
        """Return the posterior std of u, of shape (states, entries).

        If it need not be `exact`, at most 100 draws estimate it, and so many give it to 7%. So they
        do in the experiments, if these are many.
        """
        every = np.arange(self.problem.states.count)
        if len(every) <= 1 + _FEW_EXPERIMENTS:
            return self._std_of(every, seed, exact)
        drawn, rest = np.split(self.spanning(seed, 100, exact=False), [100])
        mixes = generator(seed, "errors of many experiments").standard_normal(
            (len(drawn), len(rest))
        )
        variances = self._squared_responses(drawn + mixes @ rest / np.sqrt(len(drawn)), every[1:])
        return np.vstack([self._std_of(every[:1], seed, exact), np.sqrt(variances)])

    def _std_of(self, states: Ints, seed: int, exact: bool) -> Floats:
        squares = partial(self._squared_responses, states=states)
        count, field = draws_for(len(self.problem.cells)), self.prior.field
        # In time, a response costs many solves.
        is_in_time = self.problem.states.output_times is not None
        exact &= not is_in_time
        if exact and field.is_stored and len(self.problem.parameters.scalars) <= 2 * count:
            # What the data explain is taken off u's variance, which spares passes over the root.
            root = self.prior.with_scalars(field.unconditioned_root())
            variance = squares(root) + squares(self._posterior_mean_shift)
            variance -= squares(self.prior.with_zero_scalars(field.explained))
            if self.covariance is not None:
                variance -= squares(self.whiten(self.covariance.crosses))
            return np.sqrt(np.maximum(variance, 0))
        spanning = self.spanning(seed, count if exact else min(count, 100), exact=False)
        if is_in_time:
            spanning = self._without_repeats(spanning)
        return np.sqrt(squares(spanning))

    def _squared_responses(self, local: Floats, states: Ints) -> Floats:
        """Return the squared first-order changes of some states, summed over a local stack."""
        entries = self.problem.states.partition
        squares = np.zeros((len(states), len(entries.cells)))
        for chunk in self.partition.chunks(len(local), LANES):
            responses = self.point.responses(local[chunk], states)
            squares += np.einsum("rse,rse->se", responses, responses)
        return entries.gather(squares)

    def _without_repeats(self, spanning: Floats) -> Floats:
        """Return a local stack with the same sum of outer products, in as few rows as its rank."""
        values, vectors = np.linalg.eigh(self.partition.sum(spanning @ spanning.T))
        mix = vectors[:, values > 1e-12 * values.max(initial=0)].T
        return self.partition.comm.bcast(mix) @ spanning

    def spanning(self, seed: int, count: int, exact: bool = True) -> Floats:
        """Return a square root F of the posterior covariance FᵀF, as a local stack.

        It can be `exact` on small meshes, and otherwise is a Monte Carlo estimate from `count`
        draws.
        """
        if len(self.problem.parameters.scalars) > 2 * count:  # they are the modes of further fields
            fields = self.prior.draw(seed, "spanning", range(count)) / np.sqrt(count)
        else:
            fields = self.prior.with_scalars(self.prior.field.square_root(seed, count, exact))
        if self.covariance is None:
            return _stacked(fields, self._posterior_mean_shift)
        seen = self.partition.sum(product(self.covariance.rows, fields.T))
        readings = self.problem.readings
        if self.covariance.combinations is None:
            errors = Errors(readings, self.variances).root.toarray()[:, readings.std > 0]
        else:
            errors = np.eye(len(seen))
        weights = scipy.linalg.cho_solve((self._root, True), np.hstack([seen, errors]))
        subtract_product(fields, weights[:, : len(fields)].T, self.covariance.crosses)
        return _stacked(
            fields,
            weights[:, len(fields) :].T @ self.covariance.crosses,
            self._posterior_mean_shift,
        )

    def leave_readings_out(self) -> tuple[Floats, Floats]:
        """Return each reading's leave-one-out residual, and that residual's std.

        A series is left out as a whole.
        """
        if self.covariance is None:
            raise TypeError("This posterior has seen no readings.")
        errors, stds = self.covariance.leave_out(self.variances, self.point)
        return errors, np.sqrt(stds**2 + self.covariance.unresolved(self.variances))

    def leave_log_k_out(self) -> tuple[Floats, Floats]:
        """Return the leave-one-out residual and its std for each sample of log_k.

        They come from block inversion of the joint covariance of the samples and the readings.
        """
        field = self.prior.field
        inverse = field.whiten(np.eye(len(field.cells)))
        whitened = inverse @ field.innovation
        precision = np.square(inverse).sum(axis=0)
        if self.covariance is not None:
            cross = self.partition.sum(
                self.prior.field_part(self.covariance.rows) @ field.explained.T
            )
            cross = self.whiten(cross)
            whitened -= cross.T @ self.whiten(
                self.covariance.innovation(self.problem.readings.values)
            )
            precision += np.square(cross @ inverse).sum(axis=0)
        return inverse.T @ whitened / precision, precision**-0.5

    def whiten(self, at_wells: Floats) -> Floats:
        """Return L⁻¹ @ at_wells, for the lower Cholesky factor L of S."""
        if at_wells.size == 0:
            return at_wells
        return scipy.linalg.solve_triangular(self._root, at_wells, lower=True, check_finite=False)


def _stacked(large: Floats, *more: Floats) -> Floats:
    """Return the rows of all arrays, without a copy if only the first has any."""
    return np.vstack([large, *more]) if any(map(len, more)) else large
