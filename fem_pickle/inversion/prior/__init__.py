"""The prior: chosen by its evidence, and conditioned on the samples of log_k."""
