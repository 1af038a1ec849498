"""This package applies the covariance matrix of a field's cells, with or without storing it."""
