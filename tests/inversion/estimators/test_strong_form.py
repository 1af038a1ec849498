"""PICKLE's strong form against a manufactured solution, and what it refuses."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from helpers import KNOWN, LEFT_TO_RIGHT, box, error, kriging_error, order, posed, site

import fem_pickle as fp

STRONG = fp.Pickle(residual="strong", n_xi=40, n_eta=40, ensemble=300, refine=False)
SIZES, OF_LOG_K, OF_U = np.array([2.0, 1.0, 1.5]), np.array([1.5, -3, 1]), np.array([1, 2, -1.0])


def log_k(x):
    return np.sin(OF_LOG_K @ x)


def head(x):
    return np.cos(OF_U @ x)


def manufactured(*counts, grading=1.0):
    """A box with each kind of condition, whose values make `head` the solution for `log_k`."""
    dim = len(counts)
    a, b = OF_LOG_K[:dim], OF_U[:dim]

    def flux(axis):
        return lambda x: -np.exp(log_k(x)) * b[axis] * np.sin(OF_U @ x)

    def recharge(x):
        return np.exp(log_k(x)) * (
            b @ b * head(x) + a @ b * np.cos(OF_LOG_K @ x) * np.sin(OF_U @ x)
        )

    sides = [fp.Dirichlet("x-min", head), fp.Robin("x-max", lambda x: head(x) + flux(0)(x) / 3, 3)]
    for axis, name in zip(range(1, dim), "yz", strict=False):
        sides += [fp.Flux(f"{name}-min", lambda x, n=axis: -flux(n)(x))]
        sides += [fp.Flux(f"{name}-max", flux(axis))]
    mesh = box(*counts, warp=lambda points: SIZES[:dim] * points**grading)
    return fp.Diffusion(mesh, sides, [fp.Recharge(recharge)])


def residual_at_truth(problem):
    data = fp.Observations(fp.Samples(problem.centroids[:1], [0.0]))
    residual = posed(problem, data)[0].model.strong_residual(np.arange(1))
    u, values = problem.values(head)[None], problem.values(log_k)
    return residual, residual.take_states(u), residual.take_parameters(values)


@pytest.mark.parametrize(("counts", "grading"), [((16,), 1), ((16, 12), 1.2), ((10, 8, 9), 1)])
def test_the_residual_of_a_manufactured_solution_vanishes_at_high_order(counts, grading):
    totals = []
    for factor in (1, 2):
        problem = manufactured(*(factor * n for n in counts), grading=grading)
        residual, u, values = residual_at_truth(problem)
        totals.append(np.abs(residual.value(u, values)).sum())
    assert totals[1] < totals[0] / 12
    assert totals[1] < 1e-3 * np.abs(residual.value(u, values + 0.1)).sum()


def test_the_derivatives():
    residual, u, values = residual_at_truth(manufactured(9, 8))
    random = np.random.default_rng(0)
    u, du, dv = random.normal(size=u.shape), random.normal(size=u.shape), np.cos(7 * values)
    [(by_values, by_state)] = residual.jacobians(u, values)
    first, slope = residual.value(u, values), by_values @ dv + by_state @ du[0]
    rate = order(lambda h: residual.value(u + h * du, values + h * dv) - first - h * slope)
    assert rate == pytest.approx(2, abs=0.05)


def test_a_manufactured_field_is_recovered_from_exact_heads():
    problem, random = manufactured(24, 16), np.random.default_rng(0)
    truth, u = problem.values(log_k), problem.values(head)
    cells = [random.choice(len(u), count, replace=False) for count in (8, 40)]
    samples = (
        fp.Samples(problem.centroids[c], v[c]) for c, v in zip(cells, (truth, u), strict=True)
    )
    prior = fp.Prior(kernel="gaussian", length=0.5, std=1, mean=0)
    data = fp.Observations(*samples)
    estimate = fp.invert(problem, data, STRONG, prior, reference=truth, realisations=2, members=0)
    assert estimate.summary["settings"]["pickle"]["residual"] == "strong"
    assert error(estimate) < 0.2 * kriging_error(estimate)
    assert np.std(estimate.realisations(2) - truth) < 0.4 * kriging_error(estimate)


def plain(*sources, sides=LEFT_TO_RIGHT, counts=(8, 8)):
    return fp.Diffusion(box(*counts), sides, sources)


def triangles():
    return fp.Diffusion(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8), LEFT_TO_RIGHT)


def lower_left(x):
    return (x[0] < 1e-9) & (x[1] < 0.51)


@pytest.mark.parametrize(
    ("problem", "prior", "message"),
    [
        (triangles, {}, "box of rectangular cells"),
        (lambda: plain(counts=(16, 4)), {}, "cells along each axis, not 4"),
        (lambda: plain(fp.Well([[0.5, 0.5]], -1.0)), {}, r"not source 1 \(well\)"),
        (lambda: plain(fp.Recharge(lambda x: x[0] > 0.8)), {}, "recharge with no jump"),
        (lambda: plain(fp.Recharge(fp.Uncertain(1.0, std=1))), {}, "no uncertain number"),
        (lambda: plain(sides=[fp.Dirichlet(lower_left, 1), LEFT_TO_RIGHT[1]]), {}, "has a jump"),
        (plain, {"kernel": "exponential"}, 'too rough with the kernel "exponential"'),
        (plain, {"nugget": 0.1}, "too rough with a nugget"),
        (plain, {"length": 0.05}, "Chebyshev series on this mesh miss"),
    ],
)
def test_what_is_not_smooth_is_refused(problem, prior, message):
    with pytest.raises(fp.InputError, match=f"{message}.*remove pickle.residual"):
        site(problem()).invert(STRONG, KNOWN.model_copy(update=prior))
