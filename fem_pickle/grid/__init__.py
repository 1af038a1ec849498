"""Cells and faces of a mesh, and the places of points in it."""
