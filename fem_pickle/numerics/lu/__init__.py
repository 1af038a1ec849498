"""This package has a multifrontal LU, for the many matrices of one pattern in a transient run.

`fronts` analyses the pattern once, and `kernels` does the arithmetic. `benchmarks/lu.py` compares
it with SuperLU and MUMPS.
"""
