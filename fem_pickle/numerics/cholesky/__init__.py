"""This package has a sparse Cholesky solver that factors several matrices at once, by SIMD.

The matrices share one pattern, as the members of an ensemble do. `ordering` proposes orders of
elimination, `symbolic` finds the factor's structure once, and `kernels` does the arithmetic.
"""
