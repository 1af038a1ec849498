"""Multifrontal LU, for the many matrices of one pattern that a run through time factors."""
