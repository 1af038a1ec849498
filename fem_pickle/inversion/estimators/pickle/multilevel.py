"""Multilevel Monte Carlo estimates the mean and the covariance of u.

Most members are solved on the coarsest grid alone. Each finer grid corrects the moments of the one
below it by a few members that are solved on both. Only what is not linear in the coefficients is
sampled so: the linear part costs one factorisation, and the finest grid gives it exactly. Every
rank holds each level's leading modes.
"""

import math

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.inversion.estimators.members import require_levels
from fem_pickle.inversion.estimators.pickle.ensemble import Ensemble, Moments
from fem_pickle.inversion.problem import InverseProblem
from fem_pickle.models.interface import Level
from fem_pickle.numerics.blas import solve_triangular_rows
from fem_pickle.numerics.cores import gram, product
from fem_pickle.numerics.eigen.leading import eigenpairs_of_replicated
from fem_pickle.numerics.eigen.truncation import Truncation
from fem_pickle.numerics.random_streams import member_normals
from fem_pickle.numerics.ranks import blocks, split
from fem_pickle.numerics.simd import LANES

# The members of each level from which its variance is measured.
_PILOTS = 32
# The coarsest grid has at least so many cells for each term, or it could not tell them apart.
_CELLS_A_TERM = 2
_FEWEST_TERMS, _AT_ONCE = 64, 256


class _Stage:
    """A stage holds one level, and its members' states there (`own`) and one coarser (`below`)."""

    def __init__(self, ensemble: Ensemble, level: Level, finer: "_Stage | None") -> None:
        self.ensemble, self.level = ensemble, level
        self.depth: int = finer.depth + 1 if finer else 0
        self.coarser: _Stage | None = None
        if finer is None:
            self.mean = ensemble.mean
            self.modes = ensemble.problem.partition.gather(ensemble.expansion.modes)
        else:
            self.mean, self.modes = level.restrict(finer.mean), level.restrict(finer.modes)
        self.typical = level.ensemble(ensemble.link(self.mean[None]), ensemble.states)[0]
        # A steep link has no slope that would predict its members.
        self.linear = level.responses(self.modes * ensemble.link.is_linear, ensemble.states)
        self.own, self.below = np.empty((2, 0, *self.typical.shape))

    def solve(self, normals: Floats) -> Floats:
        """Return the states less their typical values and their linear part, on every rank."""
        ensemble, comm = self.ensemble, self.ensemble.problem.comm
        mine = normals[split(len(normals), comm.size, LANES)[comm.rank]]
        solved = self.level.ensemble(
            ensemble.link(self.mean + product(mine, self.modes)), ensemble.states
        )
        solved -= self.typical + _combined(mine, self.linear)
        return np.concatenate(comm.allgather(solved)) if comm.size > 1 else solved

    def normals(self, members: slice) -> Floats:
        purpose = f"level {self.depth}"
        return member_normals(self.ensemble.context.seed, purpose, members, len(self.modes))

    def grow(self, count: int) -> None:
        """Solve further members, on this level and the next coarser, until there are `count`."""
        own, below, first = [self.own], [self.below], len(self.own)
        for some in blocks(max(0, count - first), _AT_ONCE):
            normals = self.normals(slice(first + some.start, first + some.stop))
            own.append(self.solve(normals))
            if self.coarser:
                below.append(self.coarser.level.refine(self.coarser.solve(normals)))
        self.own, self.below = np.concatenate(own), np.concatenate(below)

    def regress(self, count: int) -> Floats:
        """Draw `own` anew, subtract its regression on the coefficients, and return the slopes.

        The coefficients are adjusted to have exactly the prior's mean and covariance (moment
        matching).
        """
        normals = self.normals(slice(0, count))
        normals = np.ascontiguousarray(normals - normals.mean(axis=0))
        solve_triangular_rows(normals, np.linalg.cholesky(normals.T @ normals / (count - 1)))
        self.own = np.concatenate([self.solve(normals[some]) for some in blocks(count, _AT_ONCE)])
        slopes = _combined(normals.T / (count - 1), self.own)
        self.own -= _combined(normals, slopes)
        return slopes

    def variance(self, members: Floats, units: Floats) -> float:
        """Return the members' variance in `units`, as a weighted sum over states and entries."""
        return float((members.var(axis=0, ddof=1) / units**2).sum(axis=0) @ self.level.weights)


