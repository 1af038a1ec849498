"""The conditional expansion of u, from its moments and the places of its samples."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.fields.ckle import Expansion
from fem_pickle.inversion.estimators.pickle.ensemble import Moments
from fem_pickle.inversion.problem import Task
from fem_pickle.inversion.store import Record
from fem_pickle.numerics.blas import add_outer_products
from fem_pickle.numerics.eigen.leading import eigenpairs_of_matrix
from fem_pickle.numerics.eigen.truncation import Truncation
from fem_pickle.numerics.machine import return_freed_memory
from fem_pickle.numerics.ranks import blocks, on_root

# u's spectrum falls fast, so Krylov-Schur stays ahead of LAPACK for longer than with log_k.
_LAPACK_SHARE = 0.45
_FLOOR = 1e-13


@dataclass(frozen=True)
class StateExpansion:
    """u = mean + (samples − mean at the wells) @ gain + coefficients @ modes.

    Nothing here depends on the samples' values, so new readings can reuse all of it.
    """

    mean: Floats  # (states, cells)
    gain: Floats  # (samples, states, own cells)
    expansion: Expansion  # modes of shape (terms, states, own cells)

    def record(self) -> Record:
        expansion = self.expansion
        return {
            "mean": self.mean,
            "eigenvalues": expansion.eigenvalues,
            "total": expansion.total,
            "local": self.gain,
            "local modes": expansion.modes,
        }

    @classmethod
    def of(cls, record: Record) -> "StateExpansion":
        expansion = Expansion(record["local modes"], record["eigenvalues"], record["total"])
        return cls(record["mean"], record["local"], expansion)


def expand_states(
    task: Task,
    moments: Moments,
    well_states: Ints,
    noise: Floats,
    weights: Floats,
    truncation: Truncation,
) -> StateExpansion:
    """Condition and expand, which overwrites a covariance in `moments`. Collective.

    Args:
        well_states: For each sample of u, its state's place among those of `moments`.
        noise: The samples' error variances.
        weights: Of shape (states, cells): the roots of the inner product's weights.
    """
    expand = _from_covariance if moments.factor is None else _from_factor
    gain, values, modes, variance = expand(task, moments, well_states, noise, weights, truncation)
    total = float(np.sum(variance * weights**2))
    return StateExpansion(moments.mean, gain, Expansion(modes, values, total))


def _from_covariance(
    task: Task, moments: Moments, states: Ints, noise: Floats, weights: Floats, cut: Truncation
) -> tuple[Floats, Floats, Floats, Floats]:
    lower, shape, flat = np.asarray(moments.covariance), weights.shape, weights.ravel()
    wells = np.ravel_multi_index((states, task.u.cells), shape)
    crosses = np.where(np.arange(len(lower)) <= wells[:, None], lower[wells], lower.T[wells])
    among = crosses[:, wells]
    root = np.linalg.cholesky(among + np.diag(noise + _FLOOR * among.diagonal().max()))
    explained = scipy.linalg.solve_triangular(root, crosses, lower=True)
    gain = scipy.linalg.solve_triangular(root, explained, lower=True, trans="T")
    floor = _FLOOR * float(lower.diagonal() @ flat**2)
    add_outer_products(lower, explained, -1)
    variance = np.maximum(lower.diagonal(), 0).reshape(shape)
    lower *= flat
    lower *= flat[:, None]
    values, vectors = on_root(
        task.problem.comm, lambda: eigenpairs_of_matrix(lower, cut, floor, _LAPACK_SHARE)
    )
    modes = vectors * np.sqrt(values)[:, None] / flat
    own = task.partition.own
    return own(gain.reshape(-1, *shape)), values, own(modes.reshape(-1, *shape)), variance


def _from_factor(
    task: Task, moments: Moments, states: Ints, noise: Floats, weights: Floats, cut: Truncation
) -> tuple[Floats, Floats, Floats, Floats]:
    """The SVD of the conditioned factor, through its cross product summed over ranks."""
    partition, factor = task.partition, np.asarray(moments.factor)
    shape, columns = factor.shape[1:], factor.reshape(len(factor), math.prod(factor.shape[1:]))
    own_weights = partition.own(weights).ravel()
    at_wells = task.at_local_wells(factor, states)
    errors = np.sqrt(noise)
    directions, strengths, mixing = np.linalg.svd(at_wells / errors, full_matrices=False)
    # Conditioning shrinks the factor along the directions that the wells see.
    removed = directions * (1 - (1 + strengths**2) ** -0.5)
    to_gain = (mixing.T / errors[:, None]) * (strengths / (1 + strengths**2))

    gain, variance = np.empty((len(states), columns.shape[1])), np.empty(columns.shape[1])
    cross, unconditioned = np.zeros((len(factor),) * 2), 0.0
    for cells in blocks(columns.shape[1], 512):
        seen = directions.T @ columns[:, cells]
        gain[:, cells] = to_gain @ seen
        block = removed @ seen
        np.subtract(columns[:, cells], block, out=block)
        variance[cells] = np.einsum("mc,mc->c", block, block)
        unconditioned += float(np.square(seen * own_weights[cells]).sum())
        block *= own_weights[cells]
        add_outer_products(cross.T, block.T)
    cross, floor = partition.sum(cross).T, _FLOOR * partition.comm.allreduce(unconditioned)
    values, vectors = on_root(
        partition.comm, lambda: eigenpairs_of_matrix(cross, cut, floor, _LAPACK_SHARE)
    )
    return_freed_memory()
    modes = (vectors - (vectors @ removed) @ directions.T) @ columns
    whole_variance = partition.gather(variance.reshape(shape))
    return (
        gain.reshape(len(gain), *shape),
        values,
        modes.reshape(len(modes), *shape),
        whole_variance,
    )
