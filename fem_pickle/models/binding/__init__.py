"""Observations and predictions are bound to a problem here, in one way for all problems."""
