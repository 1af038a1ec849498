"""The MAP baseline, with a value of log_k for each cell."""
