"""Generate random numbers that depend on the seed, their purpose and a member's index alone.

So results do not change with the number of ranks or threads, or with the order of the work.
"""

import zlib

import numpy as np

from fem_pickle.base.arrays import Floats

STREAM_BLOCK = 64


def generator(seed: int, purpose: str, index: int = 0) -> np.random.Generator:
    """Return a generator that is independent of that of any other (seed, purpose, index)."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), int(index)])


def member_normals(seed: int, purpose: str, members: slice, count: int) -> Floats:
    """Return standard normals of shape (members, count). A larger count extends each row."""
    first = members.start // STREAM_BLOCK
    # Starting a generator costs as much as a thousand numbers, so members share one in blocks.
    drawn = [
        generator(seed, purpose, block).standard_normal((count, STREAM_BLOCK)).T
        for block in range(first, max(first + 1, -(-members.stop // STREAM_BLOCK)))
    ]
    offset = first * STREAM_BLOCK
    return np.concatenate(drawn)[members.start - offset : members.stop - offset]
