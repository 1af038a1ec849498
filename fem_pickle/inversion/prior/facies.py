"""Two facies come from a latent Gaussian field, whose length is fitted to all the data.

A few dozen samples of facies often suggest too long a length. So smooth a field can then meet the
heads only by giving wide regions a log_k between the two facies, against its own samples.
"""

from dataclasses import replace

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError, list_names
from fem_pickle.fields import fitting
from fem_pickle.fields.kernels import Kernel
from fem_pickle.inversion.descent.gaussian_map import Search, find_map
from fem_pickle.inversion.descent.tempering import tempering
from fem_pickle.inversion.prior import from_samples
from fem_pickle.inversion.prior.conditioned import condition
from fem_pickle.inversion.prior.gaussian_field import with_errors_of_readings
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.prior.record import FittedField, FittedPrior
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.inversion.store import Prefixed, Record
from fem_pickle.numerics.ranks import on_root

# Five such steps reach a sixth of the length, and each costs a MAP estimate.
_SHORTENING = 0.7
_MOST_STEPS = 5
# This many samples at the edge of a body may fall on its wrong side.
_MOST_OVERRULED = 1


def known_samples(problem: InverseProblem, context: RunContext) -> InverseProblem:
    """Return the problem with only the samples whose facies is clear, as the classifier needs."""
    samples, facies = problem.log_k, np.array(problem.prior.facies)
    gaps = np.abs(samples.values[:, None] - facies).min(axis=1)
    is_neither = gaps > abs(facies[0] - facies[1]) / 4 + 2 * samples.std
    if is_neither.any():
        raise InputError(
            f"{list_names(samples.names[is_neither], 3)}: log_k = "
            f"{samples.values[is_neither][0]:g} is near neither of prior.facies = "
            f"{facies.tolist()}. Correct the samples or the facies, or remove that key."
        )
    squares = (samples.values[:, None] - facies) ** 2
    # The odds between the two facies are less than 20 to 1.
    vague = np.abs(squares[:, 0] - squares[:, 1]) < 6 * samples.std**2
    if vague.any():
        context.journal.warn(
            "These samples of log_k could be of either facies, given their std, and are left out: "
            f"{list_names(samples.names[vague])}."
        )
    return replace(problem, log_k=samples.where(~vague))


def fit(problem: InverseProblem, context: RunContext, use_u: bool) -> FittedPrior:
    """Return the latent kernel, the errors, and Gaussian pseudo-observations. Collective.

    Those come from expectation propagation, and take the place of the samples' facies.
    """
    prior = problem.prior
    family = "matern52" if prior.kernel == "auto" else prior.kernel
    kernel = from_samples.default_kernel(problem.fields[0], family, fitting.LATENT_STD)
    samples, notes, pseudo_observations = problem.log_k, [], np.empty((2, 0))
    is_first = np.abs(samples.values[:, None] - np.array(prior.facies)).argmin(axis=1) == 0
    if len(samples):
        from_samples.import_gpy(problem, context)
        points = problem.cells.centroids[samples.places]
        kernel, values, variances = on_root(
            problem.comm,
            lambda: fitting.classify(prior, kernel, points, is_first, problem.cells.diameter),
        )
        pseudo_observations = np.array([values, variances])
    if len(set(is_first)) < 2 and prior.length is None:
        notes.append(
            "The samples do not show both facies, so the latent length cannot be fitted and is "
            f"taken as {kernel.lengths[0]:.3g}. Set prior.length to the size of the bodies."
        )

    def fitted(kernel: Kernel, fit_to: str) -> FittedPrior:
        field = FittedField(kernel, 0.0, (kernel, 0.0, True), fit_to)
        found = FittedPrior([field], notes, Noise(), pseudo_observations)
        own = replace(context, store=Prefixed(context.store, f"{fit_to}-"))
        return with_errors_of_readings(problem, own, found) if use_u else found

    found = fitted(kernel, "log_k" if prior.length is None else "nothing")
    if not use_u or prior.length is not None or prior.fit_to == "log_k" or len(set(is_first)) < 2:
        return found
    shorter, weights = _shortened(
        found.noise.added_to(problem), context, kernel, pseudo_observations
    )
    found = found if shorter == kernel else fitted(shorter, "all")
    return replace(found, fields=[replace(found.fields[0], fit_to="all")], weights=weights)


def _shortened(
    problem: InverseProblem, context: RunContext, kernel: Kernel, pseudo_observations: Floats
) -> tuple[Kernel, Floats]:
    """Return a shorter kernel, and the representer weights of its MAP estimate. Collective.

    It shortens while the estimate overrules samples and the evidence rises. The evidence alone
    would go too far, since short lengths also make up for the soft link.
    """

    def fit_at(step: int) -> tuple[Kernel, Record]:
        trial = replace(kernel, lengths=(kernel.lengths[0] * _SHORTENING**step,))
        name = f"prior-facies-{step}"
        return trial, context.store.cached(
            name, lambda: _evidence(problem, context, trial, pseudo_observations)
        )

    best, found = fit_at(0)
    for step in range(1, _MOST_STEPS + 1):
        if found["overruled"] <= _MOST_OVERRULED:
            break
        trial, result = fit_at(step)
        if result["score"] < found["score"]:
            break
        best, found = trial, result
    return best, found["multipliers"]


def _evidence(
    problem: InverseProblem, context: RunContext, kernel: Kernel, pseudo_observations: Floats
) -> Record:
    """Return the log marginal likelihood as "score", with the MAP estimate behind it.

    It is Laplace's approximation for the readings, times the density of the pseudo-observations.
    "overruled" counts the samples whose facies the estimate contradicts.
    """
    conditioned = condition(problem, [kernel], [0.0], pseudo_observations)
    field, link = conditioned.field, conditioned.link
    stages = tempering(problem, link, conditioned.scales(problem))
    result = find_map(Search(problem, conditioned.gaussian, link), context, stages)
    roots = np.r_[
        result.covariance.root(result.objective.variances).diagonal(), field.root.diagonal()
    ]
    at_samples = np.square(field.whiten(field.values)).sum() / 2
    misfit = result.objective.value(result.representer_weights) + at_samples
    score = problem.comm.bcast(-float(misfit + np.log(roots).sum()))
    latent, samples = problem.parameters.split(result.point.latent)[0], problem.log_k
    overruled = int(
        np.count_nonzero(
            np.asarray(link.decide(latent, None, samples.places, samples.values).overruled)
        )
    )
    return {"score": score, "overruled": overruled, "multipliers": result.representer_weights}
