"""Sparse matrices are assembled from the derivatives of laws, with recent patterns reused."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Ints

# Derivatives, with their rows and columns. A derivative or a column may be one for all rows.
type Part = tuple[Any, Ints, Any]

_MOST_PATTERNS = 12


@dataclass(frozen=True)
class _Pattern:
    places: list[tuple[Ints, Any]]  # kept so that their identities stay theirs
    positions: Ints  # of each derivative among the matrix's entries
    indices: np.ndarray
    indptr: np.ndarray


_patterns: dict[Any, _Pattern] = {}


def assemble(parts: Sequence[Part], shape: tuple[int, int]) -> sparse.csr_array:
    """Return the sum of the parts, in which zeros keep their places.

    A pattern is recognised by the identity of its arrays of rows and columns, so never change them.
    """
    if not parts:
        return sparse.csr_array(shape)
    key = shape, *((id(rows), id(columns)) for _, rows, columns in parts)
    _patterns[key] = pattern = _patterns.pop(key, None) or _analyse(parts, shape)
    if len(_patterns) > _MOST_PATTERNS:
        del _patterns[next(iter(_patterns))]
    slopes = np.concatenate(
        [each if np.ndim(each) else np.full(len(rows), each) for each, rows, _ in parts]
    )
    entries = np.bincount(pattern.positions, slopes, len(pattern.indices)).astype(float, copy=False)
    matrix = sparse.csr_array((entries, pattern.indices.copy(), pattern.indptr.copy()), shape)
    matrix.has_canonical_format = True
    return matrix


def _analyse(parts: Sequence[Part], shape: tuple[int, int]) -> _Pattern:
    flat = np.concatenate([rows.astype(np.int64) * shape[1] + each for _, rows, each in parts])
    # The parts come in sorted runs, which a stable sort makes use of.
    order = np.argsort(flat, kind="stable")
    flat, positions = flat[order], np.empty(len(order), int)
    is_new = np.r_[True, flat[1:] != flat[:-1]][: len(flat)]
    positions[order] = np.cumsum(is_new) - 1
    rows, columns = np.divmod(flat[is_new], max(shape[1], 1))
    starts = np.searchsorted(rows, np.arange(shape[0] + 1))
    places = [part[1:] for part in parts]
    return _Pattern(places, positions, columns.astype(np.int32), starts.astype(np.int32))
