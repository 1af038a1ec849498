"""Gauss-Newton steps towards the most probable field."""
