"""This module turns the user's prior and the data into a conditioned prior. It is collective."""

from dataclasses import replace
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.fields.kernels import FAMILIES
from fem_pickle.inversion.prior import facies, gaussian_field, warnings
from fem_pickle.inversion.prior.analogue import check_analogue
from fem_pickle.inversion.prior.conditioned import ConditionedPrior, condition
from fem_pickle.inversion.prior.errors.many import errors_of_all, thinned
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.prior.record import FittedField, FittedPrior
from fem_pickle.inversion.prior.residual import ModelError, ResidualModes, takes_residual
from fem_pickle.inversion.prior.start import held
from fem_pickle.inversion.problem import FieldProblem, InverseProblem, RunContext
from fem_pickle.inversion.store import Record, Store
from fem_pickle.models.digest import digest


def check_prior(problem: InverseProblem, context: RunContext) -> InverseProblem:
    """Refuse a prior that does not suit the mesh or the samples, and drop those it cannot use."""
    prior = problem.prior
    for each in problem.fields:
        dim, lengths = problem.cells.dim, each.prior.lengths()
        if lengths is not None and len(lengths) not in (1, dim):
            raise InputError(
                f"prior.length has {len(lengths)} values. Give one, or {dim}: one per axis."
            )
    if prior.facies:
        return facies.known_samples(problem, context)
    if prior.analogue:
        check_analogue(problem, prior.analogue)
    elif problem.is_level_open:
        # A fit would drift along the flat likelihood, or stop at a peak with too narrow error bars.
        context.journal.warn(warnings.OPEN_LEVEL)
        return replace(problem, prior=prior.model_copy(update={"mean": problem.level}))
    return problem


def resolve_prior(
    problem: InverseProblem, context: RunContext, use_u: bool, scales: Floats | None = None
) -> ConditionedPrior:
    """Return the prior, fitted where it is open and conditioned on the samples of log_k.

    Args:
        use_u: Whether the method uses the readings, so that the fit may too.
        scales: Factors on a given std, from an earlier fit.
    """
    prior, use_u, key = problem.prior, use_u and len(problem.readings) > 0, _key(problem)
    allows = takes_residual(problem)
    fit = facies.fit if prior.facies else gaussian_field.fit
    with context.journal.stage("prior"):
        found = FittedPrior.of(
            context.store.cached(
                "prior",
                lambda: replace(
                    fit(thinned(problem), context, use_u), readings=key, allows_residual=allows
                ).record(),
            )
        )
        if use_u and (
            found.readings not in (None, key) or found.allows_residual not in (None, allows)
        ):
            found = _for_new_readings(problem, context, found)
        context.journal.warn(*found.warnings)
        scales = scales if found.scales is None else found.scales
        samples = Noise(of_samples=found.noise.of_samples).added_to(problem)
        conditioned = replace(
            condition(
                samples, found.kernels, found.means, found.pseudo_observations, scales=scales
            ),
            initial_weights=found.weights,
            first=found.first,
            noise=found.noise,
            residual=_residual(problem, found),
        )
        is_of_all = found.noise.of_readings.size == len(problem.readings)
        if use_u and thinned(problem) is not problem and not is_of_all:
            conditioned = _for_all_readings(problem, context, conditioned)
    is_mean_fitted = len(problem.mean_basis()) > 0 and not prior.facies
    # The paper's method takes the mean of exact samples as known.
    is_exact = not (problem.fits_errors or problem.parameters.scalars) and all(
        len(each.log_k) for each in problem.fields
    )
    settings = [
        _settings(*each, conditioned) for each in zip(problem.fields, found.fields, strict=True)
    ]
    resolved = settings[0] | {"varying_std": scales is not None}
    if scales is not None:
        resolved["std_range"] = [resolved["std"] * float(each(scales)) for each in (np.min, np.max)]
    if len(settings) > 1:
        resolved["fields"] = {
            f.name: each for f, each in zip(problem.fields, settings, strict=True)
        }
    return replace(
        conditioned,
        resolved=resolved,
        held=[
            held(f.prior, each.kernel, each.mean)
            for f, each in zip(problem.fields, found.fields, strict=True)
        ],
        doubts_mean=problem.is_level_open or (is_mean_fitted and not is_exact),
    )


def _key(problem: InverseProblem) -> str:
    """Return a hash of the readings, under which their fitted errors are stored."""
    readings = problem.readings
    arrays = [readings.points, readings.states, readings.values, readings.std]
    return f"{digest(arrays)} {problem.fits_errors}"


def _residual(problem: InverseProblem, found: FittedPrior) -> ModelError | None:
    """Return the fitted prior of the equation's residual, if there is one."""
    if found.residual_sizes is None:
        return None
    modes = ResidualModes(problem.model)
    return ModelError(modes.spread, modes.modes, found.residual_sizes, found.residual_summary or {})


def _for_new_readings(
    problem: InverseProblem, context: RunContext, found: FittedPrior
) -> FittedPrior:
    """Return a prepared prior, with the errors of the readings and the residual fitted anew."""

    def fit() -> Record:
        # The prepared folder holds the first readings' search.
        aside = replace(context, store=Store())
        return gaussian_field.with_errors_of_readings(thinned(problem), aside, found).record()

    record = context.store.cached("new-errors", fit)
    # Format 2 stored the errors alone.
    return FittedPrior.of(record) if "kernel" in record else replace(found, noise=Noise.of(record))


def _for_all_readings(
    problem: InverseProblem, context: RunContext, prior: ConditionedPrior
) -> ConditionedPrior:
    """Return a prior that a few of many readings chose, with its errors extended to all."""

    def extend() -> Record:
        noise, weights = errors_of_all(problem, context, prior)
        return noise.record() | {"multipliers": weights}

    record = context.store.cached(f"all-errors-{_key(problem).replace(' ', '-')}", extend)
    return replace(prior, noise=Noise.of(record), initial_weights=record["multipliers"])


def _settings(field: FieldProblem, found: FittedField, prior: ConditionedPrior) -> dict[str, Any]:
    """Return a field's prior with the fitted values filled in, as the summary has it."""
    kernel, has_length = found.kernel, found.kernel.family in FAMILIES
    length = kernel.lengths[0] if len(kernel.lengths) == 1 else list(kernel.lengths)
    return field.prior.model_dump(mode="json", exclude={"kernel"}) | {
        "kernel": kernel.family,
        "length": length if has_length else None,
        "angle": kernel.angle,
        "std": kernel.std,
        "mean": found.mean,
        "nugget": kernel.nugget,
        "anisotropic": len(kernel.lengths) > 1,
        "fit_to": found.fit_to,
        "storage": prior.field.covariance.name,
        "log_evidence": found.log_evidences,
    }