def multilevel_moments(
    ensemble: Ensemble, members: int, terms: int, units: Floats
) -> tuple[Moments, list[dict[str, int]]]:
    """Return moments as precise as `members` plain ones give, and the levels' sizes. Collective.

    Args:
        terms: The modes of u to keep.
        units: Of the states, as a column.
    """
    problem = ensemble.problem
    stages = [_Stage(ensemble, require_levels(problem).finest(ensemble.link(ensemble.mean)), None)]
    fewest = _CELLS_A_TERM * max(terms // len(units), len(ensemble.expansion))
    while len(stages[-1].level.weights) >= 2**problem.cells.dim * fewest:
        level = stages[-1].level.coarser()
        if len(level.weights) > 0.7 * len(stages[-1].level.weights):
            break
        stages[-1].coarser = _Stage(ensemble, level, stages[-1])
        stages.append(stages[-1].coarser)
    for stage in stages:
        stage.grow(min(_PILOTS, members))
    variances = np.array(
        [s.variance(s.own - s.below if s.coarser else s.own, units) for s in stages]
    )
    costs = np.array([s.level.work + (s.coarser.level.work if s.coarser else 0) for s in stages])
    # Giles's rule: the least work for the variance of the plain ensemble's mean.
    shares = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum()
    linear = np.einsum("msc,msc->sc", stages[0].linear, stages[0].linear) / units**2
    whole = variances.sum() + linear.sum(axis=0) @ stages[0].level.weights
    shares = np.ceil(members * shares / max(whole, 1e-300)).clip(0, 4 * members)
    counts = problem.comm.bcast(shares.astype(int))

    coarsest, terms = stages[-1], max(_FEWEST_TERMS, terms - len(ensemble.expansion))
    # The readings see weak modes too, which the variance hardly counts: so no fewer than asked for.
    slopes = coarsest.regress(max(counts[-1], members, 2 * len(ensemble.expansion) + 2, terms))
    mean, weights = coarsest.own.mean(axis=0), np.sqrt(coarsest.level.weights) / units
    factor = _leading(problem, _centred(coarsest.own), 0, weights, terms)
    for stage, coarser, count in zip(stages[-2::-1], stages[::-1], counts[-2::-1], strict=False):
        stage.grow(count)
        mean, slopes, factor = map(coarser.level.refine, (mean, slopes, factor))
        mean += (stage.own - stage.below).mean(axis=0)
        fitted = _combined(stage.normals(slice(0, len(stage.own))), slopes)
        columns = factor, _centred(stage.own - fitted), _centred(stage.below - fitted)
        weights = np.sqrt(stage.level.weights) / units
        factor = _leading(problem, np.concatenate(columns), len(stage.own), weights, terms)
        ensemble.context.journal.advance(len(stages) - stage.depth, len(stages))
    ensemble.model.release_memory()
    problem.count_solves(
        sum(len(s.own) + len(s.below) + 2 * len(s.modes) for s in stages) * len(units)
    )
    used = [{"cells": len(s.level.weights), "members": len(s.own)} for s in stages]
    slopes += stages[0].linear
    factor = np.concatenate([slopes, factor])
    return Moments(stages[0].typical + mean, factor=problem.states.partition.own(factor)), used


def _combined(coefficients: Floats, states: Floats) -> Floats:
    flat = states.reshape(len(states), math.prod(states.shape[1:]))
    return product(coefficients, flat).reshape(-1, *states.shape[1:])


def _centred(members: Floats) -> Floats:
    return (members - members.mean(axis=0)) / np.sqrt(len(members) - 1)


def _leading(
    problem: InverseProblem, columns: Floats, less: int, weights: Floats, terms: int
) -> Floats:
    """Return the leading positive modes of AᵀA − BᵀB.

    B is the last `less` rows of `columns`, and A the others.
    """
    weighted = (columns * weights).reshape(len(columns), -1)
    if less == 0 and len(weighted) > weighted.shape[1]:
        values, vectors = _largest(problem, gram(weighted.T), terms)
        return (vectors * np.sqrt(values)[:, None]).reshape(-1, *weights.shape) / weights
    values, mixing = _largest(problem, gram(weighted), len(weighted) if less else terms)
    if less:
        signs = np.where(np.arange(len(columns)) < len(columns) - less, 1, -1)
        roots = np.sqrt(values)
        rooted = mixing * roots[:, None]
        values, vectors = _largest(problem, (rooted * signs) @ rooted.T, terms)
        mixing = (vectors * np.sqrt(values)[:, None] / roots) @ mixing
    return _combined(mixing, columns)


def _largest(problem: InverseProblem, matrix: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the largest eigenvalues above round-off, and their eigenvectors as rows."""
    floor, cut = 1e-14 * float(np.trace(matrix)), Truncation(count)
    return eigenpairs_of_replicated(problem.comm, matrix.T, cut, floor)
