"""The linear solvers of a flow network."""
