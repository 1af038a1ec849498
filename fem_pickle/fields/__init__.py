"""Random fields: kernels and their fits, covariance operators, cKLEs, the facies link."""
