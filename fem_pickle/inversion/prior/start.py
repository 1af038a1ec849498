"""A fit of the hyperparameters starts from a first kernel and mean."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.kernels import Kernel
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.prior.conditioned import (
    ConditionedPrior,
    builder_of,
    condition,
    link_of,
)
from fem_pickle.inversion.prior.evidence import Evidence
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.prior.record import FirstGuess
from fem_pickle.inversion.prior.residual import ModelError, ResidualModes, takes_residual
from fem_pickle.inversion.problem import InverseProblem


class Start:
    """A start holds what stays fixed while the hyperparameters are fitted. It is collective.

    Attributes:
        problem: The problem, with any pseudo-observations of facies in place of the samples.
        conditioned: The prior under the first kernel.
        units: The readings' scales at that prior's mean.
        residual: The prior of the equation's residual before any data, if it takes one.
    """

    def __init__(
        self, problem: InverseProblem, first: FirstGuess, fits_sample_errors: bool = True
    ) -> None:
        self.kernels, self.means = first.kernels, first.means
        self._link, has_residual = link_of(problem, first.kernels[0]), takes_residual(problem)
        self.fits_sample_errors = fits_sample_errors and len(problem.log_k) > 0
        priors = [
            held(each.prior, kernel, each.prior.constant_mean) if is_held else each.prior
            for each, kernel, is_held in zip(
                problem.fields, first.kernels, first.are_held, strict=True
            )
        ]
        if first.pseudo_observations is not None:
            values, variances = first.pseudo_observations
            samples = replace(problem.log_k, values=values, std=np.sqrt(variances))
            problem, self.fits_sample_errors = replace(problem, log_k=samples), False
            priors = [held(problem.prior, first.kernels[0], first.means[0])]
        self.problem = problem = problem.with_priors(priors)
        # The fit takes a coarser and quicker covariance than the estimate does.
        self._builders = list(map(partial(builder_of, coarse=True), problem.fields, first.kernels))
        first_prior = condition(problem, first.kernels, first.means, builders=self._builders)
        self.conditioned = replace(first_prior, link=self._link)
        self.units = self.conditioned.scales(problem)
        self.residual_modes = ResidualModes(problem.model) if has_residual else None
        self.residual = None
        if self.residual_modes:
            self.residual = self.residual_modes.prior(first_prior.gaussian.mean)

    def condition(
        self,
        noise: Noise,
        kernels: Sequence[Kernel],
        means: Sequence[float],
        scales: Floats | None = None,
        final: bool = False,
    ) -> ConditionedPrior:
        """Return the prior conditioned on the samples, with the full covariance if `final`."""
        builders = None if final else self._builders
        found = condition(noise.added_to(self.problem), kernels, means, None, builders, scales)
        return replace(found, link=self._link)

    def evidence(self, point: Linearisation, residual: ModelError | None) -> Evidence:
        """Return the marginal likelihood linearised at `point`, whose model has this residual."""
        changes = point.change_across_cell()
        point, responses = point.without_last_scalars(self.problem)
        slopes = self._slopes_at_mean if self.problem.cells.are_layered else point.sensitivities
        evidence = Evidence(
            point,
            slopes,
            self.units,
            self.means,
            self._builders,
            changes,
            responses / residual.sizes if residual else responses,
        )
        if residual:
            evidence.set_residual(residual.sizes)
        return evidence

    @cached_property
    def _slopes_at_mean(self) -> Floats:
        """Return the Jacobian at the prior mean, which layered models use.

        The Jacobian at an estimate carries that estimate's pattern. Huge smooth changes of opposite
        sign in two layers would draw the pattern again, and so explain the readings in the linear
        model alone.
        """
        prior = self.conditioned
        return Linearisation(self.problem, prior.link, prior.gaussian.mean).sensitivities


def held(prior: Prior, kernel: Kernel, mean: float | None) -> Prior:
    """Return a prior that fixes every hyperparameter at that of `kernel`."""
    return Prior.model_construct(
        kernel=kernel.family,
        length=kernel.lengths,
        angle=kernel.angle or None,
        std=kernel.std,
        mean=mean,
        nugget=kernel.nugget,
        storage=prior.storage,
    )
