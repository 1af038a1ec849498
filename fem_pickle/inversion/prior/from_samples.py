"""Kernels and means are fitted here to the samples of log_k alone."""

from typing import Any

import numpy as np

from fem_pickle.fields import fitting
from fem_pickle.fields.kernels import FAMILIES, Family, Kernel
from fem_pickle.inversion.problem import FieldProblem, InverseProblem, RunContext
from fem_pickle.numerics.ranks import on_root


def default_kernel(problem: FieldProblem, family: Any, std: float) -> Kernel:
    """Return a kernel with the given settings, and by default a sixth of the domain as length."""
    prior = problem.prior
    nugget = prior.nugget if isinstance(prior.nugget, float) else 0.0
    return Kernel(
        family, std, prior.lengths() or (problem.cells.diameter / 6,), prior.angle or 0.0, nugget
    )


def generalised_mean(problem: FieldProblem, kernel: Kernel) -> float:
    """Return the generalised least-squares mean 1ᵀ K⁻¹ y / 1ᵀ K⁻¹ 1 of the samples y."""
    if len(problem.log_k) == 0 or kernel.family not in FAMILIES:
        return problem.level
    points = problem.cells.centroids[problem.log_k.places]
    noise = problem.log_k.std**2 + kernel.nugget + 1e-8 * kernel.variance
    weights = np.linalg.solve(kernel.between(points, points) + np.diag(noise), np.ones(len(points)))
    return float(weights @ problem.log_k.values / weights.sum())


def import_gpy(problem: InverseProblem, context: RunContext) -> None:
    """Import GPy on the first rank, as a stage that does not count in the run's time."""
    with context.journal.stage("imports"):
        on_root(problem.comm, lambda: fitting.load_gpy() and None)


def fit_families(
    problem: InverseProblem,
    field: FieldProblem,
    context: RunContext,
    families: tuple[Family, ...],
    roughly: bool = False,
) -> list[fitting.SampleFit]:
    """Return a maximum-likelihood fit for each family, or `roughly` a start without GPy."""
    if not roughly:
        import_gpy(problem, context)
    fit = fitting.starting_fit if roughly else fitting.fit_samples
    samples, cells = field.log_k, field.cells
    data = cells.centroids[samples.places], samples.values, samples.std**2, cells.diameter
    return on_root(problem.comm, lambda: [fit(field.prior, each, *data) for each in families])
