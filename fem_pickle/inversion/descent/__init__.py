"""This package finds the maximum a posteriori (MAP) estimate by Gauss-Newton steps."""
