"""Covariances of a field's cells, as operators."""
