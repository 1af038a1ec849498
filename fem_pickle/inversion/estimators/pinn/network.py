"""The networks are dense, with tanh activations and one output, and have derivatives in space."""

from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jax import Array

from fem_pickle.base.arrays import Floats

type Sizes = tuple[int, ...]
"""Sizes count the units in each layer, from the coordinates to the one output."""

type Layers = list[tuple[Array, Array]]
"""A layer has a matrix of shape (inputs, outputs) and a bias."""


def xavier_weights(sizes: Sizes, random: np.random.Generator) -> Floats:
    """Return a network's first weights as one vector, by Xavier's normal initialisation."""
    parts = []
    for inputs, outputs in pairwise(sizes):
        parts += [random.normal(0, np.sqrt(2 / (inputs + outputs)), inputs * outputs)]
        parts += [np.zeros(outputs)]
    return np.concatenate(parts)


def unpack(weights: Array, sizes: Sizes) -> Layers:
    """Return the layers in a vector that is laid out as `xavier_weights` does."""
    lengths = [n for inputs, outputs in pairwise(sizes) for n in (inputs * outputs, outputs)]
    parts = jnp.split(weights, np.cumsum(lengths)[:-1])
    return [
        (matrix.reshape(-1, len(bias)), bias)
        for matrix, bias in zip(parts[::2], parts[1::2], strict=True)
    ]


def evaluate(layers: Layers, points: Array) -> Array:
    """Return the output, of shape (n,), at points of shape (n, dim)."""
    values = points
    for matrix, bias in layers[:-1]:
        values = jnp.tanh(values @ matrix + bias)
    matrix, bias = layers[-1]
    return values @ matrix[:, 0] + bias[0]


def differentiate(layers: Layers, points: Array) -> tuple[Array, Array, Array]:
    """Return the output, its gradient of shape (n, dim), and its Laplacian.

    The chain rule carries all three forward together, at dim + 2 products for a layer, where nested
    automatic differentiation would form the whole Hessian.
    """
    # With the points in the last index, the vectorised loops are long ones.
    matrix, bias = layers[0]
    values = matrix.T @ points.T + bias[:, None]
    slopes, laplacian = list(matrix[:, :, None]), 0.0
    for matrix, bias in layers[1:]:
        active = jnp.tanh(values)
        gain = 1 - active**2
        laplacian = matrix.T @ (gain * (laplacian - 2 * active * sum(s**2 for s in slopes)))
        slopes = [matrix.T @ (gain * slope) for slope in slopes]
        values = matrix.T @ active + bias[:, None]
    return values[0], jnp.vstack(slopes).T, jnp.ravel(laplacian)
