"""The conditional Karhunen-Loève expansion of u follows from its moments and sampled places."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.ckle import Expansion
from fem_pickle.inversion.estimators.members import ObservationMatrix
from fem_pickle.inversion.estimators.pickle.ensemble import Moments
from fem_pickle.inversion.store import Record
from fem_pickle.numerics.blas import add_outer_products
from fem_pickle.numerics.eigen.leading import eigenpairs_of_replicated
from fem_pickle.numerics.eigen.truncation import Truncation
from fem_pickle.numerics.machine import return_freed_memory
from fem_pickle.numerics.partition import Partition
from fem_pickle.numerics.ranks import blocks

# u's spectrum falls fast, so Krylov-Schur stays ahead of LAPACK for longer than with log_k.
_LAPACK_SHARE = 0.45
_FLOOR = 1e-13


@dataclass(frozen=True)
class StateExpansion:
    """The expansion is u = mean + (samples − mean at the wells) @ gain + η @ modes.

    Nothing here depends on the samples' values, so new readings can reuse all of it.
    """

    mean: Floats  # (states, entries)
    gain: Floats  # (samples, states, own entries)
    expansion: Expansion  # modes of shape (terms, states, own entries)
    # Of more samples than members: the combinations (samples, rows of `gain`) that those can tell.
    combinations: Floats | None = None

    def conditioned(self, innovation: Floats) -> Floats:
        """Return the Kalman update of u, for innovations of shape (..., samples)."""
        combined = innovation if self.combinations is None else innovation @ self.combinations
        return np.tensordot(combined, self.gain, 1)

    def record(self) -> Record:
        expansion = self.expansion
        return {
            "mean": self.mean,
            "eigenvalues": expansion.eigenvalues,
            "total": expansion.total,
            "local": self.gain,
            "local modes": expansion.modes,
        } | ({} if self.combinations is None else {"combinations": self.combinations})

    @classmethod
    def of(cls, record: Record) -> "StateExpansion":
        expansion = Expansion(record["local modes"], record["eigenvalues"], record["total"])
        return cls(record["mean"], record["local"], expansion, record.get("combinations"))


def expand_states(
    partition: Partition,
    moments: Moments,
    operator: ObservationMatrix,
    noise: Floats,
    weights: Floats,
    truncation: Truncation,
) -> StateExpansion:
    """Return u's conditional expansion, overwriting `moments.covariance`. Collective.

    Args:
        operator: Reads the samples off the states of `moments`.
        noise: The samples' error variances.
        weights: Of shape (states, entries): the roots of the inner product's weights.
    """
    parts, combinations = (partition, moments, operator, noise, weights, truncation), None
    if moments.factor is None:
        gain, values, modes, variance = _from_covariance(*parts)
    else:
        gain, values, modes, variance, combinations = _from_factor(*parts)
    total = float(np.sum(variance * weights**2))
    return StateExpansion(moments.mean, gain, Expansion(modes, values, total), combinations)


def _from_covariance(
    partition: Partition,
    moments: Moments,
    operator: ObservationMatrix,
    noise: Floats,
    weights: Floats,
    cut: Truncation,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the Kalman gain, and the conditioned covariance's eigenvalues, modes and diagonal."""
    lower, shape, flat = np.asarray(moments.covariance), weights.shape, weights.ravel()
    read = (shape[1] * np.arange(shape[0])[:, None] + operator.entries).ravel()
    crosses = operator.matrix @ np.where(
        np.arange(len(lower)) <= read[:, None], lower[read], lower.T[read]
    )
    among = operator.of_whole(crosses.reshape(-1, *shape))
    least = max(_FLOOR, moments.round_off) * among.diagonal().max(initial=0)
    root = np.linalg.cholesky(among + np.diag(noise + least))
    explained = scipy.linalg.solve_triangular(root, crosses, lower=True)
    gain = scipy.linalg.solve_triangular(root, explained, lower=True, trans="T")
    floor = _FLOOR * float(lower.diagonal() @ flat**2)
    add_outer_products(lower, explained, -1)
    variance = np.maximum(lower.diagonal(), 0).reshape(shape)
    lower *= flat
    lower *= flat[:, None]
    values, vectors = eigenpairs_of_replicated(partition.comm, lower, cut, floor, _LAPACK_SHARE)
    modes = vectors * np.sqrt(values)[:, None] / flat
    own = partition.own
    return own(gain.reshape(-1, *shape)), values, own(modes.reshape(-1, *shape)), variance


def _from_factor(
    partition: Partition,
    moments: Moments,
    operator: ObservationMatrix,
    noise: Floats,
    weights: Floats,
    cut: Truncation,
) -> tuple[Floats, Floats, Floats, Floats, Floats | None]:
    """Return the same as `_from_covariance`, and any `StateExpansion.combinations`.

    It takes the SVD of the conditioned factor through its Gram matrix, which is the method of
    snapshots.
    """
    factor = np.asarray(moments.factor)
    shape, columns = factor.shape[1:], factor.reshape(len(factor), math.prod(factor.shape[1:]))
    own_weights = partition.own(weights).ravel()
    at_wells = operator.of_local(partition, factor)
    errors = np.sqrt(noise)
    directions, strengths, mixing = np.linalg.svd(at_wells / errors, full_matrices=False)
    # Conditioning shrinks the factor along the directions that the wells see.
    removed = directions * (1 - (1 + strengths**2) ** -0.5)
    to_gain = (mixing.T / errors[:, None]) * (strengths / (1 + strengths**2))

    combinations = None
    if len(noise) > len(factor):
        combinations, to_gain = to_gain, np.eye(len(factor))
    gain, variance = np.empty((len(to_gain), columns.shape[1])), np.empty(columns.shape[1])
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
    values, vectors = eigenpairs_of_replicated(partition.comm, cross, cut, floor, _LAPACK_SHARE)
    return_freed_memory()
    modes = (vectors - (vectors @ removed) @ directions.T) @ columns
    whole_variance = partition.gather(variance.reshape(shape))
    return (
        gain.reshape(len(gain), *shape),
        values,
        modes.reshape(len(modes), *shape),
        whole_variance,
        combinations,
    )
