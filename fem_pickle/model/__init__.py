"""The forward problem: mesh, boundaries, sources, the two-point scheme and its solvers."""
