"""This package holds the MAP baseline, which has a value of log_k for each cell."""
