"""Groundwater flow on a mesh, steady or in time, confined or with a water table."""
