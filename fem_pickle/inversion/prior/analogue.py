"""A kernel can be fitted to the samples of a similar site, the analogue, and then held fixed."""

import numpy as np

from fem_pickle.base.errors import InputError
from fem_pickle.fields import fitting
from fem_pickle.fields.kernels import FAMILIES
from fem_pickle.fields.prior import Analogue
from fem_pickle.inversion.prior.from_samples import import_gpy
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.numerics.random_streams import generator
from fem_pickle.numerics.ranks import on_root

# GPy's time grows as the cube of the samples.
_MOST_SAMPLES = 500


def check_analogue(problem: InverseProblem, analogue: Analogue) -> None:
    """Raise `InputError` if the analogue's points have another dimension than the mesh."""
    if (dim := len(analogue.points[0])) != problem.cells.dim:
        raise InputError(
            f"The samples of prior.analogue have {dim} coordinates, and the mesh has "
            f"{problem.cells.dim}. Give as many."
        )


def fit_analogue(
    problem: InverseProblem, context: RunContext, analogue: Analogue
) -> list[fitting.SampleFit]:
    """Return a fit to the analogue's samples for each family that the prior allows. Collective."""
    import_gpy(problem, context)
    # The other site has a mean of its own.
    prior, count = problem.prior.model_copy(update={"mean": None}), len(analogue.values)
    if count > _MOST_SAMPLES:
        context.journal.warn(
            f"Of the {count:,} samples of prior.analogue, {_MOST_SAMPLES} are used."
        )
    kept = np.sort(generator(0, "analogue").permutation(count)[:_MOST_SAMPLES])
    points, values, std = (
        np.array(each)[kept] for each in (analogue.points, analogue.values, analogue.std)
    )
    diameter = float(np.linalg.norm(np.ptp(points, axis=0)))

    def fit() -> list[fitting.SampleFit]:
        families = [each for each in FAMILIES if prior.kernel in ("auto", each)]
        data = points, values, std**2, diameter
        return [fitting.fit_samples(prior, each, *data, roughly=count > 200) for each in families]

    fits = on_root(problem.comm, fit)
    lower, upper = fitting.length_bounds(points, diameter)
    lengths = max(fits, key=lambda each: each.score).kernel.lengths
    if prior.length is None and not 1.02 * lower < min(lengths) <= max(lengths) < upper / 1.02:
        context.journal.warn(
            "The samples of prior.analogue do not determine the length, which ended at a bound. "
            "Set prior.length if it is known."
        )
    return fits
