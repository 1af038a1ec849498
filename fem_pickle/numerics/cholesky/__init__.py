"""Sparse Cholesky factorisations, several at once in SIMD lanes."""
