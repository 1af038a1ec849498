"""This package fits the prior by marginal likelihood, and conditions it on the samples of log_k."""
