"""This package measures the cells and faces of a mesh, and locates points and boundaries in it."""
