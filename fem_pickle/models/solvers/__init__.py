"""The linear and nonlinear solvers that all models share."""
